"""Random scenes for the differential sweep, other words for each, and all that can be observed.

Everything in a scene is traced, so one program serves all scenes of a case. Round and degenerate
values are drawn on purpose: waves on thresholds, grazing in a film or along the axis, particles
that touch or stand in a tower, layers of no thickness, and metals that guide backward waves.
Half of the scenes on a substrate have particles and sources inside it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import multipolax as mx
from multipolax import scattering
from support import random_complex

LMAX, MOST_ORDER = 2, 4
# A failing scene is reported as it was drawn: shrinking it would take hundreds of solves.
sweep = settings(max_examples=16, phases=[Phase.generate])


class Case(NamedTuple):
    """One combination in the manual's table."""

    physics: str
    surroundings: str  # "free", "substrate", "lattice", or "both"
    source: str = "plane"

    @property
    def light(self):
        return self.physics == "light"

    @property
    def layered(self):
        return self.surroundings in ("substrate", "both")

    @property
    def periodic(self):
        return self.surroundings in ("lattice", "both")

    @property
    def is_beam(self):
        return self.source in ("beam", "focused")

    @property
    def is_emitter(self):
        return self.source in ("point", "multipole", "piston", "vibration")

    def __str__(self):
        return "-".join(self)


class Scene(NamedTuple):
    """A sphere, and a tilted particle with an axis, with two films and a spare one."""

    k: float
    radii: np.ndarray
    index: complex
    positions: np.ndarray
    indices: np.ndarray
    densities: np.ndarray
    thicknesses: np.ndarray
    top: float
    cell: np.ndarray
    direction: np.ndarray
    amplitude: np.ndarray  # less its part along the direction, the polarization
    source: np.ndarray  # the place of a point source, or a focus
    waist: float
    points: np.ndarray
    directions: np.ndarray


class Frame(NamedTuple):
    unit: float = 1.0
    shift: np.ndarray = np.zeros(3)
    turn: np.ndarray = np.eye(3)
    order: np.ndarray = np.arange(2)


def between(low, high, *round_values):
    drawn = st.integers(0, 997).map(lambda n: low + (high - low) * n / 997)
    return st.sampled_from(round_values) | drawn if round_values else drawn


def one_of(*values):
    return st.sampled_from(values)


@st.composite
def scenes(draw, case, lossless=False, smooth=False, downward=False):
    """A `smooth` scene has derivatives: nothing touches, and no half-space is on a threshold."""
    room = 0.05 * smooth
    radii = np.array([draw(between(0.3, 0.6, 0.5)) for _ in range(2)])
    gap, lift = room + draw(between(0, 0.6, 0.0)), room + draw(between(0, 0.4, 0.0, 0.0))
    towards = np.array(draw(one_of((0, 0, 1), (1, 0, 0), (0.6, 0.8, 0), (0.48, -0.64, 0.6))))
    positions = np.outer([0, radii.sum() + gap], towards) + np.array([0, 0, radii.max() + lift])

    clear = [1.0, 1.2, 1.5, 2.0, 0.6, 0.8]
    lossy = [0.05 + 4j, 0.19 + 2.31j, 0.1 + 0.7j, 3.5 + 0.1j] if case.light else [1.3 + 0.1j]
    films = [draw(one_of(*clear, *([] if lossless else lossy))) for _ in range(3)]
    last = draw(one_of(1.45, 0.7)) if smooth else draw(one_of(1.0, 1.5, 2.0, 0.6))
    slant = [(0, 0), (0.6, 0), (0, 0.8), (0.48, 0.36)] + [(1 - 1e-7, 0)] * (not smooth)
    lateral = np.array((0, 0) if case.is_beam else draw(one_of(*slant)), float)
    upward = case.source in ("plane", "sum", "beam", "focused") and not downward
    upward = upward and draw(st.booleans())
    if not (lossless or upward) and draw(st.booleans()):
        last = draw(one_of(*lossy))
    if smooth and upward:  # then the film, and not the host, may be at its critical angle
        films[0] = last * np.hypot(*lateral) or films[0]
    direction = np.append(lateral, (1 if upward else -1) * np.sqrt(1 - lateral @ lateral))
    thicknesses = np.array([room + draw(between(0, 1.5, 0.0, 0.02, 0.1, 1.0)) for _ in range(2)])

    periods = [np.pi, 4.1] if smooth else [np.pi, 2 * np.pi, 5 * np.pi / 4, 4.1]
    shear = draw(one_of(0.0, 0.0, 0.5, 1.0))
    far = draw(one_of(3.0, 40.0))
    points = [[0.2, -0.1, 4.0], [0, 0, -0.3 * thicknesses[0] - 0.01], [far, 1.5, -4.0], [far, 0, 5]]
    scene = Scene(
        k=1.0,
        radii=radii,
        index=complex(draw(one_of(1.5, 2.0, 3.5, *([] if lossless else [1.5 + 0.5j, 0.2 + 2j])))),
        positions=positions,
        indices=np.array([*films, last], complex),
        densities=np.array([draw(one_of(1.0, 2.0, 0.5)) for _ in range(4)], complex),
        thicknesses=np.append(thicknesses, 0),
        top=0.0,
        cell=draw(one_of(*periods)) * np.array([[1, 0], [shear, 1]]),
        direction=direction,
        amplitude=np.array(draw(one_of((1, 0, 0.5), (0, 1, 0.5), (1, 1j, 0.5))), complex),
        source=np.array(draw(one_of((0, 0, 4.5), (-2.0, 0.5, 0.45), (-1.5, -1.0, 2.0)))),
        waist=draw(between(2, 12, 3.0)),
        points=np.array(points),
        directions=np.array([[0, 0, 1], [0.6, 0, 0.8], [0, 1, 0], [0, -0.6, 0.8]]),
    )
    return draw(buried(case, scene, smooth)) if case.layered and draw(st.booleans()) else scene


