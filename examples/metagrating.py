"""Design a grating of silicon spheres on glass that bends normal light into one order."""

import _common as common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

from multipolax import scattering

options = common.parser(__doc__, "metagrating.png").parse_args()
count, trials = 2, 200
lmax, steps = (2, 60) if options.small else (4, 200)
k, silicon, glass = 2 * np.pi, 3.5, scattering.Substrate([1.45])  # lengths are in wavelengths
periods = np.array([1.1, 0.5])
light = scattering.PlaneWave([0, 0, -1], [0, 1, 0])
smallest, largest = 0.06, 0.235
least_gap = 0.02  # closer spheres would need a higher degree
wanted = (1, 0)


def layout(design):
    """Radii and positions. The spheres rest on the glass and share the free length between them."""
    radii = smallest + (largest - smallest) * jax.nn.sigmoid(design[0])
    gaps = least_gap + jax.nn.softmax(design[1]) * (periods[0] - (2 * radii + least_gap).sum())
    x = jnp.cumsum(gaps + 2 * radii) - radii
    return radii, jnp.stack([x, 0 * x, radii], -1)


def solve(design):
    radii, positions = layout(design)
    spheres = scattering.mie_sphere(k, radii, silicon, lmax=lmax)
    return scattering.solve(
        spheres, scattering.Lattice(np.diag(periods), positions), light, substrate=glass
    )


@jax.jit
def loss(design):
    orders = solve(design).diffraction()
    return -orders.transmittance @ (orders.orders == wanted).all(-1)


# Resonances make many false optima, so the descent starts from the best of some random layouts.
layouts = np.random.default_rng(0).normal(size=(trials, 2, count))
start = jnp.asarray(min(tqdm(layouts, desc="searching"), key=loss))
design, history = common.descend(
    loss, start, optax.adam(optax.cosine_decay_schedule(0.05, steps)), steps
)

solution = solve(design)
orders, (radii, positions) = solution.diffraction(), layout(design)
in_a_row = orders.orders[:, 1] == 0
print(f"periods {periods[0]:.6f} {periods[1]:.6f}, lmax {lmax}")
for radius, x in zip(radii, positions[:, 0], strict=True):
    print(f"sphere of radius {radius:.8f} at x = {x:.8f}")
print(f"start   share in order {wanted}: {-history[0]:.6f}")
print(f"design  share in order {wanted}: {-loss(design):.6f}")

progress, shares, picture = common.figure(3)
progress.plot(-history)
progress.set(xlabel="step", ylabel=f"transmittance of order {wanted}")
for shift, name in ((-0.2, "transmittance"), (0.2, "reflectance")):
    shares.bar(orders.orders[in_a_row, 0] + shift, getattr(orders, name)[in_a_row], 0.4, label=name)
shares.set(xlabel="order along x", ylabel="share of the incident power")
shares.legend()
pixels = 8 if options.small else 50
x, z = np.linspace(0, 2 * periods[0], pixels), np.linspace(-1.5, 1.0, pixels)
field = solution.field(np.stack(np.meshgrid(x, [0.0], z), -1)[0], total=True)[..., 1].real
picture.pcolormesh(x, z, field.T, cmap="RdBu", vmin=-2.5, vmax=2.5, shading="gouraud")
turn = np.exp(1j * np.linspace(0, 2 * np.pi))
for outline in np.concatenate(
    [positions[:, :1] + shift + radii[:, None] * (turn + 1j) for shift in (0, periods[0])]
):
    picture.plot(outline.real, outline.imag, "k", linewidth=0.7)
picture.axhline(0, color="k", linewidth=0.7)
picture.set(title="Re Ey", xlabel="x / λ", ylabel="z / λ", aspect="equal")
common.save(options.output)
