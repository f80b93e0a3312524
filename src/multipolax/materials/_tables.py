"""Tables of an index or a permittivity, as instruments, websites and spreadsheets save them."""

import numpy as np

from multipolax.materials import _sopra
from multipolax.materials._columns import SUGGESTION, headings_of, is_heading
from multipolax.materials._curves import NEGATIVE_LOSS, Curve, Table, without_negative_rounding
from multipolax.materials._headings import ABSCISSAE, Heading, in_microns, kind_of_unit
from multipolax.materials._rows import blocks_of, lines_of

# The quantities that a block may hold beside its wavelengths.
_CONTENTS = {"n"}, {"k"}, {"n", "k"}, {"ε₁", "ε₂"}


def curves_of_table(
    text: str, unit: str | None, given: list[str | None] | None
) -> tuple[Curve | None, Curve | None]:
    """n and k. Each may have a block of its own, under its own heading."""
    blocks, separator = blocks_of(_sopra.as_a_table(lines_of(text)), is_heading)
    curves = dict[str, Curve]()
    for block in blocks:
        lines, (number, headings) = (
            block.lines,
            headings_of(block, separator, block is blocks[0], given),
        )
        places = _wanted_columns(number, headings)
        columns = dict(zip(places, block.numbers(list(places.values())), strict=True))
        abscissa = headings[next(iter(places.values()))]
        wavelengths = in_microns(columns.pop(str(abscissa.quantity)), _unit(number, abscissa, unit))
        _require(
            lines,
            (wavelengths > 0) & np.isfinite(wavelengths),
            f"its {abscissa.quantity} must be positive.",
        )
        for name, values in _index(lines, columns).items():
            if name in curves:
                raise ValueError(f"Line {number} starts a second table of {name}.")
            _require_one_value_each(lines, wavelengths, values)
            curves[name] = Table.through(wavelengths, values)
    if "n" not in curves:
        raise ValueError(f"It gives no real part n of the index. {SUGGESTION}")
    return curves["n"], curves.get("k")


def _require(lines: np.ndarray, valid: np.ndarray, fault: str) -> None:
    if not valid.all():
        raise ValueError(f"In line {lines[np.argmin(valid)]}, {fault}")


def _wanted_columns(number: int, headings: dict[int, Heading]) -> dict[str, int]:
    """By quantity, abscissa first. Of several, the first abscissa counts, and n and k do."""
    quantities = [each.quantity for each in headings.values()]
    known = [each for each in quantities if each]
    if len(set(known)) < len(known):
        raise ValueError(f"Line {number} names a quantity twice: {', '.join(known)}.")
    contents = [each for each in _CONTENTS if each <= set(known) and len(each) == 2]
    if not contents and set(known) - set(ABSCISSAE) in _CONTENTS and None not in quantities:
        contents = [set(known) - set(ABSCISSAE)]
    if not contents:
        found = ", ".join(each or "?" for each in quantities)
        raise ValueError(
            f"Line {number} must name n and k, or eps1 and eps2, but is read as: {found}. "
            + SUGGESTION
        )
    wanted = next(each for each in known if each in ABSCISSAE), *contents[0]
    return {name: list(headings)[quantities.index(name)] for name in wanted}


def _unit(number: int, abscissa: Heading, given: str | None) -> str:
    """Its own unit is empty if the column has no heading, which leaves its quantity open too."""
    unit = abscissa.unit or given or abscissa.usual_unit
    if unit is None:
        raise ValueError(
            f'Line {number} names no unit for the {abscissa.quantity}. Pass one, as in unit="nm".'
        )
    own, passed = (in_microns(np.array(2.0), each) for each in (unit, given or unit))
    if not np.isclose(own, passed, atol=0):
        raise ValueError(
            f"Line {number} has its {abscissa.quantity} in {unit}, but unit is {given!r:.40}."
        )
    if abscissa.unit != "" and kind_of_unit(unit) != abscissa.quantity:
        raise ValueError(
            f"Line {number} names a {abscissa.quantity}, but {unit} is no unit of that."
        )
    return unit


def _index(lines: np.ndarray, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    for name in columns.keys() & {"k", "ε₂"}:
        columns[name] = without_negative_rounding(columns[name])
        _require(lines, columns[name] >= 0, f"{name} is below zero. {NEGATIVE_LOSS}")
    if "ε₁" in columns:
        index = np.sqrt(columns["ε₁"] + 1j * abs(columns["ε₂"]))
        return {"n": index.real, "k": index.imag}
    if "n" in columns:
        _require(
            lines,
            columns["n"] >= 0,
            "n is negative. If the columns are permittivities, name them eps1, eps2, in a "
            "heading or by columns=.",
        )
    return columns


def _require_one_value_each(lines: np.ndarray, wavelengths: np.ndarray, values: np.ndarray) -> None:
    order = np.argsort(wavelengths, kind="stable")
    differs = (np.diff(wavelengths[order]) == 0) & (np.diff(values[order]) != 0)
    _require(
        lines[order][1:],
        ~differs,
        "the wavelength is that of an earlier row, but the index is not.",
    )