@st.composite
def buried(draw, case, scene, smooth):
    """The sphere goes into the second film, and the other particle and the source anywhere."""
    room, (sphere, other), first = 0.05 * smooth, scene.radii, scene.thicknesses[0]
    over, under, gap = (room + draw(between(0, 0.4, 0.0)) for _ in range(3))
    second = over + 2 * scene.radii.max() + under
    middle, floor = -first - over - scene.radii.max(), -first - second
    places = [(0, 0, other + gap), (sphere + other + gap, 0, middle)]
    heights = [0.45, middle]
    if scene.indices[-1].imag == 0:
        places.append((draw(one_of(0.0, 1.0)), 0, floor - other - gap))
        heights.append(floor - 0.3)
    # On a lattice, an order that grazes in the particles' film leaves no derivative.
    index = draw(one_of(1.2, 1.7) if smooth and case.periodic else one_of(1.0, 1.5, 2.0, 0.6, 0.8))
    return scene._replace(
        positions=np.array([(0, 0, middle), draw(one_of(*places))]),
        indices=np.where(np.arange(4) == 1, index, scene.indices),
        thicknesses=np.array([first, second, 0]),
        source=np.array([-2.0, 0.5, draw(one_of(*heights))]),
    )


def around(case, scene, heights, of_layers):
    """A property of the layer at each height, which is 1 in the top medium."""
    if not case.layered:
        return np.ones(np.shape(heights))
    interfaces = scene.top - jnp.cumsum(jnp.append(0, scene.thicknesses))
    return jnp.append(1, of_layers)[(heights[..., None] < interfaces).sum(-1)]


def other_words(case, scene, rng):
    """The same scene twice more, by name: each as a scene and a frame."""
    angles = rng.uniform(-3, 3, 3) * (np.array([0, 0, 1]) if case.surroundings != "free" else 1)
    turn = Rotation.from_rotvec(angles * (case.source != "coefficients")).as_matrix()
    (first, second, _), share = scene.thicknesses, rng.choice([0.5, 0.3])
    split = scene._replace(
        indices=scene.indices[[0, 0, 1, 3]],
        densities=scene.densities[[0, 0, 1, 3]],
        thicknesses=np.array([share * first, (1 - share) * first, second]),
    )
    heights = scene.positions[:, 2]
    lift = (heights - scene.radii).min(where=heights > 0, initial=0.4)
    raised = scene._replace(
        indices=np.append(1, scene.indices[[0, 1, 3]]),
        densities=np.append(1, scene.densities[[0, 1, 3]]),
        thicknesses=np.array([lift, first, second]),
        top=lift,
    )
    moved = Frame(shift=rng.uniform(-3, 3, 3), turn=turn)
    relabelled = Frame(unit=10.0 ** rng.integers(-9, 4), order=np.array([1, 0]))
    return {
        "a shift, a turn and a film split in two": (split, moved),
        "other units, another order and a layer of the host": (raised, relabelled),
    }


