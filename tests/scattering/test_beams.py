"""Focused beams against sums of plane waves, and the far fields of beams against their power."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import roots_sh_legendre

from multipolax import scattering
from multipolax.scattering import FocusedBeam, GaussianBeam, Substrate, background, solve
from support import assert_close, assert_derivatives

FOCUS, UP, DOWN = np.array([0.2, -0.1, 0.4]), np.array([0, 0, 1.0]), np.array([0, 0, -1.0])
POINTS = np.array([[0.2, -0.1, 0.4], [1, 2, 3], [-2, 0.5, -1.5]])


def polar_rule(edges, nodes, azimuths):
    """Return θ, φ and dΩ. The nodes crowd at each edge, where the integrand may have a root."""
    (s, weights), edges = roots_sh_legendre(nodes), np.array(edges)[:, None]
    widths = np.diff(edges, axis=0)
    theta = (edges[:-1] + widths * np.sin(np.pi / 2 * s) ** 2).ravel()
    dtheta = (widths * np.pi / 2 * np.sin(np.pi * s) * weights).ravel()
    theta, phi = np.meshgrid(theta, np.arange(azimuths) * 2 * np.pi / azimuths, indexing="ij")
    solid_angles = np.sin(theta) * dtheta[:, None] * 2 * np.pi / azimuths
    return theta.ravel(), phi.ravel(), solid_angles.ravel()


def unit_vectors(theta, phi):
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


def plane_waves(k, beam, turn=np.eye(3), breaks=(), nodes=40, azimuths=32):  # noqa: B008
    """Return the directions, fields and amplitudes of Richards and Wolf's integral.

    `turn` takes +z to the beam's axis. The polarization is split into its radial and azimuthal
    parts, as in their paper.
    """
    theta, phi, weights = polar_rule([0, *breaks, np.arcsin(beam.aperture)], nodes, azimuths)
    u, rho = unit_vectors(theta, phi) @ turn.T, np.sin(theta) / beam.aperture
    pupil = rho ** abs(beam.charge) * np.exp(1j * beam.charge * phi - (rho / beam.filling) ** 2)
    amplitudes, e = np.sqrt(np.cos(theta)) * pupil, None
    power = (2 * np.pi / k) ** 2 * weights @ abs(amplitudes) ** 2
    if beam.polarization is not None:
        incoming = beam.polarization @ turn / np.linalg.norm(beam.polarization)
        radial, around = (unit_vectors(0 * phi + np.pi / 2, phi + turn) for turn in (0, np.pi / 2))
        e = (radial @ incoming)[:, None] * unit_vectors(theta + np.pi / 2, phi)
        e = (e + (around @ incoming)[:, None] * around) @ turn.T
    return u, e, amplitudes * weights * np.exp(-1j * k * u @ beam.focus) / np.sqrt(power)


def summed(*arguments, **options):
    u, e, amplitudes = plane_waves(*arguments, **options)
    return scattering.Superposition(scattering.PlaneWave(u, e), amplitudes)


@pytest.mark.parametrize(("light", "charge"), [(True, 0), (True, -2), (False, 1)])
def test_a_focused_beam_is_its_sum_of_plane_waves(light, charge):
    """It is tilted, and its apertures and fillings go to their limits. One point is far away."""
    turn, points = (
        Rotation.from_rotvec([0.5, -0.7, 0]).as_matrix(),
        np.vstack([POINTS, [30, 9, -20]]),
    )

    def beam(aperture, filling):
        e = turn @ [2, 1j, 0] if light else None
        options = {"aperture": aperture, "filling": filling, "charge": charge, "focus": FOCUS}
        return FocusedBeam(turn[:, 2], e, **options)

    field = jax.jit(lambda *pupil: background(1.3, beam(*pupil)).field(points, total=True))
    for pupil in [(0.9, 1.0), (1.0, np.inf), (0.999, 3.0), (1e-3, np.inf), (0.8, 0.05)]:
        u, e, amplitudes = plane_waves(1.3, beam(*pupil), turn, nodes=200, azimuths=128)
        waves = amplitudes * np.exp(1.3j * points @ u.T)
        assert_close(field(*pupil), waves @ e if light else waves.sum(-1), 1e-10)


def test_the_cross_sections_of_a_bead_are_what_the_far_field_lacks():
    """The beam has the power 1. The bead takes the momentum that the far field does not carry."""
    beam = FocusedBeam(UP, [1, 1j, 0], aperture=0.8, filling=0.9, charge=1, focus=FOCUS)
    solution = solve(scattering.mie_sphere(1.0, 1.5, 1.5 + 0.2j, lmax=4), [[0.5, 0, 0]], beam)
    theta, phi, weights = polar_rule([0, np.arcsin(0.8), np.pi], 30, 24)
    u = unit_vectors(theta, phi)
    total, scattered = (solution.far_field(u, total=each) for each in (True, False))
    flux, alone = ((abs(each) ** 2).sum(-1) * weights for each in (total, total - scattered))
    assert_close(alone.sum(), 1.0, 1e-10)
    assert_close(solution.cross_sections().absorption, 1 - flux.sum(), 1e-9)
    assert_close(solution.forces()[0], (alone - flux) @ u, 1e-9)


def test_the_far_field_of_a_gaussian_beam_is_the_limit_of_its_field():
    """By Richardson's extrapolation in 1/r, from two distances."""
    alone = background(1.0, GaussianBeam(UP, waist=3.0, focus=FOCUS))
    u, r = np.array([UP, [0.28, 0, 0.96], [0, 0.6, 0.8]]), np.array([[2e4], [4e4]])
    near, far = alone.field(r[..., None] * u, total=True) * r * np.exp(-1j * r)
    assert_close(alone.far_field(u, total=True), 2 * far - near, 2e-3)
    assert alone.far_field(DOWN, total=True) == 0


