"""`Material`, the public face of a measured index."""

from __future__ import annotations

import html
import re

import jax
import jax.numpy as jnp
import numpy as np

from multipolax._base import arguments
from multipolax._base.record import pytree, record, static, unchecked
from multipolax._base.rounding import rounding_error
from multipolax._base.sharding import public
from multipolax._base.tracing import is_traced
from multipolax._base.types import Array, ArrayLike
from multipolax._base.units import decades
from multipolax._base.validity import Validity
from multipolax.materials._curves import Curve, Formula

# The decades of the micrometre, in which curves take their wavelengths.
MICROMETRE = -6
# A fit sees a curve at this many wavelengths. Past this degree its powers would cancel badly.
_SAMPLES, _HIGHEST_DEGREE = 200, 8


@pytree
class _Label:
    name: str = static()
    reference: str = static()
    length_unit: str = static()
    ends: tuple[float, float] = static()  # of the range, in µm

    _exported_as = "multipolax.materials._material._Label"

    @property
    def microns(self) -> float:
        """Those in one length unit."""
        return 10.0 ** (decades("length_unit", self.length_unit) - MICROMETRE)


@record
class Material:
    """A complex refractive index against the vacuum wavelength: a pytree, from `load` or `read`.

    A table passes through its rows, has a continuous slope, and does not overshoot.

    Examples:
        >>> gold = mx.materials.load("main/Au/Johnson", length_unit="nm")
        >>> gold
        Material('main/Au/Johnson', 187.9 to 1937 nm)
        >>> print(f"{gold(616.8):.3f}")
        0.210+3.272j
    """

    _n: Curve
    _k: Curve | None
    _label: _Label

    _exported_as = "multipolax.materials._material.Material"

    def __init__(self) -> None:
        raise TypeError("A Material comes from `materials.load` or `materials.read`.")

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest wavelength at which it is known."""
        shortest, longest = (each / self._label.microns for each in self._label.ends)
        return shortest, longest

    @property
    def reference(self) -> str:
        """The source to cite, if its file names one."""
        return _without_markdown(self._label.reference)

    def __repr__(self) -> str:
        (shortest, longest), label = self.range, self._label
        return f"Material({label.name!r}, {shortest:g} to {longest:g} {label.length_unit})"

    @public
    def __call__(self, wavelength: ArrayLike) -> jax.Array:
        """The index n + ik at vacuum wavelengths of any shape. Outside the range is a bad value.

        Where n is a formula, a wavelength may be complex, with its real part in the range.
        """
        validity, (shortest, longest) = Validity(), self.range
        wavelength = arguments.real_or_complex_array("wavelength", wavelength)
        if jnp.iscomplexobj(wavelength) and not isinstance(self._n, Formula):
            demand = (
                "real, as a table has no value off the real axis. For a resonance, take "
                "material.fitted(shortest, longest)"
            )
            wavelength = validity.checked(
                "wavelength", wavelength, demand, lambda v: v.imag == 0, placeholder=shortest
            )
        slack = rounding_error(wavelength)

        def is_in_range(values: np.ndarray) -> Array:
            return (values.real >= shortest * (1 - slack)) & (values.real <= longest * (1 + slack))

        demand = f"in the range of {self!r}"
        wavelength = validity.checked(
            "wavelength", wavelength, demand, is_in_range, placeholder=shortest
        )
        microns = (
            wavelength if is_traced(wavelength) else np.asarray(wavelength)
        ) * self._label.microns
        index = self._n(microns) + 1j * (0 if self._k is None else self._k(microns))
        return validity.mark(index, 0)

    def fitted(
        self, shortest: float, longest: float, *, degree: int = 3, tol: float = 0.05
    ) -> Material:
        """A formula for part of the range, which takes the complex wavelengths of a resonance.

        Its permittivity is a polynomial in the wavelength, by least squares. Keep the imaginary
        parts of the wavelengths well below the width of that part. It is made outside `jit`.

        Args:
            shortest: The least wavelength of the new range.
            longest: The greatest.
            degree: That of the polynomial. A high one follows the table's noise.
            tol: The misfit allowed in ε₁ and in ε₂, each over its own largest size.

        Examples:
            >>> gold = mx.materials.load("main/Au/Johnson", length_unit="nm").fitted(600, 900)
            >>> print(f"{gold(700 + 20j):.2f}")
            -0.05+4.06j
        """
        degree = arguments.integer("degree", degree, 1)
        if is_traced((self, shortest, longest, tol)):
            raise TypeError("fitted needs concrete values. Call it once, outside jit or grad.")
        if not (shortest < longest and degree <= _HIGHEST_DEGREE):
            raise ValueError(
                f"fitted needs shortest < longest and a degree up to {_HIGHEST_DEGREE}, got "
                f"{shortest}, {longest} and {degree}."
            )
        wavelengths, label = np.linspace(shortest, longest, _SAMPLES), self._label
        with jax.ensure_compile_time_eval():
            indices = np.asarray(self(wavelengths), complex)
        formula = Formula.fitted(wavelengths * label.microns, indices, degree)
        wanted = indices**2
        misfit = formula(wavelengths * label.microns) ** 2 - wanted
        for name, part in (("ε₁", np.real), ("ε₂", np.imag)):
            error, size = np.abs(part(misfit)).max(), np.abs(part(wanted)).max()
            if not error <= tol * size + rounding_error(misfit) * np.abs(wanted).max():
                raise ValueError(
                    f"A polynomial of degree {degree} misses {name} of {self!r} by {error:.2g}, "
                    f"where it reaches {size:.2g}, and tol is {tol}. Narrow the range, or raise "
                    "degree or tol."
                )
        name = f"{label.name}, fitted"
        return material_of(formula, None, name, label.reference, label.length_unit)


def _without_markdown(text: str) -> str:
    """Of links and emphasis. The label keeps them, since exported programs store it as it is."""
    text = re.sub(r"\[((?:[^\[\]]|\[[^\[\]]*\])*)\]\((?:[^()\s]|\([^()\s]*\))*\)", r"\1", text)
    for mark in (r"\*\*\*", r"\*\*", r"\*", "__", "_"):
        text = re.sub(rf"(?<![\w*\\/]){mark}(?![\s*])([^*]+?)(?<!\s){mark}(?![\w*])", r"\1", text)
    return re.sub(r"\\([*_\[\]])", r"\1", text)


def material_of(
    n: Curve | None, k: Curve | None, name: str, reference: str, length_unit: str
) -> Material:
    """Over the range that the two curves share. The reference may hold HTML."""
    if n is None:
        raise ValueError("It gives no real part n of the index.")
    ranges = np.array([each.ends for each in (n, k) if each is not None])
    ends = ranges[:, 0].max().item(), ranges[:, 1].min().item()
    if not 0 < ranges[0, 0] <= ranges[0, 1] < np.inf or ends[0] <= 0:
        raise ValueError(
            f"Its range of wavelengths must be positive and ascending, got {ranges[0]} µm."
        )
    if ends[0] > ends[1]:
        raise ValueError(
            f"Its n and k share no wavelength: their ranges are {ranges[0]} and {ranges[1]} µm."
        )
    plain = " ".join(html.unescape(re.sub(r"<[^<>]*>", "", reference)).split())
    return unchecked(Material, _n=n, _k=k, _label=_Label(name, plain, length_unit, ends))
