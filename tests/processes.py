"""Solve one cluster on several real processes that talk over loopback only.

They run in a network and host-name namespace of their own, so they reach nothing else.
"""

import fcntl
import json
import os
import socket
import struct
import subprocess
import sys
import time

NAMESPACE = ["unshare", "-n", "-u"]


def permitted():
    try:
        return subprocess.run([*NAMESPACE, "true"], capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def run(processes, particles, lmax):
    """One report from each process: the extinction, its gradient, and the seconds they took."""
    command = [*NAMESPACE, sys.executable, __file__, *map(str, (processes, particles, lmax))]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [json.loads(line) for line in output.splitlines() if line.startswith("{")]


def extinction(positions, lmax, mesh=None):
    from multipolax import scattering

    spheres = scattering.mie_sphere(1.0, 1.0, 1.5 + 0.01j, lmax=lmax)
    light = scattering.PlaneWave([0, 0, 1], [1, 0, 0])
    solution = scattering.solve(spheres, positions, light, method="iterative", mesh=mesh)
    return solution.cross_sections().extinction


def _launch(processes):
    socket.sethostname("localhost")
    set_flags, up = 0x8914, 1  # SIOCSIFFLAGS and IFF_UP of netdevice(7): `ip link set lo up`
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up))
    workers = [subprocess.Popen([sys.executable, *sys.argv, str(n)]) for n in range(processes)]
    try:
        reports = [worker.wait(timeout=900) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    sys.exit(any(reports))


def _work(processes, particles, lmax, rank):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[rank % len(cores)]})
    import jax

    from support import packing

    jax.config.update("jax_enable_x64", True)
    address = "127.0.0.1:29500"
    jax.distributed.initialize(
        address,
        processes,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh, positions = jax.make_mesh((jax.device_count(),), ("pairs",)), packing(particles)
    program = jax.jit(jax.value_and_grad(lambda x: extinction(x, lmax, mesh)))
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        value, gradient = jax.device_get(program(positions))
        seconds.append(time.perf_counter() - start)
    report = {"devices": mesh.size, "value": float(value), "seconds": min(seconds)}
    os.write(1, (json.dumps(report | {"gradient": gradient[:16].tolist()}) + "\n").encode())
    jax.distributed.shutdown()


if __name__ == "__main__":
    numbers = [int(each) for each in sys.argv[1:]]
    if len(numbers) == 4:
        _work(*numbers)
    elif os.readlink("/proc/self/ns/uts") == os.readlink(f"/proc/{os.getppid()}/ns/uts"):
        sys.exit("Call `run`, which makes the namespace first.")
    else:
        _launch(numbers[0])
