"""How much memory there is, so that what cannot fit is refused before it is allocated."""

import os
import warnings
from math import prod
from pathlib import Path

import jax

# Taken where the system does not tell its memory.
_ASSUMED_BYTES = 2**34
# The last release of JAX that is known to free its products' scratch memory on one thread.
_LAST_THAT_FREES = (0, 10)


def device_bytes() -> int:
    """The memory of the default device; for a CPU, that of the machine or of the container."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return _ASSUMED_BYTES
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        return min(machine, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container, or one without a limit
        return machine


def complex_bytes(shape: tuple[int, ...]) -> int:
    return prod(shape) * jax.dtypes.canonicalize_dtype(complex).itemsize


def require_room(what: str, needed: float, remedy: str) -> None:
    """Refuse a call that needs more bytes than all devices together have."""
    processes_or_chips = jax.process_count if jax.default_backend() == "cpu" else jax.device_count
    available = device_bytes() * processes_or_chips()
    if needed > available:
        raise ValueError(
            f"{what} is too large: it needs {needed / 1e9:.3g} GB of memory, and there are "
            f"{available / 1e9:.3g} GB. {remedy}"
        )


def require_room_for_matrices(shape: tuple[int, ...], remedy: str, copies: int = 1) -> None:
    """Refuse to build complex matrices of which this many copies do not fit."""
    require_room(f"A matrix of shape {shape}", copies * complex_bytes(shape), remedy)


def warn_if_products_pile_up(what: str) -> None:
    """On one thread, XLA keeps some kB for each small matrix product until its program ends.

    Either remedy must be set before JAX starts, and halves the speed of such products in the whole
    process. So it is the user's to choose.
    """
    is_affected = jax.__version_info__[:2] > _LAST_THAT_FREES and jax.default_backend() == "cpu"
    has_remedy = "xla_cpu_experimental_ynn_fusion_type" in os.environ.get("XLA_FLAGS", "")
    if is_affected and not has_remedy and _cpu_threads() == 1:
        warnings.warn(
            f"{what} may run out of memory: on one CPU thread, JAX {jax.__version__} keeps the "
            "scratch of each matrix product until the program ends. Set the environment variable "
            "PJRT_NPROC=2 before Python starts, or give the process a second core.",
            RuntimeWarning,
            stacklevel=2,
        )


def _cpu_threads() -> int:
    """Those of XLA's pool, which has at least one for each device."""
    asked = os.environ.get("PJRT_NPROC", os.environ.get("NPROC", ""))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(int(asked) if asked.isdecimal() else cores or 1, jax.local_device_count())
