"""Each example runs at a small size, saves its picture, and finds what it set out to find."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from multipolax import scattering

EXAMPLES = Path(__file__).parents[1] / "examples"


def columns(output):
    """The numbers of the rows that are a label and then numbers only."""
    rows = re.findall(r"^ *\w+((?: +[-+.\dej]+){2,})$", output, re.MULTILINE)
    return np.array([[complex(word) for word in row.split()] for row in rows]).T


def recovers_the_truth(output):
    start, truth, fit, *error_bars = columns(output)
    allowed = 4 * error_bars[0].real if error_bars else 0.02
    return np.all(abs(fit - truth) < allowed) and np.any(abs(start - truth) > allowed)


def finds_every_sphere(output):
    found, hidden = re.search(r"Found (\d+) spheres.*There are (\d+)", output, re.DOTALL).groups()
    truth, fit, error_bars = columns(output).real.reshape(4, 3, -1).swapaxes(0, 1)
    return found == hidden and np.all(abs(fit - truth) < np.minimum(4 * error_bars, 0.1))


def finds_the_antenna(output):
    antenna, found = columns(output)
    return np.all(abs(found - antenna) < 0.01)


def brightens(least_gain, output):
    """And a design that was converged in lmax keeps its merit."""
    start, design = map(float, re.findall(r"(?:at the focus|gets out) ([\d.]+)", output))
    converged = map(float, re.findall(r"Checked at lmax \d+: ([\d.]+)", output))
    return design > least_gain * start and all(abs(each / design - 1) < 0.03 for each in converged)


def holds_every_bead(output):
    start, design = map(float, re.findall(r"restoring force ([-\d.]+)", output))
    return start < 0 < design


def traps_along_every_axis(output):
    x, y, z = map(float, re.findall(r"stiffness along .: ([-\d.]+)", output))
    sensitivities = list(map(float, re.findall(r"sensitivity along .: ([-\d.]+)", output)))
    return min(x, y) > z > 0 and len(sensitivities) == 2 and min(sensitivities) > 0


def bends_the_light(output):
    """From a table whose phase spans two thirds of a turn, as three pillars need."""
    phases = np.array(re.findall(r"^[\d.]+ +[\d.]+ +([-\d.]+)$", output, re.MULTILINE), float)
    start, design = map(float, re.findall(r"transmittance in order .*: (.*)", output))
    return phases.max() > 2 / 3 and design > max(start, 0.5)


def moves_the_pole(output):
    *_, wavelengths, qualities = columns(output).real
    finer = np.array(
        re.search(r"wavelength is ([\d.]+) and the quality (\d+)", output).groups(), float
    )
    is_on_target = np.allclose([wavelengths[1], qualities[1]], [1.55, 2000], 1e-4)
    return is_on_target and qualities[0] < 1000 and np.allclose(finer, [1.55, 2000], [1e-3, 3e-2])


OUTCOMES = {
    "bound_state": moves_the_pole,
    "design_lens": partial(brightens, 1.4),
    "fast_multipole": partial(brightens, 1.2),
    "fit_hologram": recovers_the_truth,
    "fit_nanorod": recovers_the_truth,
    "head_and_torso": recovers_the_truth,
    "inverse_scattering": finds_every_sphere,
    "led_extraction": partial(brightens, 1.4),
    "levitate_beads": holds_every_bead,
    "locate_source": recovers_the_truth,
    "metalens": bends_the_light,
    "metasurface": partial(brightens, 2),
    "optical_trap": traps_along_every_axis,
    "phase_centre": finds_the_antenna,
    "recover_shape": recovers_the_truth,
}
# The first has a model that no lmax cuts, and the second neither fits nor designs.
WITHOUT_A_CHECK = {"locate_source", "optical_trap"}
QUICK = {"inverse_scattering"}
# These run for longer than they compile, so some optimisation pays.
OPTIMISED = {"metalens"}


def run(name, folder, *options):
    command = [sys.executable, EXAMPLES / f"{name}.py", "--output", "picture.png", *options]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    if name in OPTIMISED:
        environment["XLA_FLAGS"] = environment["XLA_FLAGS"].replace("level=0", "level=2")
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", cwd=folder, env=environment
    )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(script.stem, marks=() if script.stem in QUICK else pytest.mark.slow)
        for script in sorted(EXAMPLES.glob("[a-z]*.py"))
    ],
)
def test_example(name, tmp_path):
    result = run(name, tmp_path, "--small")
    assert "=nan" not in result.stderr
    assert result.returncode == 0, result.stderr
    assert OUTCOMES[name](result.stdout), result.stdout
    checked = re.search("Truncation error|(Checked at|At|power beyond) lmax", result.stdout)
    assert checked or name in WITHOUT_A_CHECK
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_hologram_from_a_microscope(tmp_path):
    """A 16-bit colour TIFF under uneven light, with its background as an 8-bit PNG."""
    k, truth = 2 * np.pi * 1.33 / 0.658, np.array([4.1, 6.3, 11.0, 0.55, 1.6])
    pixels = np.stack(np.meshgrid(0.15 * np.arange(60), 0.15 * np.arange(76), [0.0]), -1)[:, :, 0]
    sphere = scattering.mie_sphere(k, truth[3], truth[4] / 1.33, lmax=14)
    light = scattering.PlaneWave([0, 0, 1], [1, 0, 0])
    field = scattering.solve(sphere, [truth[:3] * [1, 1, -1]], light).field(pixels, total=True)
    lamp = np.round(120 + 10 * pixels[..., 0])
    image = 60 * lamp * np.sum(abs(field[..., :2]) ** 2, -1)
    tifffile.imwrite(tmp_path / "sphere.tif", np.dstack([image] * 3).astype(np.uint16))
    Image.fromarray(lamp.astype(np.uint8)).save(tmp_path / "empty.png")

    result = run(
        "fit_hologram", tmp_path, "--background", "empty.png", "sphere.tif", "--pixel-size=0.15"
    )
    assert result.returncode == 0, result.stderr
    np.testing.assert_allclose(columns(result.stdout)[1, :5], truth, rtol=2e-3)

    (tmp_path / "notes.png").write_text("no image")
    for options, cause in (
        (["notes.png"], "not a TIFF"),
        (["sphere.tif"], "--pixel-size is needed"),
    ):
        assert cause in run("fit_hologram", tmp_path, *options).stderr
