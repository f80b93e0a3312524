"""tmat.h5 files: every spelling of one particle, exchange with treams, and damaged files."""

import sys
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import treams
import treams.io
from scipy.constants import c
from scipy.spatial.transform import Rotation

import multipolax as mx
from multipolax import scattering
from multipolax.io import read_tmat, write_tmat
from multipolax.scattering import TMatrix
from support import assert_close, random_complex

WAVELENGTHS, HOST = np.array([500.0, 640.0]), 1.33  # nm
MATRIX = random_complex(2, 2, 8, 2, 8)
LABELS = [(l, m, name) for l, m in zip(*mx.modes(2, 1), strict=True) for name in ("N", "M")]


def put(file, name, value, unit=None):
    file.pop(name, None)
    file[name] = value
    if unit is not None:
        file[name].attrs["unit"] = unit


def put_modes(file, labels, waves):
    """Store MATRIX for these labels; `waves` gives each name's shares of M and N."""
    basis = np.zeros((len(labels), 2, 8))
    for row, (l, m, name) in zip(basis, labels, strict=True):
        row[:, mx.mode_index(l, m) - 1] = waves[name][1:]
    put(file, "tmatrix", np.einsum("api,fpiqj,bqj->fab", basis, MATRIX, basis))
    l, m, names = zip(*labels, strict=True)
    put(file, "modes/l", l)
    put(file, "modes/m", m)
    put(file, "modes/polarization", [waves[name][0] for name in names])


@pytest.fixture
def path(tmp_path):
    """A file written from the format's description, without the package."""
    with h5py.File(tmp_path / "particle.tmat.h5", "w") as file:
        put_modes(file, LABELS, {"M": ("magnetic", 1, 0), "N": ("electric", 0, 1)})
        put(file, "vacuum_wavelength", WAVELENGTHS, "nm")
        file["embedding/relative_permittivity"] = HOST**2
        geometry = file.create_group("scatterer/geometry")
        geometry.attrs.update(shape="spheroid", unit="um")
        geometry["radiusxy"], geometry["radiusz"] = 0.02, 0.04
    return tmp_path / "particle.tmat.h5"


def assert_is_the_particle(path):
    particle = read_tmat(path, length_unit="nm")
    assert_close(particle.matrix, MATRIX)
    assert_close(particle.k, 2 * np.pi * HOST / WAVELENGTHS)
    assert_close(particle.radius, [40, 40])


@pytest.mark.parametrize(
    ("name", "values", "unit"),
    [
        ("vacuum_wavelength", WAVELENGTHS * 1e-9, np.bytes_("m")),
        ("vacuum_wavenumber", 1e7 / WAVELENGTHS, "cm^{-1}"),
        ("angular_vacuum_wavenumber", 2e3 * np.pi / WAVELENGTHS, ["µm^{-1}"]),
        ("frequency", c / WAVELENGTHS / 1e3, "THz"),
        ("angular_frequency", 2e-6 * np.pi * c / WAVELENGTHS, "fs^{-1}"),
    ],
)
def test_every_form_of_the_frequency(path, name, values, unit):
    with h5py.File(path, "r+") as file:
        del file["vacuum_wavelength"]
        put(file, name, values, unit)
    assert_is_the_particle(path)


def test_helicity_in_any_order_with_float_labels_and_a_host_index(path):
    half = np.sqrt(0.5)
    with h5py.File(path, "r+") as file:
        shuffled = [LABELS[i] for i in np.random.default_rng(0).permutation(16)]
        put_modes(file, shuffled, {"M": ("positive", half, half), "N": ("negative", -half, half)})
        put(file, "modes/l", file["modes/l"][()].astype(float))
        del file["embedding"]
        file["embedding/refractive_index"] = HOST
    assert_is_the_particle(path)


@pytest.mark.parametrize("host", [HOST, HOST + 0.02j])
@pytest.mark.parametrize("which", [0, slice(None)])
def test_round_trip_into_another_unit(path, host, which):
    particle = TMatrix(MATRIX, 2 * np.pi * host / WAVELENGTHS, 40.0)[which]
    write_tmat(path, particle, length_unit="nm", host_index=host)
    back = read_tmat(path, length_unit="um")
    np.testing.assert_array_equal(back.matrix, particle.matrix)
    assert_close(back.k, particle.k * 1e3)
    assert_close(back.radius, particle.radius / 1e3)