# From oil into water, through a film. The aperture 0.95 lies beyond the critical angle.
COVER = Substrate([1.3, 1.14], [1.5], top=-1.0)


@pytest.mark.slow
def test_a_focused_beam_through_layers_is_its_sum_of_plane_waves():
    """From below it has the power 1 in the top medium's units, so 1/√index of the amplitude."""
    field = jax.jit(lambda beam: background(1.0, beam, substrate=COVER).field(POINTS, total=True))
    tilted = Rotation.from_euler("y", -0.3) * Rotation.from_euler("x", np.pi)
    for turn, aperture, index in (
        (np.eye(3), 0.95, 1.14),
        (Rotation.from_euler("y", 0.2).as_matrix(), 0.7, 1.14),
        (tilted.as_matrix(), 0.9, 1.0),
    ):
        beam = FocusedBeam(turn[:, 2], turn @ [1, 2j, 0], aperture=aperture, charge=1, focus=FOCUS)
        critical = [np.arcsin(1 / 1.14) if aperture == 0.95 else 0.5]
        expected = field(summed(index, beam, turn, critical)) / np.sqrt(index)
        assert_close(field(beam), expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("light", [False, True], ids=["focused sound", "Gaussian light"])
def test_beams_on_layers_keep_their_power_in_the_far_field(light):
    """From above and from below, with a particle that absorbs. The film guides no wave."""
    substrate = Substrate([1.1, 1.25], [1.5], top=-1.0, densities=None if light else [2, 1.6])
    if light:
        beam = GaussianBeam([UP, DOWN], [1, 1j, 0], waist=4.0, focus=FOCUS)
        ball = scattering.mie_sphere(1.0, 0.8, 2 + 1j, lmax=1)
    else:
        beam = FocusedBeam([UP, DOWN], aperture=0.9, filling=1.0, focus=FOCUS)
        ball = scattering.impedance_sphere(1.0, 0.8, 1.0, lmax=1)
    solution = solve(ball, [[0.5, 0, 0]], beam, substrate=substrate)
    downward = np.pi - np.arcsin([0.9, 0.8, 0.9 * 0.8])
    theta, phi, weights = polar_rule([0, np.arcsin(0.9), np.pi / 2, *downward, np.pi], 30, 16)
    u, admittance = unit_vectors(theta, phi), 1.25 / (1 if light else 1.6)
    pattern = abs(solution.far_field(u, total=True)) ** 2
    flux = (pattern.sum(-1) if light else pattern) @ (
        weights * np.where(u[:, 2] < 0, admittance, 1)
    )
    power, intensity = np.ones(2), np.ones(2)
    if light:  # (2π/k)² times the integral of the squared spectrum
        k, sin = np.array([[1.25], [1]]), np.sin(theta)
        spectrum = k**2 * 4 / np.pi * np.exp(-4 * (k * sin) ** 2) * (u[:, 2] > 0)
        intensity = 2 * k[:, 0]
        power = intensity * (((2 * np.pi / k * spectrum) ** 2 * (1 - sin**2 / 2)) @ weights)
    assert_close(solution.cross_sections().absorption * intensity, power - flux, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("layered", [False, True])
def test_derivatives_of_a_focused_beam_on_its_axis(layered):
    def field(aperture, filling, focus):
        beam = FocusedBeam(UP, aperture=aperture, filling=filling, charge=1, focus=focus)
        substrate = Substrate([1.14], top=-1.0, densities=[2]) if layered else None
        points = jnp.array([[0.2, -0.1, 1], [1, 0, 0]])
        return background(1.0, beam, substrate=substrate).field(points, total=True)

    assert_derivatives(field, 0.95, 0.8, FOCUS, second=not layered)


def test_an_aperture_of_1_spoils_only_its_own_derivative():
    def at_focus(aperture, filling):
        beam = FocusedBeam(UP, aperture=aperture, filling=filling)
        return background(1.0, beam).field([0, 0, 0], total=True).real

    def exact(filling):
        return plane_waves(1.0, FocusedBeam(UP, aperture=1, filling=filling))[2].sum().real

    by_aperture, by_filling = jax.jit(jax.jacfwd(at_focus, (0, 1)))(1.0, 0.8)
    assert np.isnan(by_aperture)
    assert_close(by_filling, (exact(0.8 + 1e-5) - exact(0.8 - 1e-5)) / 2e-5, 1e-7)


def test_a_focused_beam_in_single_precision_and_in_metres():
    def force(unit):
        beam = FocusedBeam(UP, [1, 0, 0], aperture=0.9, filling=1.0, focus=unit * FOCUS)
        return solve(scattering.mie_sphere(1 / unit, unit, 1.2, lmax=4), [[0, 0, 0]], beam).forces()

    expected = force(1.0)
    with jax.enable_x64(False):
        assert_close(force(1e-7), expected, 1e-4)


# A film guides a mode, which leaks very little through a thick gap into a prism.
PRISM = Substrate([1.5, 1, 1.6], [2.5, 14])


def on_cover(tilt, aperture, substrate=COVER):
    beam = FocusedBeam([np.sin(tilt), 0, np.cos(tilt)], [0, 1, 0], aperture=aperture)
    return background(1.0, beam, substrate=substrate)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FocusedBeam(UP, [1, 0, 0], aperture=1.2), "divide the numerical aperture"),
        (lambda: FocusedBeam(UP, [1, 0, 0], aperture=0.5, filling=0), "filling is 0"),
        (lambda: FocusedBeam(UP, [1, 0, 0], aperture=0.5, filling=np.nan), "filling is nan"),
        (lambda: FocusedBeam(UP, [0, 0, 0], aperture=0.5), "must be nonzero"),
        (lambda: FocusedBeam(UP, [0, 0, 1], aperture=0.5), "not transverse"),
        (lambda: FocusedBeam(UP, aperture=0.5, charge=41), "the limit is 40"),
        (lambda: on_cover(0.8, 0.9), "from one side"),
        (lambda: on_cover(1.05, 0.2, PRISM), "a sharp resonance"),
        (lambda: on_cover(0.1, 0.9), "reaches the critical angle"),
        (
            lambda: background(1.0, scattering.PlaneWave(UP)).far_field(UP, total=True),
            "finite power",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
