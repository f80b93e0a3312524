"""Tables of an index or a permittivity, as instruments, websites and spreadsheets save them."""

from itertools import zip_longest

import numpy as np

from multipolax.materials._curves import NEGATIVE_LOSS, Curve, Table
from multipolax.materials._headings import ABSCISSAE, Heading, in_microns, kind_of_unit, words_of
from multipolax.materials._rows import SEPARATORS, Block, blocks_of, cells_of

# The quantities that a block may hold beside its wavelengths.
_CONTENTS = {"n"}, {"k"}, {"n", "k"}, {"ε₁", "ε₂"}


def curves_of_table(text: str, unit: str | None) -> tuple[Curve | None, Curve | None]:
    """n and k. Each may have a block of its own, under its own heading."""
    (blocks, separator), curves = blocks_of(text), dict[str, Curve]()
    for block in blocks:
        lines, rows = _rectangular(block)
        number, headings = _headings(block, separator, rows.shape[1], block is blocks[0])
        columns = _columns(number, headings, rows)
        abscissa = next(each for each in headings if each.quantity in ABSCISSAE)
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
    return curves.get("n"), curves.get("k")


def _require(lines: np.ndarray, valid: np.ndarray, fault: str) -> None:
    if not valid.all():
        raise ValueError(f"In line {lines[np.argmin(valid)]}, {fault}")


def _rectangular(block: Block) -> tuple[np.ndarray, np.ndarray]:
    lines, widths = np.array([(number, len(row)) for number, row in block.rows]).T
    usual = np.bincount(widths).argmax()
    _require(lines, widths == usual, f"the count of numbers is not {usual}, as in the other rows.")
    return lines, np.array([row for _, row in block.rows])


def _headings(
    block: Block, separator: str | None, width: int, is_first: bool
) -> tuple[int, list[Heading]]:
    """With the number of their line. Units may stand in a line of their own, under the names."""
    for count in (1, 2)[: len(block.above)]:
        number, lines = block.above[-count][0], [line for _, line in block.above[-count:]]
        for each in (separator, *SEPARATORS):
            cells = (words_of(line) if each is None else cells_of(line, each) for line in lines)
            texts = [" ".join(parts) for parts in zip_longest(*cells, fillvalue="")]
            headings = list(map(Heading.of, texts))
            quantities = {each.quantity for each in headings}
            if (
                len(headings) == width
                and quantities & set(ABSCISSAE)
                and quantities - {None, *ABSCISSAE}
            ):
                return number, headings

    number, line = block.above[-1] if block.above else (block.rows[0][0], "")
    cells_above = words_of(line) if separator is None else cells_of(line, separator)
    named = [each for each in map(Heading.of, cells_above) if each.quantity]
    if len(cells_above) == 1 and named and named[0].unit:  # an ellipsometer's line with the unit
        return number, _without_headings(number, width, named[0])
    if len(cells_above) == width or len(named) > 1 or not is_first:
        raise ValueError(
            f"Line {number}, {line!r:.80}, is not understood as the heading of {width} columns. "
            "Name them as in 'wavelength (nm), n, k' or 'energy (eV), eps1, eps2'."
        )
    return block.rows[0][0], _without_headings(block.rows[0][0], width, Heading("wavelength", ""))


def _without_headings(number: int, width: int, abscissa: Heading) -> list[Heading]:
    if width > 3:
        raise ValueError(
            f"At line {number}, {width} columns need headings. Without, they are wavelength, n, k."
        )
    return [abscissa, Heading("n"), Heading("k")][:width]


def _columns(number: int, headings: list[Heading], rows: np.ndarray) -> dict[str, np.ndarray]:
    """By quantity. Of several that say the same, the first abscissa counts, and n and k do."""
    quantities = [each.quantity for each in headings]
    known = [each for each in quantities if each]
    if len(set(known)) < len(known):
        raise ValueError(f"Line {number} names a quantity twice: {', '.join(known)}.")
    contents = [each for each in _CONTENTS if each <= set(known) and len(each) == 2]
    if not contents and set(known) - set(ABSCISSAE) in _CONTENTS and None not in quantities:
        contents = [set(known) - set(ABSCISSAE)]
    if not contents:
        found = ", ".join(each or "?" for each in quantities)
        raise ValueError(
            f"Line {number} must name n and k, or eps1 and eps2, but is read as: {found}."
        )
    wanted = next(each for each in known if each in ABSCISSAE), *contents[0]
    return {name: rows[:, quantities.index(name)] for name in wanted}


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
        _require(lines, columns[name] >= 0, f"{name} is below zero. {NEGATIVE_LOSS}")
    if "ε₁" in columns:
        index = np.sqrt(columns["ε₁"] + 1j * abs(columns["ε₂"]))
        return {"n": index.real, "k": index.imag}
    if "n" in columns:
        _require(
            lines,
            columns["n"] >= 0,
            "n is negative. If the columns are permittivities, name them eps1, eps2.",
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
