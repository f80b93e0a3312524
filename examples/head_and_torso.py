"""Compute the head-related impulse responses of a head on a torso, and fit its three sizes.

The head and the torso are rigid spheres, as in the snowman model of Algazi and others (2002). The
sizes are their radii and the length of the neck, in cm. The head is at the origin and faces +x,
with its left ear towards +y.
"""

import _common as common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import multipolax as mx
from multipolax import scattering

options = common.parser(__doc__, "head_and_torso.png").parse_args()
rate, samples, bands = (6000, 32, 1) if options.small else (16000, 96, 3)
speed, delay, deviation = 34300.0, 1.5e-3, 0.005
names = "head", "torso", "neck"
truth, start = np.array([8.7, 16.9, 5.3]), np.array([10.0, 15.0, 7.0])
lower, upper = np.array([6.0, 12, 3]), np.array([11.0, 20, 10])

# The sound comes from an arc in the frontal plane: from the left, over the head, to the right.
angles = np.linspace(-30, 210, 49)
directions = np.stack([0 * angles, np.cos(np.radians(angles)), np.sin(np.radians(angles))], -1)
ears = np.array([[0, 1, 0], [0, -1, 0]])

frequencies = np.fft.rfftfreq(samples, 1 / rate)
wavenumbers = 2 * np.pi * frequencies[1:] / speed  # The bin at 0 Hz is known without a solve.
# A low-pass filter that vanishes at the Nyquist frequency, and a delay that makes it causal.
window = np.cos(np.pi * frequencies / rate) ** 2 * np.exp(-2j * np.pi * frequencies * delay)


def transfer(sizes, k, lmax):
    """Return the pressure at each ear for a plane wave from each direction, as [ear, direction].

    By reciprocity that is 4π times the far field of a point source at the ear.
    """
    centres = jnp.outer(np.array([0, 1]), np.array([0, 0, -1]) * sizes.sum())
    body = scattering.hard_sphere(k, sizes[:2], lmax=lmax)
    solution = scattering.solve(body, centres, scattering.PointSource(sizes[0] * ears))
    return 4 * np.pi * solution.far_field(directions, total=True)


def responses(sizes, extra_degrees=0):
    """Return the impulse responses [ear, direction, time]. Each band has its own degree."""
    spectrum = [jnp.ones((1, len(ears), len(directions)))]
    for band in np.array_split(wavenumbers, bands):
        lmax = mx.suggest_lmax(band[-1] * upper[1], tol=0.1) + extra_degrees
        spectrum.append(jax.lax.map(lambda k, lmax=lmax: transfer(sizes, k, lmax), band))
    # NumPy's FFT has the time dependence exp(+iωt), so it takes the conjugate.
    spectrum = jnp.moveaxis(jnp.concatenate(spectrum), 0, -1).conj()
    return jnp.fft.irfft(spectrum * window, samples)


converged = jax.jit(lambda sizes: responses(sizes, extra_degrees=4))
exact = np.asarray(converged(truth))
measured = exact + deviation * np.random.default_rng(0).normal(size=exact.shape)


def residuals(sizes):
    return (responses(sizes) - measured) / deviation


fit = mx.inverse.least_squares(residuals, start, lower=lower, upper=upper, progress=True)
common.check_converged(fit)
fitted = jax.jit(responses)(fit.parameters)
highest = mx.suggest_lmax(wavenumbers[-1] * upper[1], tol=0.1) + 4
common.check_fit(converged(fit.parameters) - fitted, deviation, highest)
print(f"χ² per degree of freedom: {fit.chi_squared:.2f}")
print(f"{'':6}{'start':>10}{'truth':>10}{'fit':>10}{'error bar':>10}")
for name, *values in zip(names, start, truth, fit.parameters, fit.errors, strict=True):
    print(f"{name:6}" + "".join(f"{value:10.4f}" for value in values))

times, from_above_left = 1e3 * (np.arange(samples) / rate - delay), np.argmin(abs(angles - 45))
picture, curves = common.figure(2)
limit = 0.3 * abs(exact).max()
image = picture.pcolormesh(times, angles, exact[0], cmap="RdBu_r", vmin=-limit, vmax=limit)
picture.set(title="left ear, with the torso's echo", xlabel="time / ms")
picture.set(ylabel="direction / ° (0 left, 90 above)", xlim=(-1, 2.5))
plt.colorbar(image, extend="max")
for ear, name in enumerate(["left", "right"]):
    (line,) = curves.plot(times, fitted[ear, from_above_left], label=f"{name} ear, fit")
    curves.plot(times, measured[ear, from_above_left], ".", color=line.get_color())
curves.set(title="from 45° above the left ear", xlabel="time / ms", xlim=(-1, 2.5))
curves.set(ylabel="impulse response (dots: measured)")
curves.legend()
common.save(options.output)