def test_treams_reads_what_we_write(path):
    write_tmat(path, read_tmat(path, length_unit="nm"), length_unit="nm", host_index=HOST)
    wave = random_complex(2, 8)
    for theirs, matrix, length in zip(treams.io.load_hdf5(path), MATRIX, WAVELENGTHS, strict=True):
        assert theirs.basis == treams.SphericalWaveBasis.default(2)
        assert_close(theirs.ks[0], 2 * np.pi * HOST / length)
        scattered = np.asarray(theirs) @ mx.conventions.to_treams(wave)
        assert_close(mx.conventions.from_treams(scattered), np.tensordot(matrix, wave, 2))


@pytest.mark.parametrize("poltype", ["helicity", "parity"])
def test_we_read_what_treams_writes(path, poltype):
    sphere = treams.TMatrix.sphere(2, 0.01, 80, [4 + 1j, HOST**2], poltype=poltype)
    with h5py.File(path, "w") as file:
        treams.io.save_hdf5(file, [sphere], lunit="nm")
    ours = mx.scattering.mie_sphere(0.01 * HOST, 80, np.sqrt(4 + 1j) / HOST, lmax=2)
    theirs = read_tmat(path, length_unit="nm", radius=80)[0]
    assert_close(theirs.matrix, ours.matrix)
    assert_close(theirs.k, ours.k)


def declare_huge(file):
    del file["tmatrix"]
    file.create_dataset("tmatrix", (10**6, 4000, 4000), complex, chunks=(1, 8, 8))


DAMAGE = [
    (lambda f: f["vacuum_wavelength"].attrs.pop("unit"), "unit"),
    (lambda f: put(f, "vacuum_wavelength", WAVELENGTHS, "furlong"), "SI unit"),
    (lambda f: put(f, "vacuum_wavelength", [1, 2, 3], "nm"), "vacuum_wavelength"),
    (lambda f: put(f, "frequency", [1, 2], "Hz"), "disagree"),
    (lambda f: f.pop("vacuum_wavelength"), "no frequency"),
    (lambda f: f.pop("tmatrix"), "missing"),
    (lambda f: f.pop("scatterer"), "radius="),
    (lambda f: put(f, "tmatrix", np.full((2, 16, 16), np.nan)), "NaN"),
    (lambda f: put(f, "modes/l", [1] * 6), "6 l"),
    (lambda f: put(f, "modes/m", [0] * 16), "duplicate"),
    (lambda f: put(f, "modes/l", [10**6] * 16), "limit"),
    (lambda f: put(f, "modes/positions", np.eye(3)), "several expansion centres"),
    (lambda f: put(f, "embedding/chirality", 0.1), "chiral"),
    (lambda f: put(f, "tmatrix", f["tmatrix"][()].T), "frequency last"),
    (declare_huge, "too large"),
]


@pytest.mark.parametrize(("damage", "cause"), DAMAGE, ids=[cause for _, cause in DAMAGE])
def test_a_bad_file_is_refused_with_its_cause(path, damage, cause):
    with h5py.File(path, "r+") as file:
        damage(file)
    with pytest.raises(ValueError, match=f"h5: .*{cause}"):
        read_tmat(path, length_unit="nm")


def test_a_truncated_file(path):
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="truncated"):
        read_tmat(path, length_unit="nm")


def test_a_failed_write_leaves_the_file_whole(path):
    particle = read_tmat(path, length_unit="nm")
    with pytest.raises(TypeError):
        write_tmat(path, particle, length_unit="nm", name=object())
    assert_is_the_particle(path)
    assert list(path.parent.iterdir()) == [path]


def test_missing_h5py_names_the_extra(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="`io` extra"):
        read_tmat(path, length_unit="nm")


