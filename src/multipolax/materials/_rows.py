"""The rows of a table in a text, whatever separates its columns and its decimals."""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

# None stands for any run of spaces.
SEPARATORS = "\t", ";", "|", ",", None
_COMMENTS = "#%!"
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
# The ways to write that a cell has no value.
_NO_VALUE = re.compile(r"(?i)|-+|nan|n/?a|none|null")
# A line that only underlines or frames a heading.
_RULE = re.compile(r"[-=_*~+:|;,#%!\s]+")
# So many lines from either end show the separator.
_SAMPLE = 200
# No row or heading is longer.
_LONGEST_LINE = 2000

Line: TypeAlias = tuple[int, str]  # with its number in the file


@dataclass
class Block:
    """Rows of cells, with the lines of text around them."""

    above: list[Line] = field(default_factory=list)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    remarks: list[Line] = field(default_factory=list)  # among the rows, or under the last block

    @property
    def lines(self) -> np.ndarray:
        return np.array([number for number, _ in self.rows])

    @property
    def width(self) -> int:
        return max(len(cells) for _, cells in self.rows)

    def cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def is_empty(self, column: int) -> bool:
        return all(map(_NO_VALUE.fullmatch, self.cells(column)))

    def is_numeric(self, column: int) -> bool:
        """Whether any cell starts as a number does, so that a damaged column is not skipped."""
        return any(map(_NUMBER.match, self.cells(column)))

    def counts_the_rows(self, column: int) -> bool:
        cells = self.cells(column)
        return any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))

    def numbers(self, columns: list[int]) -> np.ndarray:
        """[column, row]."""
        usual = np.bincount([len(cells) for _, cells in self.rows]).argmax()
        values, marks = [], set[str]()
        for number, cells in self.rows:
            is_ragged = len(cells) != usual and all(map(_NUMBER.fullmatch, cells[-1:]))
            if max(columns) >= len(cells) or (is_ragged and usual == max(columns) + 1):
                raise ValueError(
                    f"In line {number}, the count of numbers is not {usual}, as in the other rows."
                )
            marks |= set("".join(cells[at] for at in columns)) & {".", ","}
            if len(marks) > 1:
                raise ValueError(f"Line {number} brings a mixture of decimal commas and points.")
            values.append([_value(number, cells[at]) for at in columns])
        return np.transpose(values)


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


def lines_of(text: str) -> list[Line]:
    """Those that hold anything."""
    lines = [
        (number, line.strip().replace("−", "-"))
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(' \t;|,"')
    ]
    for number, line in lines:
        if len(line) > _LONGEST_LINE or "\0" in line:
            raise ValueError(f"Line {number} is too long for a table, or is no text.")
    return lines


def is_rule(line: str) -> bool:
    return not line or bool(_RULE.fullmatch(line))


def _numeric_places(cells: list[str]) -> tuple[int, ...]:
    return tuple(at for at, cell in enumerate(cells) if _NUMBER.fullmatch(cell))


def _separator(sample: list[str]) -> str | None:
    """The one that makes the most rows alike, with the largest share of numbers in them."""

    def score(separator: str | None) -> float:
        shares = defaultdict[tuple[int, ...], float](float)
        for cells in (cells_of(line, separator) for line in sample):
            if len(places := _numeric_places(cells)) > 1:
                shares[places] += len(places) / len(cells)
        return max(shares.values(), default=0)

    return max(SEPARATORS, key=score)


def _test_for_rows(sample: list[str], separator: str | None) -> Callable[[list[str]], bool]:
    """A row has only numbers, or else has them where most rows do, beside cells of text."""
    rows = [cells_of(line, separator) for line in sample]
    rows = [cells for cells in rows if len(_numeric_places(cells)) > 1]
    layouts = list(map(_numeric_places, rows))
    usual = set(max(layouts, key=layouts.count, default=()))
    with_text = sum(len(cells) > len(usual) for cells in rows)
    takes_text = separator is not None or with_text > len(rows) / 2

    def is_a_row(cells: list[str]) -> bool:
        places = set(_numeric_places(cells))
        return len(places) > 1 and (len(places) == len(cells) or (takes_text and usual <= places))

    return is_a_row


def blocks_of(
    lines: list[Line], is_heading: Callable[[str], bool]
) -> tuple[list[Block], str | None]:
    """And the separator. Text starts a new block; a comment does so only if it is a new heading."""
    sample = [line for _, line in lines[:_SAMPLE] + lines[-_SAMPLE:] if line[0] not in _COMMENTS]
    separator = _separator(sample)
    is_a_row = _test_for_rows(sample, separator)
    blocks, comments = [Block()], list[Line]()
    for number, line in lines:
        cells, text, block = cells_of(line, separator), line.lstrip(_COMMENTS + " "), blocks[-1]
        is_comment = line[0] in _COMMENTS or is_rule(line)
        if not is_comment and is_a_row(cells):
            block.rows.append((number, cells))
            block.remarks, comments = block.remarks + comments, []
        elif not block.rows:
            block.above.append((number, text))
        elif is_comment and (text in dict(block.above).values() or not is_heading(text)):
            comments.append((number, text))
        else:
            blocks.append(Block([*comments, (number, text)]))
            comments = []
        if not is_comment and not is_a_row(cells):
            _require_no_broken_row(number, line, cells, len(blocks) > 1)
    if not blocks[0].rows:
        raise ValueError("It has no rows of two or more numbers.")
    footer = comments if blocks[-1].rows else blocks.pop().above
    blocks[-1].remarks += footer
    _drop_count_and_density(blocks[0])
    return blocks, separator


def _drop_count_and_density(block: Block) -> None:
    """Tables of dust opacities start with a line of the number of rows and the density."""
    (_, first), *rest = block.rows
    if len(first) == 2 and first[0] == str(len(rest)) and all(len(each) > 2 for _, each in rest):
        block.rows = rest


def _value(number: int, cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"Line {number} is a broken row: {cell!r:.40} is no number.")
    value = float(cell.lower().replace(",", ".").replace("d", "e"))
    if not math.isfinite(value):
        raise ValueError(f"Line {number} has {cell!r:.40}, which is too large.")
    return value


def _require_no_broken_row(number: int, line: str, cells: list[str], after_rows: bool) -> None:
    """A title may start with a number, but has words for most of the rest."""
    numbers = len(_numeric_places(cells))
    starts_as_a_row = _NUMBER.match(line.lstrip('"')) and after_rows
    if starts_as_a_row or (numbers > 1 and numbers >= len(cells) / 2):
        faults = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        cause = f"{faults[0]!r:.40} is no number" if faults else "it has only one number"
        raise ValueError(f"Line {number} is a broken row: {cause}.")
