"""Settings for the whole process that make a command faster. A library may not change these."""

import ctypes
import gc
import os
import sys
from importlib.metadata import version
from importlib.util import LazyLoader, find_spec, module_from_spec

from jaxkf._runtime.compiler import HURRIED

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MOST_FAST_BIN = -1, -3, 1  # glibc's numbers for `mallopt`


def tune_process() -> None:
    """To be called before JAX is imported."""
    # Importing and tracing make millions of objects, and few of them are garbage.
    gc.set_threshold(2_000_000, 50, 100)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Memory that is given back after each chunk has to be paged in again for the next.
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 128 << 20)
        mallopt(_MOST_FAST_BIN, 0)
    # Idle BLAS threads otherwise spin for a tenth of a second, on cores that have work to do.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    # Most programs run briefly, and the older code generator takes half the time over them.
    has_accelerator = any(map(find_spec, ("jax_plugins", "libtpu")))
    if version("jaxlib").startswith("0.10.") and not has_accelerator:
        os.environ.setdefault("XLA_FLAGS", HURRIED)


def defer_unused_imports() -> None:
    """SciPy reads every attribute of NumPy, which would import its build and test tools."""
    import numpy

    for name in ("f2py", "testing"):
        if name not in vars(numpy) and (spec := find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            sys.modules[spec.name] = vars(numpy)[name] = module_from_spec(spec)
            spec.loader.exec_module(sys.modules[spec.name])
