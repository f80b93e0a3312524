"""How much memory there is, so that what cannot fit is refused before it is allocated."""

import os
from math import prod
from pathlib import Path

import jax

# Taken where the system does not tell its memory.
_ASSUMED_BYTES = 2**34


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
