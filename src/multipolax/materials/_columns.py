"""Which column of a table holds what: from the caller, from a heading, or by default."""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from multipolax.materials._headings import ABSCISSAE, Heading, words_of
from multipolax.materials._rows import SEPARATORS, Block, cells_of, is_rule

SUGGESTION = (
    "Name the columns as in 'wavelength (nm), n, k' or 'energy (eV), eps1, eps2', or pass their "
    'names, as in columns=("wavelength", "eps1", "eps2").'
)
_COLUMN_NAMES = {each: each for each in (*ABSCISSAE, "n", "k", None)} | {"eps1": "ε₁", "eps2": "ε₂"}
# Words that point to other columns than n and k. "alpha-quartz" does not.
_OTHER_QUANTITIES = re.compile(
    r"permittivit|dielectric[\s_]*(?:function|constant)|susceptibilit|conductivit|ε"
    r"|(?<![a-z])(?:eps(?:ilon|re|im|[ri])?|e[12](?:e2)?|tan[\s_(]*(?:d|δ|delta))(?![a-z])"
    r"|loss[\s_]*tangent|absor[bp]|attenuation|transmittance|reflectance"
    r"|(?<![a-z])(?:alpha|α|psi)(?![-a-z])|(?<![a-z])k[\s,;|]+n(?![a-z])",
    re.IGNORECASE,
)
_NAMES_K = re.compile(r"(?<![\w.'-])(?:k|κ|kappa)(?![\w.'-])|[Ee]xtinction|[Ii]maginary")
_NAMES_N = re.compile(r"(?<![\w.'-])n(?![\w.'-])|[Rr]eal")
# The third line of a file from one of Woollam's ellipsometers, under that of the unit.
_WOOLLAM = {"nk": ("n", "k"), "e1e2": ("ε₁", "ε₂")}


def checked_columns(columns: object) -> list[str | None]:
    """The quantities that the caller's names stand for."""
    if isinstance(columns, str) or not isinstance(columns, Sequence):
        raise TypeError(f"columns must be a sequence of names, got {columns!r:.80}.")
    for name in columns:
        if not isinstance(name, str | None) or name not in _COLUMN_NAMES:
            listed = ", ".join(map(repr, _COLUMN_NAMES))
            raise ValueError(f"Each of columns must be one of {listed}, got {name!r:.40}.")
    if not set(columns) & set(ABSCISSAE):
        raise ValueError(f"columns must name one of {', '.join(ABSCISSAE)}, got {columns!r:.80}.")
    return [_COLUMN_NAMES[name] for name in columns]


def headings_of(
    block: Block, separator: str | None, is_first: bool, given: list[str | None] | None
) -> tuple[int, dict[int, Heading]]:
    """The number of the heading's line, and the heading of each column that is to be read."""
    found = _understood(block, separator) or _of_an_ellipsometer(block)
    if given is not None:
        return block.rows[0][0], _as_given(block, given, found[1] if found else {})
    if found:
        return found
    _require_no_heading(block, separator, is_first)
    numeric = _numeric_columns(block)
    if len(numeric) > 3:
        raise ValueError(
            f"At line {block.rows[0][0]}, {len(numeric)} columns need headings. Without, they are "
            f"wavelength, n, k. {SUGGESTION}"
        )
    if numeric != list(range(numeric[0], numeric[-1] + 1)):
        raise ValueError(f"At line {block.rows[0][0]}, a column has no numbers. {SUGGESTION}")
    headings = _abscissa_in_text(block), Heading("n"), Heading("k")
    return block.rows[0][0], dict(zip(numeric, headings, strict=False))


def is_heading(line: str) -> bool:
    """Whether it names an abscissa and an optical constant, and nothing else."""
    return any(
        _names_columns(each) and all(heading.quantity for heading in each)
        for _, each in _readings([line], None)
    )


def _numeric_columns(block: Block) -> list[int]:
    return list(filter(block.is_numeric, range(block.width)))


def _names_columns(headings: list[Heading]) -> bool:
    quantities = {each.quantity for each in headings}
    return bool(quantities & set(ABSCISSAE) and quantities - {None, *ABSCISSAE})


def _readings(lines: list[str], first: str | None) -> Iterator[tuple[str | None, list[Heading]]]:
    """With each separator in turn. A second line holds the units of the names in the first."""
    names, *units = lines
    for separator in (first, *SEPARATORS):
        cells = [words_of(names) if separator is None else cells_of(names, separator)]
        cells += [cells_of(line, separator) for line in units]
        texts = (" ".join(parts) for parts in zip_longest(*cells, fillvalue=""))
        yield separator, list(map(Heading.of, texts))