def test_files_of_the_first_release_open_whole():
    """Version 0.1.0 wrote these two, from the particles below."""
    data, host = Path(__file__).parents[1] / "data", 1.33 + 0.01j
    written = {
        "sphere": mx.scattering.mie_sphere(host * np.array([0.01, 0.02]), 50.0, 1.5, lmax=1),
        "dense": TMatrix(np.arange(72).reshape(2, 2, 3, 2, 3) * (1 + 2j), [0.01, 0.02], [30, 40]),
    }
    for name, particle in written.items():
        back = read_tmat(data / f"{name}-0.1.0.tmat.h5", length_unit="nm")
        for field in ("matrix", "k", "radius"):
            assert_close(getattr(back, field), getattr(particle, field))


def test_a_shape_has_its_own_sizes_only(path):
    """The rule of the format's validator."""
    for radius, shape, sizes in ((50, "sphere", "radius"), ([5, 6], None, "circumscribing_radius")):
        spheres = mx.scattering.mie_sphere([0.01, 0.02], radius, 1.5, lmax=1)
        write_tmat(path, spheres, length_unit="nm")
        with h5py.File(path) as file:
            geometry = file["scatterer/geometry"]
            assert (geometry.attrs.get("shape"), list(geometry)) == (shape, [sizes])
            assert f"multipolax={mx.__version__}" in file["computation"].attrs["software"]
        assert_close(read_tmat(path, length_unit="nm").radius, spheres.radius)


@pytest.mark.parametrize(
    ("index", "permeability"), [(2, 1.5), (-1.5, None), (-1.5 + 0.1j, -2 + 0.1j), (2j, None)]
)
def test_magnetic_negative_and_metal_hosts(path, index, permeability):
    particle = TMatrix(MATRIX, 2 * np.pi * index / WAVELENGTHS, 40.0)
    write_tmat(path, particle, length_unit="nm", host_index=index, host_permeability=permeability)
    assert_close(read_tmat(path, length_unit="nm").k, particle.k)
    with h5py.File(path) as file:
        epsilon, mu = (file[f"embedding/relative_perm{x}"][()] for x in ("ittivity", "eability"))
    assert_close([epsilon * mu, mu], [index**2, permeability or (-1 if index.real < 0 else 1)])


def test_a_host_that_would_read_back_wrong_is_refused(path):
    particle = TMatrix(MATRIX[0], -0.01, 40.0)
    with pytest.raises(ValueError, match="negative host_permeability"):
        write_tmat(path, particle, length_unit="nm", host_index=-1, host_permeability=1)


@pytest.mark.parametrize("name", ["permittivity", "permeability"])
@pytest.mark.parametrize("imaginary", [-0.0, -1e-17])
def test_a_lossless_negative_material_is_passive(path, name, imaginary):
    with h5py.File(path, "r+") as file:
        put(file, "embedding/relative_permittivity", 1.0)
        put(file, f"embedding/relative_{name}", complex(-4, imaginary))
    assert_close(read_tmat(path, length_unit="nm").k, 4j * np.pi / WAVELENGTHS)


@pytest.mark.parametrize("name", ["modes/positions", "scatterer/geometry/expansion_center"])
def test_a_centre_off_the_body_widens_the_radius(path, name):
    with h5py.File(path, "r+") as file:
        put(file, name, [[0, 0.03, 0]], "um")
    assert_close(read_tmat(path, length_unit="nm").radius, [70, 70])


@pytest.mark.parametrize("unit", ["m", "am"])
def test_a_slip_of_units_warns(path, unit):
    with h5py.File(path, "r+") as file:
        file["vacuum_wavelength"].attrs["unit"] = unit
    with pytest.warns(UserWarning, match="Check the units"):
        read_tmat(path, length_unit="nm")


def scatterer_in(path):
    with h5py.File(path) as file:
        found = {"shape": file["scatterer/geometry"].attrs.get("shape")}
        for group in file["scatterer"].values():
            found |= {name: dataset[()] for name, dataset in group.items()}
    return found


def assert_same_scatterer(found, expected):
    assert found.keys() == expected.keys()
    assert found["shape"] == expected["shape"]
    for name in expected.keys() - {"shape"}:
        np.testing.assert_allclose(found[name], expected[name], 1e-12, 1e-12, err_msg=name)


def turned_rod():
    rod = scattering.dielectric_body(0.01, scattering.Spheroid(20.0, 45.0), 1.5 + 0j, lmax=1)
    return rod.rotate(Rotation.from_euler("ZY", [0.3, 1.1]))