def with_axis(light):
    """A T-matrix that depends on |m|. Each wave only gains a phase, so it is lossless."""
    l, m = mx.modes(LMAX, int(light))
    phases = 0.3 * 0.05 ** (l - light) * (1 + abs(m)) * (np.array([[-0.4], [1]]) if light else 1)
    diagonal = (np.exp(2j * phases) - 1) / 2
    return np.diag(diagonal.ravel()).reshape(diagonal.shape * 2)


def polarization(scene):
    direction = scene.direction / jnp.linalg.norm(scene.direction)
    return scene.amplitude - direction * (direction @ scene.amplitude)


def placed(points, frame):
    return (points @ frame.turn.T + frame.shift) * frame.unit


def wavevector(case, scene, direction):
    """One that points down is in the half-space, if there is one."""
    return (
        scene.k
        * direction
        * jnp.where(case.layered & (direction[..., 2:] < 0), scene.indices[-1], 1)
    )


def incident(case, scene, frame):
    """The wave, and the factor that it gains from the frame."""
    direction = frame.turn @ scene.direction / jnp.linalg.norm(scene.direction)
    e = frame.turn @ polarization(scene) if case.light else None
    source = placed(scene.source, frame)
    phase = jnp.exp(-1j * wavevector(case, scene, -direction) @ frame.shift)
    if case.source == "plane":
        return scattering.PlaneWave(direction, e), phase
    if case.source == "beam":
        return scattering.GaussianBeam(
            direction, e, waist=scene.waist * frame.unit, focus=source
        ), 1
    if case.source == "point":
        wave = scattering.PointSource(source)
        return scattering.Dipole(source, frame.turn @ scene.amplitude) if case.light else wave, (
            1 / frame.unit
        )
    if case.source == "focused":  # Its power is fixed, so its field goes as k.
        pupil = {"aperture": 1.9 / scene.waist, "filling": scene.waist / 4}
        return scattering.FocusedBeam(direction, e, **pupil, focus=source), 1 / frame.unit
    if case.source == "multipole":
        rotate, shape = (mx.maxwell.rotate, (2, 15)) if case.light else (mx.rotate, (16,))
        coeffs = rotate(scene.amplitude[2] * random_complex(*shape), frame.turn)
        return scattering.Multipole(source, coeffs), 1
    if case.source == "piston":  # In layers it may lie 0.05 from an interface.
        radius = scene.waist / (500 if case.layered else 50) * frame.unit
        return scattering.Piston(source, direction, radius), 1
    if case.source == "vibration":  # of the sphere
        velocities = mx.rotate(scene.amplitude[2] * random_complex(4), frame.turn)
        return scattering.Vibration((frame.order == 0)[:, None] * velocities), 1
    if case.source == "sum":  # with its opposite, which comes from the other side
        both = jnp.stack([direction, -direction])
        phases = jnp.exp(1j * wavevector(case, scene, -both) @ frame.shift)
        return scattering.Superposition(
            scattering.PlaneWave(both, e), phases * np.array([1, 2j])
        ), 1
    shape = (2, 2, LMAX * (LMAX + 2)) if case.light else (2, (LMAX + 1) ** 2)
    return jnp.asarray(random_complex(*shape))[frame.order], 1


