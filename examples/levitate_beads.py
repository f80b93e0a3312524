"""Choose the phases of two facing transducer arrays so that they levitate beads. Units are SI."""

import _common as common
import jax
import jax.numpy as jnp
import numpy as np
import optax

from multipolax import scattering

options = common.parser(__doc__, "levitate_beads.png").parse_args()
side, count, steps = (8, 2, 80) if options.small else (12, 4, 300)
air_density, air_speed, bead_density, radius = 1.2, 343.0, 25.0, 1e-3  # expanded polystyrene
k = 2 * np.pi * 40e3 / air_speed
piston_radius = 4.5e-3
strength = 2.0 / (k * piston_radius**2 / 2)  # each transducer gives 2 Pa at 1 m on its axis

rows = 0.0105 * (np.arange(side) - (side - 1) / 2)
transducers = np.stack(np.meshgrid(rows, rows, [-0.06, 0.06], indexing="ij"), -1).reshape(-1, 3)
pistons = scattering.Piston(transducers, transducers * [0, 0, -1], piston_radius)
traps = 1e-3 * np.array([[-12, 0, -6], [10, 0, 9], [14, 0, -11], [-5, 0, 14]])[:count]
beads = scattering.fluid_sphere(k, radius, bead_density / air_density, 900 / air_speed, lmax=2)
weight = 4 / 3 * np.pi * radius**3 * bead_density * 9.81
energy_density = 1 / (2 * air_density * air_speed**2)  # of a plane wave of 1 Pa
pushes = np.vstack([np.eye(3), -np.eye(3)])


def solve(phases, positions):
    array = scattering.Superposition(pistons, strength * jnp.exp(1j * phases))
    return scattering.solve(beads, positions, array)


@jax.jit
def holding(phases):
    """Return the restoring force on each bead when displaced by 1 mm in each of six directions.

    The force includes gravity, and is in units of the weight of a bead.
    """
    forces = jax.vmap(lambda push: solve(phases, traps + 1e-3 * push).forces())(pushes)
    net = forces * energy_density / weight - np.array([0, 0, 1])
    return -(net * pushes[:, None]).sum(-1)


def loss(phases):
    """Return a smooth approximation of minus the weakest restoring force."""
    return jax.nn.logsumexp(-2 * holding(phases)) / 2


start = np.random.default_rng(0).uniform(0, 2 * np.pi, len(transducers))
phases, history = common.descend(loss, jnp.asarray(start), optax.adam(0.1), steps)
for name, each in (("start", start), ("design", phases)):
    print(f"{name:7} weakest restoring force {holding(each).min():.2f} times the weight")
truncation = jax.jit(lambda phases: solve(phases, traps).truncation_error())(phases)
print(f"Truncation error on the beads: {truncation:.1e}")

x = np.linspace(-0.025, 0.025, 60 if options.small else 160)
plane = np.stack(np.meshgrid(x, [0.0], x, indexing="ij"), -1)[:, 0]
pressure = jax.jit(lambda: abs(solve(phases, traps).field(plane, total=True)))()
progress, array, picture = common.figure(3)
progress.plot(-history)
progress.set(xlabel="step", ylabel="weakest restoring force / weight (smoothed)")
lower = np.mod(phases[::2], 2 * np.pi).reshape(side, side)
array.figure.colorbar(array.pcolormesh(1e3 * rows, 1e3 * rows, lower.T, cmap="twilight"))
array.set(title="phases of the lower array", xlabel="x / mm", ylabel="y / mm", aspect="equal")
image = picture.pcolormesh(1e3 * x, 1e3 * x, pressure.T, cmap="magma")
picture.plot(*1e3 * traps[:, ::2].T, "co", fillstyle="none")
picture.set(title="beads and |pressure| / Pa", xlabel="x / mm", ylabel="z / mm", aspect="equal")
picture.figure.colorbar(image)
common.save(options.output)
