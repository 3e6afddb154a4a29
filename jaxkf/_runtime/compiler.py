"""How XLA is asked to compile a chunk's program for the CPU."""

import os
from contextlib import suppress
from typing import Any

# Each core has a chunk of its own, so handing parts of one to other threads only costs time.
_ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}
# What a command sets on jaxlib 0.10 to compile in half the time, and XLA's own settings.
HURRIED = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
_THOROUGH = {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3}


def compile_for_one_core(lowered: Any, repeated: bool) -> Any:
    """The executable. A program that is `repeated` many times over is never hurried."""
    import jax  # The command reads `HURRIED` before it may import JAX.

    thorough = repeated and os.environ.get("XLA_FLAGS") == HURRIED
    if jax.default_backend() == "cpu":
        with suppress(jax.errors.JaxRuntimeError):  # A later XLA may have dropped an option.
            return lowered.compile(_ONE_CORE | (_THOROUGH if thorough else {}))
    return lowered.compile()
