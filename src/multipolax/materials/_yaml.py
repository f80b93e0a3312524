"""The YAML files of the refractiveindex.info database."""

import re

import numpy as np

from multipolax._base.extras import optional_module
from multipolax.materials._curves import Curve, Formula, Table, extinction_table
from multipolax.materials._headings import in_microns


def curves_of_yaml(text: str, unit: str | None) -> tuple[Curve | None, Curve | None, str]:
    """n, k and the reference."""
    yaml = optional_module("yaml", "A YAML file", "materials", package="pyyaml")
    if unit is not None and in_microns(np.ones(()), unit) != 1:
        raise ValueError(f"The database's wavelengths are in µm, but unit is {unit!r}.")
    try:
        document = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"It is not plain YAML: {error}") from None
    if not isinstance(document, dict) or not isinstance(document.get("DATA"), list):
        raise ValueError("It has no list DATA, as the database's files do.")
    curves: dict[str, Curve] = {}
    for number, entry in enumerate(document["DATA"], 1):
        try:
            for part, curve in _curves(entry).items():
                if curves.setdefault(part, curve) is not curve:
                    raise ValueError(f"It gives {part} a second time.")
        except ValueError as error:
            raise ValueError(f"In entry {number} of DATA: {error}") from None
    reference = document.get("REFERENCES")
    return curves.get("n"), curves.get("k"), reference if isinstance(reference, str) else ""


def _curves(entry: object) -> dict[str, Curve]:
    kind = " ".join(_field(entry, "type").split())
    if formula := re.fullmatch(r"formula (\d\d?)", kind):
        ends = _numbers(_field(entry, "wavelength_range"), "wavelength_range", 2)
        return {
            "n": Formula.of(
                int(formula[1]), _numbers(_field(entry, "coefficients"), "coefficients"), ends
            )
        }
    if kind not in ("tabulated n", "tabulated k", "tabulated nk"):
        raise ValueError(f"Its type {kind!r:.40} is no formula, and no table of n, k or nk.")
    parts, lines = kind.split()[1], _field(entry, "data").splitlines()
    rows = [
        _numbers(line, f"row {number}", 1 + len(parts))
        for number, line in enumerate(lines, 1)
        if line.strip()
    ]
    if not rows:
        raise ValueError("Its table has no rows.")
    wavelengths, *columns = np.transpose(rows)
    return {
        part: (Table.through if part == "n" else extinction_table)(wavelengths, values)
        for part, values in zip(parts, columns, strict=True)
    }


def _field(entry: object, name: str) -> str:
    value = entry.get(name) if isinstance(entry, dict) else None
    if not isinstance(value, str | int | float):
        raise ValueError(f"It has no {name}.")
    return str(value)


def _numbers(text: str, name: str, count: int | None = None) -> list[float]:
    try:
        numbers = list(map(float, text.split()))
    except ValueError:
        numbers = []
    if not numbers or len(numbers) != (count or len(numbers)) or not np.isfinite(numbers).all():
        raise ValueError(f"Its {name} must be {count or 'some'} finite numbers, got {text!r:.80}.")
    return numbers
