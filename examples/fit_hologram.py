"""Fit the position, radius and index of a sphere to an in-line hologram. Lengths are in µm.

The file is an .npz with the pixel coordinates `x` and `y`, and `intensity[x, y]` divided by the
background. The light is polarised along x. Without a file, a noisy hologram is simulated.
"""

import _common as common
import jax
import jax.numpy as jnp
import numpy as np

import multipolax as mx
from multipolax import scattering

parser = common.parser(__doc__, "fit_hologram.png")
parser.add_argument("file", nargs="?", help="a measured hologram")
parser.add_argument("--wavelength", type=float, default=0.658, help="in vacuum")
parser.add_argument("--medium", type=float, default=1.33, help="index of the medium")
parser.add_argument("--height", type=float, default=15.0, help="first guess, above the image")
parser.add_argument("--radius", type=float, default=0.7, help="first guess")
parser.add_argument("--index", type=float, default=1.59, help="first guess")
options = parser.parse_args()
k = 2 * np.pi * options.medium / options.wavelength
largest_radius = 1.3 * options.radius
lmax = mx.suggest_lmax(k * largest_radius, tol=1e-2)
names = ["x", "y", "height", "radius", "index", "contrast"]


def hologram(parameters):
    """|incident + contrast·scattered|² of the transverse field; contrast stands for the optics."""
    x0, y0, height, radius, index, contrast = parameters
    sphere = scattering.mie_sphere(k, radius, index / options.medium, lmax=lmax)
    light = scattering.PlaneWave([0, 0, 1], [1, 0, 0])
    pixels = np.stack(np.meshgrid(x, y, [0.0], indexing="ij"), -1)[:, :, 0]
    scattered = scattering.solve(sphere, [[x0, y0, -height]], light).field(pixels)
    total = np.array([1, 0]) + contrast * scattered[..., :2]
    return (total * total.conj()).real.sum(-1)


if options.file:
    try:
        with np.load(options.file) as file:
            x, y = file["x"], file["y"]
            image = file["intensity"].reshape(len(x), len(y))
    except (OSError, KeyError, TypeError, ValueError) as error:
        parser.error(f"{options.file} must be an .npz with x, y and intensity[x, y]: {error}")
    truth = None
else:
    x = y = np.linspace(0, 11.5, 30 if options.small else 80)
    truth = np.array([5.4, 5.9, 14.0, 0.62, 1.58, 0.7])
    image = np.asarray(jax.jit(hologram)(truth))
    image = image + 0.03 * np.random.default_rng(0).normal(size=image.shape)

# The fringes are symmetric about the sphere, so the image's convolution with itself peaks there.
fringes = np.fft.rfft2(image - image.mean(), 2 * np.array(image.shape), (0, 1))
peak = np.unravel_index(np.fft.irfft2(fringes**2).argmax(), 2 * np.array(image.shape))
centre = [
    np.interp(at / 2, np.arange(len(axis)), axis) for at, axis in zip(peak, (x, y), strict=True)
]
start = np.array([*centre, options.height, options.radius, options.index, 0.7])

program = common.with_jacobian(lambda parameters: jnp.ravel(hologram(parameters) - image))
result = common.fit(program, start, "fitting", x_scale=[0.1, 0.1, 1, 0.05, 0.02, 0.1], ftol=1e-6)
if result.x[3] > largest_radius:
    parser.exit(1, f"The radius outgrew lmax. Run again with --radius {result.x[3]:.2f}.\n")

columns = {"start": start, "truth": truth, "fit": result.x}
columns = {name: values for name, values in columns.items() if values is not None}
columns["error bar"] = common.standard_errors(result)
print(f"{'':9}" + "".join(f"{name:>11}" for name in columns))
for name, *values in zip(names, *columns.values(), strict=True):
    print(f"{name:9}" + "".join(f"{value:11.4f}" for value in values))

misfit = result.fun.reshape(image.shape)
pictures = {"hologram": image, "fit": image + misfit, "1 + difference": 1 - misfit}
for panel, (title, picture) in zip(common.figure(3), pictures.items(), strict=True):
    panel.pcolormesh(x, y, picture.T, cmap="gray", vmin=image.min(), vmax=image.max())
    panel.set(title=title, xlabel="x / µm", ylabel="y / µm", aspect="equal")
common.save(options.output)
