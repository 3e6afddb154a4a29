"""What the timing scripts share."""

import statistics

# Settings that a user would not have, and that change how long a program takes to start.
UNUSUAL = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE", "XLA_FLAGS")


def spread(values):
    """The median, and the range if there are several."""
    middle, least, most = (f"{pick(values):,.2f}" for pick in (statistics.median, min, max))
    return middle if len(values) == 1 else f"{middle} ({least} to {most})"
