"""The rows of numbers in a text, whatever separates its columns and its decimals."""

import csv
import math
import re
from dataclasses import dataclass, field

# None stands for any run of spaces.
SEPARATORS = "\t", ";", "|", ",", None
_COMMENTS = "#%!"
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
# So many lines from either end show the separator.
_SAMPLE = 200
# No row or heading is longer.
_LONGEST_LINE = 2000


@dataclass
class Block:
    """Rows of numbers, with the lines of text above them. Each comes with its line's number."""

    above: list[tuple[int, str]] = field(default_factory=list)
    rows: list[tuple[int, list[float]]] = field(default_factory=list)


def cells_of(line: str, separator: str | None) -> list[str]:
    """Without the empty ones that a spreadsheet leaves at either end."""
    if separator is None:
        return line.split()
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
    )
    filled = [at for at, cell in enumerate(cells) if cell.strip()]
    return [cell.strip() for cell in cells[filled[0] : filled[-1] + 1]] if filled else []


def _is_a_row(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(_NUMBER.fullmatch, cells))


def blocks_of(text: str) -> tuple[list[Block], str | None]:
    """And the separator."""
    lines = [
        (number, line.strip().replace("−", "-"))
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(' \t;|,"')
    ]
    for number, line in lines:
        if len(line) > _LONGEST_LINE or "\0" in line:
            raise ValueError(f"Line {number} is too long for a table, or is no text.")
    sample = [line for _, line in lines[:_SAMPLE] + lines[-_SAMPLE:]]
    separator = max(
        SEPARATORS, key=lambda each: sum(_is_a_row(cells_of(line, each)) for line in sample)
    )

    blocks, marks, comments = [Block()], set[str](), list[tuple[int, str]]()
    for number, line in lines:
        cells = cells_of(line, separator)
        if _is_a_row(cells):
            marks |= set("".join(cells)) & {".", ","}
            if len(marks) > 1:
                raise ValueError(f"Line {number} brings a mixture of decimal commas and points.")
            blocks[-1].rows.append((number, [_value(number, cell) for cell in cells]))
            comments = []
        elif line[0] in _COMMENTS and blocks[-1].rows:  # among the rows, unless other text follows
            comments.append((number, line.lstrip(_COMMENTS + " ")))
        else:
            if blocks[-1].rows:
                blocks.append(Block(comments))
            blocks[-1].above.append((number, line.lstrip(_COMMENTS + " ")))
            _require_no_broken_row(number, line, cells, len(blocks) > 1)
    if not blocks[0].rows:
        raise ValueError("It has no rows of two or more numbers.")
    return [each for each in blocks if each.rows], separator


def _value(number: int, cell: str) -> float:
    value = float(cell.lower().replace(",", ".").replace("d", "e"))
    if not math.isfinite(value):
        raise ValueError(f"Line {number} has {cell!r:.40}, which is too large.")
    return value


def _require_no_broken_row(number: int, line: str, cells: list[str], after_rows: bool) -> None:
    """A title may start with a number, but has words for most of the rest."""
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    starts_as_a_row = _NUMBER.match(line.lstrip('"')) and after_rows
    if line[0] not in _COMMENTS and (
        starts_as_a_row or (sum(numbers) > 1 and sum(numbers) >= len(cells) / 2)
    ):
        faults = [cell for cell, is_number in zip(cells, numbers, strict=True) if not is_number]
        cause = f"{faults[0]!r:.40} is no number" if faults else "it has only one number"
        raise ValueError(f"Line {number} is a broken row: {cause}.")
