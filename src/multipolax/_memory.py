"""How much memory there is, so that what cannot fit is refused before it is allocated."""

import os
from pathlib import Path

import jax


def device_bytes() -> int:
    """The memory of the default device; for a CPU, that of the machine or of the container."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return 2**34
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        return min(machine, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container, or one without a limit
        return machine
