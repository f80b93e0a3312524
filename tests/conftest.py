"""Settings for the whole suite. They must be made before JAX starts its backend."""

import os

import jax
import pytest
from hypothesis import settings

# The suite's time is nearly all compilation, so it asks XLA for little optimisation.
# Later versions of JAX abort on the second flag.
QUICK = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=20)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="module")
def forget_programs():
    """Compiled programs would otherwise use up the memory maps that a process may hold."""
    yield
    jax.clear_caches()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
