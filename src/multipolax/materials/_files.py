"""Materials from files: the database's YAML, or a table."""

from __future__ import annotations

import codecs
import os
from collections.abc import Sequence
from pathlib import Path

from multipolax._base.units import decades
from multipolax.materials._columns import checked_columns
from multipolax.materials._material import Material, material_of
from multipolax.materials._tables import curves_of_table
from multipolax.materials._yaml import curves_of_yaml

# The longest table of the database takes 2 MB.
_MOST_BYTES = 16 * 10**6
# Those of UTF-32 start with those of UTF-16, and so come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The starts of a zip archive and of an older Excel file.
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read(
    path: str | os.PathLike,
    *,
    length_unit: str,
    unit: str | None = None,
    columns: Sequence[str | None] | None = None,
) -> Material:
    """A material from a table, or from a `.yml` file of the refractiveindex.info database.

    A table's columns go by their headings: wavelength, energy, frequency or wavenumber, and n and k
    or ε₁ and ε₂. Without headings they are wavelength, n, k, unless the file's text points to
    other quantities, which is an error. It also reads Woollam's and Sopra's files. YAML needs the
    `materials` extra.

    Args:
        path: The file, of at most 16 MB.
        length_unit: That of the wavelengths that you will give it, such as `"nm"`.
        unit: That of the file's wavelengths, if it names none. It may also be one of energy,
            frequency or wavenumber: `"eV"`, `"THz"`, `"1/cm"`.
        columns: A name for each column, which overrides any heading: `"wavelength"`, `"energy"`,
            `"frequency"`, `"wavenumber"`, `"n"`, `"k"`, `"eps1"`, `"eps2"`, or `None` to skip one.
            Columns of text are skipped.

    Raises:
        ValueError: The file is not understood; it names the line and the cause.
    """
    decades("length_unit", length_unit)
    if unit is not None and not isinstance(unit, str):
        raise TypeError(f'unit must be a string such as "nm" or "eV", got {unit!r:.80}.')
    given = None if columns is None else checked_columns(columns)
    with open(path, "rb") as file:
        data = file.read(_MOST_BYTES + 1)
    try:
        if Path(path).suffix.lower() in (".yml", ".yaml"):
            if given is not None:
                raise ValueError("The database's files name their own columns. Leave out columns.")
            n, k, reference = curves_of_yaml(_text(data), unit)
        else:
            n, k, reference = *curves_of_table(_text(data), unit, given), ""
        return material_of(n, k, Path(path).name, reference, length_unit)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _text(data: bytes) -> str:
    if len(data) > _MOST_BYTES:
        raise ValueError(f"It is larger than the limit of {_MOST_BYTES // 10**6} MB.")
    if data.startswith(_WORKBOOKS):
        raise ValueError("It is a workbook or an archive. Save the sheet as CSV.")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) / 3:  # UTF-16 without its mark
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")
