"""The search for the parameters, steered from outside one compiled score and gradient.

`maximise` would compile its whole search, which takes longer than all the rest of a forecast.
This problem needs less: in standard scores, the prior gives every direction a curvature of 1.
"""

from collections.abc import Callable

import numpy as np

from jaxkf.models.auto.parameters import Scores

# The search ends when the gradient and the curvature promise a gain of less than this.
_TOLERANCE = 1e-3
_MOST_STEPS, _MOST_RETREATS = 200, 12
# No step moves the parameters by more than this many spreads of their priors.
_LONGEST = 2.0


def posterior_peak(
    skill: Callable[[Scores], tuple[float, Scores]], start: Scores
) -> tuple[Scores, str]:
    """Maximise `skill`, which also gives its gradient, plus a standard normal prior, by BFGS.

    The status is one of those of `maximise`.
    """

    def evaluate(scores: Scores) -> tuple[float, Scores]:
        value, gradient = skill(scores)
        return value - scores @ scores / 2, gradient - scores

    # Data add to the prior's curvature, so this overstates the gain in directions not yet tried.
    scores, inverse = start, np.eye(len(start))
    value, gradient = evaluate(scores)
    if not np.isfinite([value, *gradient]).all():
        return scores, "not finite"
    for _ in range(_MOST_STEPS):
        step = inverse @ gradient
        promised = gradient @ step / 2
        if promised < _TOLERANCE:
            return scores, "ok"
        step *= min(1, _LONGEST / np.linalg.norm(step))
        for _ in range(_MOST_RETREATS):
            reached, next_gradient = evaluate(scores + step)
            gain, slope = reached - value, gradient @ step
            if gain > 1e-4 * slope and np.isfinite(next_gradient).all():
                break
            # Go back to the top of the parabola through what is known.
            step *= np.fmin(np.fmax(slope / (2 * (slope - gain)), 0.05), 0.5)
        else:
            return scores, "ok" if promised < 10 * _TOLERANCE else "stalled"
        change = gradient - next_gradient
        if (bend := step @ change) > 0:
            projection = np.eye(len(step)) - np.outer(step, change) / bend
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / bend
        scores, value, gradient = scores + step, reached, next_gradient
    return scores, "step limit"
