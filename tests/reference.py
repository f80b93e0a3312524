"""Slow, literal formulas in high precision. They share no recurrence with the package."""

from functools import cache
from math import comb, factorial, perm

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from scipy.special import sph_harm_y

mp.mp.dps = 120


def modes(lmax, lmin=0):
    return [(l, m) for l in range(lmin, lmax + 1) for m in range(-l, l + 1)]


def _choose(n, r):
    return comb(n, r) if r >= 0 else 0


@cache
def clebsch_gordan(a, b, c, alpha, beta):
    """⟨a α b β | c α+β⟩ by Racah's sum, written with binomials so that it is an integer."""
    if abs(alpha + beta) > c:
        return mp.mpf(0)
    excess = a + b - c
    total = sum(
        (-1) ** z
        * comb(excess, z)
        * _choose(2 * a - excess, a - alpha - z)
        * _choose(2 * b - excess, b + beta - z)
        for z in range(excess + 1)
    )
    above = comb(2 * a, excess) * comb(2 * b, excess)
    below = comb(a + b + c + 1, excess) * comb(2 * a, a - alpha) * comb(2 * b, b - beta)
    return total * mp.sqrt(mp.mpf(above) / (below * comb(2 * c, c - alpha - beta)))


@cache
def radial(name, l, z):
    """j, y, h1 or h2: DLMF 10.53.1 for j, and the finite sums 10.49.6 and 10.49.7 for h."""
    z = mp.mpc(z)
    if name == "j":
        return z**l / mp.fac2(2 * l + 1) * mp.hyp0f1(l + mp.mpf(3) / 2, -z * z / 4)
    if name == "y":
        return (radial("h1", l, z) - radial("h2", l, z)) / 2j
    i = mp.mpc(0, 1 if name == "h1" else -1)
    total = 0
    for s in range(l, -1, -1):
        total = total * i / (2 * z) + comb(l + s, s) * perm(l, s)
    return (-i) ** (l + 1) * mp.exp(i * z) / z * total


def radials(name, lmax, z):
    return np.array([complex(radial(name, l, z)) for l in range(lmax + 1)])


@cache
def _harmonic(l, m, x, y, z):
    value = mp.spherharm(l, abs(m), mp.atan2(mp.hypot(x, y), z), mp.atan2(y, x))
    return value if m >= 0 else (-1) ** -m * mp.conj(value)