def solved(case, scene, frame=Frame(), supercell=False, solve=scattering.solve, **options):  # noqa: B008
    k = scene.k / frame.unit * around(case, scene, scene.positions[:, 2], scene.indices)
    radii = scene.radii * frame.unit
    if case.light:
        sphere = scattering.mie_sphere(k[0], radii[0], scene.index, lmax=LMAX)
    elif case.source == "vibration":
        sphere = scattering.hard_sphere(k[0], radii[0], lmax=LMAX)
    elif case.source == "piston":
        sphere = scattering.impedance_sphere(k[0], radii[0], -1j * scene.index, lmax=LMAX)
    else:
        sphere = scattering.fluid_sphere(k[0], radii[0], 1.7, 1 / scene.index, lmax=LMAX)
    tilt = frame.turn @ Rotation.from_euler("zy", [0.3, 1.0]).as_matrix()
    tilted = scattering.TMatrix(with_axis(case.light), k[1], radii[1]).rotate(tilt)
    order = jnp.tile(frame.order, 1 + supercell)
    particles = scattering.TMatrix.stack([sphere, tilted])[order]
    positions = placed(scene.positions, frame)[order]
    if case.periodic:
        vectors = frame.unit * scene.cell @ frame.turn[:2, :2].T
        if supercell:
            positions = positions.at[2:, :2].add(vectors[0])
        positions = scattering.Lattice(vectors * np.array([[1 + supercell], [1]]), positions)
    if case.layered:
        options["substrate"] = scattering.Substrate(
            scene.indices,
            scene.thicknesses * frame.unit,
            top=(scene.top + frame.shift[2]) * frame.unit,
            densities=None if case.light else scene.densities,
        )
    return solve(particles, positions, incident(case, scene, frame)[0], **options)


@partial(jax.jit, static_argnums=0)
def observed(case, scene, frame):
    """The observables of the case, by name, as they would be in the frame at rest.

    Mainly the total fields depend on the kind of source, so much is left to plane waves.
    """
    solution, (unit, shift, turn, order) = solved(case, scene, frame), frame
    factor, points = incident(case, scene, frame)[1], placed(scene.points, frame)

    def at_rest(field):
        return (field @ turn if field.ndim == 2 else field) / factor

    # A force or a torque may vanish by symmetry, so each is listed with the size of the waves.
    size = (abs(solution.coefficients) ** 2).sum() * unit**2
    results = {"size": size / abs(factor * unit) ** 2}
    if case.is_emitter or (case.source == "plane" and not case.layered):
        results["field"] = at_rest(solution.field(points, total=True))
    absorbed = jnp.append(solution.absorbed_power()[order], size)
    results["absorbed powers"] = absorbed / abs(factor * unit) ** 2
    if case.is_emitter:
        results["emitted power"] = solution.emitted_power()
    if case.source in ("plane", "focused", "vibration"):
        moments = jnp.stack([solution.forces(), solution.torques() / unit]) @ turn
        results["forces and torques"] = (
            jnp.append(moments[:, order], size) / abs(factor * unit) ** 2
        )
    if case.source == "plane" and case.layered:
        second_field = solution.magnetic_field if case.light else solution.velocity
        results["second field"] = at_rest(second_field(points, total=True))
    if case.periodic:
        orders = solution.diffraction(MOST_ORDER)
        results["powers"] = jnp.stack([orders.reflectance, orders.transmittance])
        return results, orders.reflected[len(orders.orders) // 2]
    directions = scene.directions @ turn.T
    delays = jnp.exp(1j * wavevector(case, scene, directions) @ shift)
    results["far field"] = at_rest((solution.far_field(directions).T * delays).T) / unit
    if case.is_emitter or case.is_beam:
        total = solution.far_field(directions, total=True)
        results["total far field"] = at_rest((total.T * delays).T) / unit
    if case.source == "plane":
        results["cross sections"] = jnp.stack(solution.cross_sections()) / unit**2
    return results, None


def bare_amplitudes(case, scene):
    """Of the waves that the bare layers reflect and transmit, by Airy's sums; s waves for light."""
    indices = np.append(1, scene.indices) if case.layered else np.ones(2)
    w = np.sqrt(indices**2 - scene.direction[:2] @ scene.direction[:2] + 0j)
    y = w if case.light or not case.layered else w / np.append(1, scene.densities)
    reflected, transmitted = 0, 1
    for below in range(len(w) - 1, 0, -1):
        depth = scene.thicknesses[below - 1] if below < len(w) - 1 else 0
        fresnel = (y[below - 1] - y[below]) / (y[below - 1] + y[below])
        crossing = np.exp(1j * w[below] * depth)
        echoes = 1 + fresnel * reflected * crossing**2
        reflected = (fresnel + reflected * crossing**2) / echoes
        transmitted *= (1 + fresnel) * crossing / echoes
    return reflected, transmitted * np.exp(-1j * w[-1] * scene.thicknesses.sum() * case.layered)
