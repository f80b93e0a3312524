"""Timing, memory and table helpers. A benchmark is a generator of rows, each a dictionary."""

import multiprocessing
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


class Compiled:
    """A function compiled for its arguments; calling it runs it."""

    def __init__(self, function, *arguments):
        self.arguments, start = jax.device_put(arguments), time.perf_counter()
        self.program = jax.jit(function).lower(*self.arguments).compile()
        self.compile_time = f"{time.perf_counter() - start:.1f} s"

    def __call__(self):
        return jax.block_until_ready(self.program(*self.arguments))


def race(*runs, budget=3.0):
    """The least seconds of each run. They take turns, so that they meet the same noise."""
    best, rounds, end = np.full(len(runs), np.inf), 0, time.perf_counter() + budget
    while time.perf_counter() < end or (rounds < 3 and best.sum() < 5) or not rounds:
        for number, run in enumerate(runs):
            start = time.perf_counter()
            run()
            best[number] = min(best[number], time.perf_counter() - start)
        rounds += 1
    return best


def duration(seconds):
    unit, factor = next(
        each
        for each in (("s", 1), ("ms", 1e3), ("µs", 1e6), ("ns", 1e9))
        if seconds * each[1] >= 0.9995
    )
    return f"{seconds * factor:.3g} {unit}"


def versus(case, ours, peer, theirs, difference, tolerance, compiled):
    """A row for one race, once both sides are known to give the same numbers."""
    assert difference <= tolerance, f"{case}: {peer} differs by {difference:.1e}"
    return {
        "case": case,
        "ours": duration(ours),
        "peer": peer,
        "theirs": duration(theirs),
        "speed-up": f"{float(f'{theirs / ours:.2g}'):g}",
        "difference": f"{difference:.0e}",
        "compile": compiled.compile_time,
    }


def peak_memory():
    """Of this process alone; `getrusage` would count the peak of its parent too."""
    kibibytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return f"{int(kibibytes) * 1024 / 1e9:.2f} GB"


def _pinned(benchmark, arguments, pin):
    if pin:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    return list(benchmark(*arguments))


def in_own_process(benchmark, *arguments, pin=True):
    """The rows of a benchmark, from a new process on one core."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_pinned, benchmark, arguments, pin).result()


def markdown(rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