def exact_entry(out, into, t, k, name):
    """The Gaunt sum, Kim's (6): the fraction of mode `out` in mode `into` seen from t."""
    (l, s), (n, m), t = out, into, tuple(map(float, t))
    z, total = mp.mpc(k) * mp.norm(t), mp.mpc(0)
    for q in range(abs(l - n), l + n + 1, 2):
        if q >= abs(m - s):
            size = mp.sqrt(4 * mp.pi * (2 * l + 1) * (2 * n + 1) / (2 * q + 1))
            gaunt = size * clebsch_gordan(n, l, q, 0, 0) * clebsch_gordan(n, l, q, -m, s)
            sign = (-1) ** (((l - n + q) // 2 + s) % 2)
            total += sign * gaunt * radial(name, q, z) * _harmonic(q, m - s, *t)
    return total


def matrix(lmax_out, lmax, t, k, name):
    rows = [[exact_entry(o, i, t, k, name) for i in modes(lmax)] for o in modes(lmax_out)]
    return np.array(rows, complex)


def scale_factor(family, l, size, hankel=1):
    """What `scale=` multiplies a wave by, for kρ = size."""
    if family == "R":
        return mp.fac2(2 * l + 1) / mp.mpc(size) ** l
    return (1j if hankel == 1 else -1j) * mp.mpc(size) ** (l + 1) / mp.fac2(2 * l - 1)


def worst_block_error(columns_of, lmax, t, k, kind, scale=None):
    """The largest error of sampled entries, each relative to the largest in its (l, n) block.

    `columns_of(positions)` gives the columns of the matrix under test, [column, out]. The sampled
    columns stand in for the whole block, which can only overstate the error.
    """
    degrees, worst = sorted({0, lmax // 3, lmax - 1, lmax}), 0
    sources = [(n, m) for n in degrees for m in (0, n // 2, -n)]
    columns = np.asarray(columns_of(np.array([n * n + n + m for n, m in sources])))
    assert np.isfinite(columns).all()
    for number, (n, m) in enumerate(sources):
        for l in degrees:
            block = columns[number // 3 * 3 :][:3, l * l : (l + 1) ** 2]
            s = int(np.argmax(abs(block[number % 3]))) - l if number % 2 else -(l // 4)
            exact = exact_entry((l, s), (n, m), t, k, "h1" if kind == "SR" else "j")
            if scale is not None:
                exact *= scale_factor(kind[0], n, k * scale) / scale_factor(kind[1], l, k * scale)
            error = abs(block[number % 3, l + s] - complex(exact))
            worst = max(worst, error / max(abs(block).max(), 1e-290))
    return worst


def stein_rotation(n, nu, m, theta):
    """Gumerov and Duraiswami's H_n^νm(θ), their (5.20)."""
    f, cos, sin = factorial, mp.cos(mp.mpf(theta) / 2), mp.sin(mp.mpf(theta) / 2)
    total = sum(
        (-1) ** (n - s)
        * cos ** (2 * s + nu + m)
        * sin ** (2 * n - 2 * s - nu - m)
        / (f(s) * f(n - m - s) * f(n - nu - s) * f(m + nu + s))
        for s in range(max(0, -m - nu), min(n - m, n - nu) + 1)
    )
    signs = (-1) ** (max(m, 0) + max(nu, 0))
    return float(signs * mp.sqrt(f(n + nu) * f(n - nu) * f(n + m) * f(n - m)) * total)


def angles(x):
    x = np.asarray(x, float)
    polar = np.arctan2(np.hypot(x[..., 0], x[..., 1]), x[..., 2])
    return polar[..., None], np.arctan2(x[..., 1], x[..., 0])[..., None]


def harmonics(lmax, x):
    return sph_harm_y(*np.transpose(modes(lmax)), *angles(x))


def waves(name, lmax, x, k):
    degrees = np.transpose(modes(lmax))[0]
    return radials(name, lmax, k * np.linalg.norm(x))[degrees] * harmonics(lmax, x)


def vector_harmonics(lmax, x):
    """Dufva's U = ∇Y × r̂ and V = i r̂ × U, his (10) and (11), off the z axis: (..., modes, 3)."""
    theta, phi = angles(x)
    slopes = sph_harm_y(*np.transpose(modes(lmax, 1)), theta, phi, diff_n=1)[1]
    east = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], -1)
    up = (x / np.linalg.norm(x, axis=-1, keepdims=True))[..., None, :]
    surface = (
        slopes[..., :1] * np.cross(east, up) + slopes[..., 1:] / np.sin(theta)[..., None] * east
    )
    u = np.cross(surface, up)
    return u, 1j * np.cross(up, u)


def dufva_waves(name, lmax, x, k):
    """Dufva's M = ∇ψ × r and N = ∇×M/k at one point, from his (8) and (9): (2, modes, 3)."""
    l, r = np.transpose(modes(lmax, 1))[0][:, None], np.linalg.norm(x)
    (u, v), z = vector_harmonics(lmax, x), radials(name, lmax, k * r)
    outward = l * (l + 1) * z[l] / (k * r) * harmonics(lmax, x)[1:, None] * x / r
    return np.stack([z[l] * u, outward - 1j * (z[l - 1] - l * z[l] / (k * r)) * v])


def vector_waves(name, lmax, x, k):
    l = np.transpose(modes(lmax, 1))[0][:, None]
    return dufva_waves(name, lmax, x, k) * 1j / np.sqrt(l * (l + 1))


def green(x, k):
    r = np.linalg.norm(x, axis=-1)
    return np.exp(1j * k * r) / (4 * np.pi * r)


def dipole_field(x, moment, k):
    """(1 + ∇∇/k²) green · moment."""
    r = np.linalg.norm(x, axis=-1, keepdims=True)
    along = x * (x @ moment)[..., None] / r**2
    near = 1 / (k * r) ** 2 - 1j / (k * r)
    return green(x, k)[..., None] * (moment - along + near * (3 * along - moment))


def _with_slope(name, l, z, riccati):
    value = radial(name, l, z)
    slope = l / mp.mpc(z) * value - radial(name, l + 1, z)
    return (z * value, value + z * slope) if riccati else (value, slope)


def _outgoing_share(l, z, value, slope, riccati):
    """T for which j + T·h has the given ratio of value to slope at z."""
    (j, dj), (h, dh) = (_with_slope(name, l, z, riccati) for name in ("j", "h1"))
    return -(j * slope - dj * value) / (h * slope - dh * value)


def acoustic_sphere(l, x, density=None, speed=None):
    """T_l of a fluid sphere; a density of 0 is a soft one and of None a hard one."""
    if not density:
        return complex(_outgoing_share(l, x, density is None, density is not None, False))
    value, slope = _with_slope("j", l, mp.mpc(x) / speed, False)
    return complex(_outgoing_share(l, x, value, slope / speed / density, False))


def layered_sphere(l, sizes, indices):
    """T_l for M and N, by matching tangential E and H at one interface after another."""
    shares, indices = [], [mp.mpc(index) for index in (*indices, 1)]
    for power in (1, -1):
        share = 0
        for x, inner, outer in zip(sizes, indices, indices[1:], strict=False):
            (j, dj), (h, dh) = (_with_slope(name, l, inner * x, True) for name in ("j", "h1"))
            slope = (dj + share * dh) * (inner / outer) ** power
            share = _outgoing_share(l, outer * x, j + share * h, slope, True)
        shares.append(complex(share))
    return shares


def direct_sum(sources, charges, k, targets):
    """Σ charge·exp(ikr)/(4πr), without sources at distance zero. JAX can differentiate it."""
    squares = ((targets[:, None] - sources) ** 2).sum(-1)
    r = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    return charges @ jnp.where(squares > 0, jnp.exp(1j * k * r) / (4 * np.pi * r), 0).T


def dipole_sum(sources, dipoles, k, targets):
    """The change of the field of unit charges as each moves along its dipole, part by part."""

    def field(sources):
        return direct_sum(sources, np.ones(len(sources)), k, targets)

    real, imaginary = (jax.jvp(field, (sources,), (d,))[1] for d in (dipoles.real, dipoles.imag))
    return real + 1j * imaginary


def treams_grating(
    k, vectors, cell, radii, index, lmax, direction, polarizations, indices, thicknesses, top,
    orders, reach,
):  # fmt: skip
    """Powers [reflected or transmitted, polarization, order] of spheres lit from above, by treams.

    Its S-matrices keep the orders with |G| below reach·k.
    """
    import treams

    lattice, lateral = treams.Lattice(vectors), k * np.asarray(direction[:2])
    spheres = [treams.TMatrix.sphere(lmax, k, radius, [index**2, 1]) for radius in radii]
    array = treams.TMatrix.cluster(spheres, cell).latticeinteraction.solve(lattice, lateral)
    basis = treams.PlaneWaveBasisByComp.diffr_orders(lateral, lattice, reach * k)
    layers = [treams.SMatrices.from_array(array, basis)]
    media = [treams.Material(n**2) for n in (1, *indices)]
    for depth, above, below in zip([-top, *thicknesses], media, media[1:], strict=False):
        layers.append(treams.SMatrices.propagation([0, 0, depth], basis, k, above))
        layers.append(treams.SMatrices.interface(basis, k, [below, above]))
    whole = treams.SMatrices.stack(layers[::-1])

    waves = (
        treams.plane_wave(lateral, list(e), k0=k, basis=basis, material=1, modetype="down")
        for e in polarizations
    )
    incident = np.transpose([np.asarray(wave) for wave in waves])
    wavevectors = np.column_stack([basis.kx, basis.ky])
    labels = np.round((wavevectors - lateral) @ np.transpose(vectors) / (2 * np.pi))
    belongs = (labels == np.asarray(orders)[:, None]).all(-1)

    def flux(amplitudes, n):
        normal = np.sqrt(np.maximum((k * n) ** 2 - (wavevectors**2).sum(-1), 0))
        return (belongs @ (normal[:, None] * abs(amplitudes) ** 2)).T

    outgoing = [
        flux(np.asarray(whole[side, 1]) @ incident, n)
        for side, n in ((0, 1), (1, (1, *indices)[-1]))
    ]
    return np.array(outgoing) / flux(incident, 1).sum(-1, keepdims=True)