def _understood(block: Block, separator: str | None) -> tuple[int, dict[int, Heading]] | None:
    """The nearest heading that fits the rows, whatever rules and comments stand under it."""
    above = [each for each in block.above if not is_rule(each[1])]
    for at in reversed(range(len(above))):
        for chosen in (above[at : at + 1], above[max(at - 1, 0) : at + 1]):
            lines = [line for _, line in chosen]
            for each, headings in _readings(lines, separator):
                names = next(_readings(lines[:1], each))[1]
                keeps_names = all(
                    name.quantity in (None, heading.quantity)
                    for name, heading in zip(names, headings, strict=False)
                )
                fitted = _fitted(block, headings, each, lines[0])
                if keeps_names and len(names) >= len(headings) - 1 and fitted:
                    for number, line in above[at + 1 :]:
                        if _looks_like_a_heading(block, line):
                            raise _not_understood(block, number, line)
                    return chosen[0][0], fitted
    return None


def _fitted(
    block: Block, headings: list[Heading], separator: str | None, line: str
) -> dict[int, Heading] | None:
    """The headings by column, without those of row numbers, of text and of an empty k."""
    if not _names_columns(headings):
        return None
    width, has_row_numbers = block.width, block.counts_the_rows(0)
    if separator is None:  # a cell of text may hold spaces
        width = max(min(width, len(headings)), _numeric_columns(block)[-1] + 1)
    starts_empty = separator is not None and line.lstrip('" ').startswith(separator)
    if width >= len(headings) + 1 and (has_row_numbers or starts_empty):
        headings = [Heading("row"), *headings]
    elif has_row_numbers and (headings[0].quantity is None or line.lower().startswith("index")):
        headings = [Heading("row"), *headings[1:]]
    missing = [each.quantity for each in headings[width:]]
    if any(map(block.is_numeric, range(len(headings), width))):
        return None
    if missing and separator is None and missing != ["k"]:
        return None
    return {
        at: each
        for at, each in enumerate(headings)
        if each.quantity != "row"
        and not (each.quantity == "k" and block.is_empty(at))
        and (each.quantity or block.is_numeric(at))
    }


def _of_an_ellipsometer(block: Block) -> tuple[int, dict[int, Heading]] | None:
    if len(block.above) < 2 or block.width != 3:
        return None
    (number, unit), (_, contents) = block.above[-2:]
    abscissa, quantities = Heading.of(unit), _WOOLLAM.get(contents.lower().replace(" ", ""))
    if not (abscissa.unit and quantities):
        return None
    return number, dict(enumerate([abscissa, *map(Heading, quantities)]))


def _as_given(
    block: Block, given: list[str | None], found: dict[int, Heading]
) -> dict[int, Heading]:
    """A heading that agrees still gives its unit, if the caller passes none."""
    places = list(range(len(given)))
    if len(given) < block.width:
        places = _numeric_columns(block)
    missing = [each for each in given[block.width :] if each not in (None, "k")]
    if len(given) != len(places) or missing:
        raise ValueError(
            f"Line {block.rows[0][0]} has {len(_numeric_columns(block))} columns of numbers, but "
            f"columns has {len(given)} names. Use None to skip one."
        )
    units = {(at, each.quantity): each.unit or each.usual_unit for at, each in found.items()}
    return {
        at: Heading(name, usual_unit=units.get((at, name)))
        for at, name in zip(places, given, strict=True)
        if name and not (name == "k" and block.is_empty(at))
    }


def _looks_like_a_heading(block: Block, line: str) -> bool:
    """Whether it has an abscissa and a word for each column, and is no sentence."""
    count = len(_numeric_columns(block))
    return not _is_prose(line) and any(
        len(headings) == count and any(each.quantity in ABSCISSAE for each in headings)
        for _, headings in _readings([line], None)
    )


def _is_prose(line: str) -> bool:
    return bool(re.search(r"(?i)\s(?:of|for|from|by|at|on|is|was|range)\b|[=:]|\s\d", line))


def _require_no_heading(block: Block, separator: str | None, is_first: bool) -> None:
    """Demand that no text around the rows speaks against the default columns."""
    count, text = len(_numeric_columns(block)), [*block.above, *block.remarks]
    for number, line in reversed(text):
        names_k_alone = count == 2 and _NAMES_K.search(line) and not _NAMES_N.search(line)
        if names_k_alone or _OTHER_QUANTITIES.search(line) or _looks_like_a_heading(block, line):
            raise _not_understood(block, number, line)
    number, line = block.above[-1] if block.above else (block.rows[0][0], "")
    cells = words_of(line) if separator is None else cells_of(line, separator)
    named = [each for each in map(Heading.of, cells) if each.quantity]
    is_one_for_each = len(cells) == count and not (_is_prose(line) or is_rule(line))
    if is_one_for_each or len(named) > 1 or not (is_first or _is_a_unit(line)):
        raise _not_understood(block, number, line)


def _is_a_unit(line: str) -> bool:
    return bool(Heading.of(line).unit)


def _abscissa_in_text(block: Block) -> Heading:
    """That of a line with only a unit. Otherwise the caller's unit decides the quantity too."""
    units = [Heading.of(line) for _, line in block.above if _is_a_unit(line)]
    return units[-1] if units else Heading("wavelength", "")


def _not_understood(block: Block, number: int, line: str) -> ValueError:
    return ValueError(
        f"Line {number}, {line!r:.80}, is not understood as the heading of "
        f"{len(_numeric_columns(block))} columns. {SUGGESTION}"
    )
