import gc
import importlib.metadata
import os
import signal
from pathlib import Path

# Set in the environment, so that the processes that tests start inherit them.
# OpenBLAS threads wait for each other by spinning, which makes small solves crawl when test workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nearly all of the tests' time is compilation: do not optimise, and compile each program once for all processes.
# JAX 0.10 still has XLA's older code generator, which compiles three times as fast.
OLDER = " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{OLDER}")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "false")
gc.set_threshold(100_000, 50)  # tracing makes millions of objects that all stay alive

import jax
import pytest

# A shell's background job ignores Ctrl-C, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
if not hasattr(jax, "enable_x64"):  # before JAX 0.8
    jax.enable_x64 = importlib.import_module("jax.experimental").enable_x64
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def small_heap():
    """What earlier modules compiled would use up the memory maps, and slow down every search for garbage."""
    from mfosemo_jax._optimizer import programs

    if programs.share_of_maps() > 0.4:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
    gc.freeze()


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test in each precision."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
