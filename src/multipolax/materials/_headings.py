"""What the heading of a table's column says: its quantity, and its unit."""

import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.constants import Planck, electron_volt, speed_of_light

from multipolax._base.units import decades
from multipolax.materials._material import MICROMETRE

_PERMITTIVITY = r"(?:e|ε|eps|epsilon|permittivity|dielectricconstant|dielectricfunction)"
_REAL = r"(?:re|real|realpart|realpartof)"
_IMAGINARY = r"(?:im|imag|imaginary|imaginarypart|imaginarypartof)"
_INDEX = r"(?:n|index|refractiveindex|indexofrefraction)"
# The names of each quantity, in lower case and without spaces or brackets.
_NAMES = {
    "wavelength": r"(?:vacuum)?(?:wavelengths?|wl|wvl|lambda|lam|λ)0?",
    "energy": r"(?:photon)?energy|e|hv|hν",
    "frequency": r"frequency|freq|f|ν",
    "wavenumber": r"wavenumbers?",
    "n": rf"{_INDEX}n?|{_REAL}{_INDEX}|{_INDEX}(?:{_REAL}|r|')",
    "k": r"k|κ|kappa|extinction(?:coefficient|coeff)?k?"
    rf"|{_IMAGINARY}{_INDEX}|{_INDEX}(?:{_IMAGINARY}|i|'')",
    "ε₁": rf"{_REAL}{_PERMITTIVITY}|{_PERMITTIVITY}(?:{_REAL}|1|r|')",
    "ε₂": rf"{_IMAGINARY}{_PERMITTIVITY}|{_PERMITTIVITY}(?:{_IMAGINARY}|2|i|'')",
}
ABSCISSAE = "wavelength", "energy", "frequency", "wavenumber"
# Units that are spelled out, or are no SI units.
_SPELLED = {
    r"microns?|micromet(?:er|re)s?|mum": "um",
    r"nanomet(?:er|re)s?|nm": "nm",
    r"met(?:er|re)s?": "m",
    r"thz": "THz",
}
_ANGSTROM, _ELECTRON_VOLTS = r"å|a|angstroms?|ångströms?", {"ev": 0, "mev": -3, "kev": 3}
# Headings of several words, which a table with spaces between its columns keeps together.
_PHRASES = r"photon energy|wave (?:length|number)|refractive index|extinction coefficient"


class Heading(NamedTuple):
    quantity: str | None  # None if it is not understood
    unit: str | None = None
    usual_unit: str | None = None  # for one that names none

    @classmethod
    def of(cls, text: str) -> "Heading":
        text = unicodedata.normalize("NFKC", text).replace("′", "'").replace("−", "-").strip(' "')
        words = re.sub(r"[()\[\]]", " ", text).strip()
        # A unit is all that follows some separator.
        for split in [0, *(each.end() for each in re.finditer(r"[\s_/,]+(?:in )?", words))]:
            kind, name = kind_of_unit(words[split:]), re.sub(r"\bin $", "", words[:split])
            if kind and (not name or _named(name) in ABSCISSAE):
                return cls(_named(name) or kind, words[split:])
        # The database's site exports micrometres under `wl`.
        return cls(_named(words), usual_unit="um" if words == "wl" else None)


def _named(text: str) -> str | None:
    plain = re.sub(r"[\s_/,.<>-]", "", text.lower().replace('"', "''"))
    return next((name for name, pattern in _NAMES.items() if re.fullmatch(pattern, plain)), None)


def words_of(line: str) -> list[str]:
    """The headings of a line that has only spaces between them. A unit stays with its quantity."""
    headings: list[str] = []
    for word in re.findall(rf"(?i){_PHRASES}|\"[^\"]*\"|\([^()]*\)|\[[^\[\]]*\]|[^\s(\[]+", line):
        is_unit = word[0] in "([" or word in ("/", "in") or kind_of_unit(word)
        if headings and is_unit:
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def _conversion(unit: str) -> tuple[str, float, int] | None:
    """Its quantity, and the factor and the power of it that give a wavelength in µm."""
    unit = unicodedata.normalize("NFKC", unit).replace("−", "-").replace(" ", "")
    unit = next(
        (short for long, short in _SPELLED.items() if re.fullmatch(long, unit.lower())), unit
    )
    if re.fullmatch(_ANGSTROM, unit.lower()):
        return "wavelength", 1e-4, 1
    if unit.lower() in _ELECTRON_VOLTS:
        energy = electron_volt * 10.0 ** _ELECTRON_VOLTS[unit.lower()]
        return "energy", Planck * speed_of_light / energy / 10.0**MICROMETRE, -1
    with suppress(ValueError):
        return "wavelength", 10.0 ** (decades("unit", unit) - MICROMETRE), 1
    with suppress(ValueError):
        return "wavenumber", 10.0 ** (-decades("unit", unit, "inverse length") - MICROMETRE), -1
    with suppress(ValueError):
        turn = 2 * np.pi if unit.startswith("rad") else 1
        return (
            "frequency",
            turn * speed_of_light * 10.0 ** (-decades("unit", unit, "frequency") - MICROMETRE),
            -1,
        )
    return None


def kind_of_unit(unit: str) -> str | None:
    """The quantity that it measures."""
    conversion = _conversion(unit)
    return conversion and conversion[0]


def in_microns(values: np.ndarray, unit: str) -> np.ndarray:
    """The vacuum wavelengths of values in a unit of any of the `ABSCISSAE`."""
    conversion = _conversion(unit)
    if conversion is None:
        raise ValueError(f'unit must be one such as "nm", "eV", "THz" or "1/cm", got {unit!r:.40}.')
    with np.errstate(all="ignore"):
        return conversion[1] * values ** conversion[2]
