import os
import signal
import threading

os.environ["JAX_NUM_CPU_DEVICES"] = "4"
os.environ["MPLBACKEND"] = "Agg"
# The suite is nearly all compilation. `make kernel` and the manual's examples run optimized.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"

import jax
import pytest

if jax.__version_info__ < (0, 11):  # later versions abort on this flag
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
if "JAXLS_TEST_OPTIMIZED" in os.environ:
    del os.environ["XLA_FLAGS"]

jax.config.update("jax_enable_x64", True)
# A shell starts a background job with Ctrl-C ignored, and jaxls then ignores it too.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()