@pytest.mark.parametrize(
    ("particle", "expected"),
    [
        (
            lambda: scattering.layered_sphere(
                np.array([0.01, 0.02]), [30.0, 40.0], [0.1 + 2j, 1.5], lmax=1
            ),
            {
                "shape": "sphere",
                "radius": [30, 40],
                "relative_permittivity": [[(0.2 + 4j) ** 2, 9]] * 2,
                "relative_permeability": np.ones((2, 2)),
            },
        ),
        (
            lambda: scattering.mie_sphere(0.01, 30.0, 1.5, lmax=1, permeability=2.0, chirality=0.1),
            {
                "shape": "sphere",
                "radius": 30,
                "relative_permittivity": 4.5,
                "relative_permeability": 2,
                "chirality": 0.2,
            },
        ),
        (
            lambda: scattering.conducting_sphere(0.01, 30.0, lmax=1),
            {"shape": "sphere", "radius": 30},
        ),
        (
            turned_rod,
            {
                "shape": "spheroid",
                "radiusxy": 20,
                "radiusz": 45,
                "euler_angles": [0.3, 1.1, 0],
                "relative_permittivity": 9,
                "relative_permeability": 1,
            },
        ),
    ],
)
def test_shape_shells_and_material_last_through_reading_and_writing(particle, expected, tmp_path):
    path, particle = tmp_path / "particle.h5", particle()
    for _ in range(2):
        mx.io.write_tmat(path, particle, length_unit="nm", host_index=2.0)
        assert_same_scatterer(scatterer_in(path), expected)
        particle = mx.io.read_tmat(path, length_unit="nm")


@pytest.mark.parametrize(
    "material",
    [
        {"relative_permittivity": (0.1 + 4j) ** 2},
        {"refractive_index": 0.1 + 4j},
        {"refractive_index": 0.1 + 4j, "relative_impedance": 1 / (0.1 + 4j)},
        {},
    ],
)
@pytest.mark.parametrize("permeability", [1, 1.2])
def test_gold_in_water_stays_gold_in_water(path, material, permeability):
    with h5py.File(path, "r+") as file:
        file["embedding/relative_permeability"] = permeability
        for name, value in material.items():
            file[f"scatterer/material/{name}"] = value
    for _ in range(2):
        particle = jax.jit(lambda given: given)(read_tmat(path, length_unit="nm"))
        write_tmat(path, particle, length_unit="nm")
    with h5py.File(path) as file:
        assert_close(2 * np.pi / file["angular_vacuum_wavenumber"][()], WAVELENGTHS)
        assert_close(file["embedding/relative_permittivity"][()], [HOST**2] * 2)
        assert_close(file["embedding/relative_permeability"][()], [permeability] * 2)
        assert ("scatterer/material" in file) == bool(material)
        if material:
            assert_close(
                file["scatterer/material/relative_permittivity"][()], [(0.1 + 4j) ** 2] * 2
            )
            assert_close(file["scatterer/material/relative_permeability"][()], [1, 1])


@pytest.mark.slow
def test_a_shape_that_we_cannot_compute_lasts_too_and_has_no_inner_field(tmp_path):
    path = tmp_path / "brick.h5"
    sizes = {"lengthx": 10.0, "lengthy": 20.0, "lengthz": 30.0, "euler_angles": [0.3, 1.1, -2.0]}
    mx.io.write_tmat(path, scattering.mie_sphere(0.01, 30.0, 1.5, lmax=1), length_unit="nm")
    wave, read = scattering.PlaneWave([0, 0, 1], [1, 0, 0]), mx.io.read_tmat(path, length_unit="nm")
    assert np.isnan(scattering.solve(read, [[0, 0, 0]], wave).field([0, 0, 1], total=True)).all()
    with h5py.File(path, "r+") as file:
        del file["scatterer/geometry/radius"]
        file["scatterer/geometry"].update(sizes)
        file["scatterer/geometry"].attrs["shape"] = "rectangular_cuboid"
    before = scatterer_in(path)
    mx.io.write_tmat(path, mx.io.read_tmat(path, length_unit="nm"), length_unit="nm")
    assert_same_scatterer(scatterer_in(path), before)
