import gc
import importlib.metadata
import os
import signal
from pathlib import Path

# Set in the environment, so that the processes that tests start inherit them.
# OpenBLAS threads wait for each other by spinning, which makes small solves crawl when test workers share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# JAX 0.10 still has XLA's older code generator, which compiles three times as fast.
OLDER = " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.10.")
FLAGS = f"--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1{OLDER}"
HASTY = os.environ.setdefault("XLA_FLAGS", FLAGS) == FLAGS  # flags of your own hold for every test
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", str(HASTY))
# Processes whose settings agree compile each program once between them.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000, 50)  # tracing makes millions of objects that all stay alive

import jax
import pytest

# A shell's background job ignores Ctrl-C, and nohup a hang-up, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)  # unlike ignoring, a handler is not inherited


@pytest.fixture(autouse=True, scope="module")
def small_heap():
    """What earlier modules compiled would use up the memory maps, and slow down lowering and the search for garbage."""
    if len(jax.devices()[0].client.live_executables()) > 300:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Without optimisation a step compiles in a third of the time, and runs at a quarter of the speed."""
    marker = item.get_closest_marker("optimised")
    hasty = HASTY and (marker is None or marker.args == (False,))
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(hasty)
    jax.config.update("jax_disable_most_optimizations", hasty)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test in each precision."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
