"""Each example runs at a small size, saves its picture, and finds what it set out to find."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def columns(output):
    """The numbers of the rows that are a label and then numbers only."""
    rows = re.findall(r"^ *\w+((?: +[-+.\dej]+){2,})$", output, re.MULTILINE)
    return np.array([[complex(word) for word in row.split()] for row in rows]).T


def recovers_the_truth(output):
    start, truth, fit, *error_bars = columns(output)
    allowed = 4 * error_bars[0].real if error_bars else 0.02
    return np.all(abs(fit - truth) < allowed) and np.any(abs(start - truth) > allowed)


def finds_the_antenna(output):
    antenna, found = columns(output)
    return np.all(abs(found - antenna) < 0.01)


def converges(output):
    errors = columns(output).real
    return np.all(errors[:2, -1] < 1e-3) and np.all(errors[:, -1] < errors[:, 0])


def brightens_the_focus(output):
    start, design = map(float, re.findall(r"at the focus ([\d.]+)", output))
    return design > 1.05 * start


OUTCOMES = {
    "design_lens": brightens_the_focus,
    "fast_multipole": converges,
    "fit_hologram": recovers_the_truth,
    "inverse_scattering": recovers_the_truth,
    "locate_source": recovers_the_truth,
    "metasurface": brightens_the_focus,
    "phase_centre": finds_the_antenna,
}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("[a-z]*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path):
    picture = tmp_path / "picture.png"
    command = [sys.executable, script, "--small", "--output", picture]
    options = {"cwd": tmp_path, "env": os.environ | {"XDG_CACHE_HOME": str(tmp_path)}}
    result = subprocess.run(command, capture_output=True, encoding="utf-8", **options)
    assert "=nan" not in result.stderr
    assert result.returncode == 0, result.stderr
    assert OUTCOMES[script.stem](result.stdout), result.stdout
    assert picture.read_bytes().startswith(b"\x89PNG")
