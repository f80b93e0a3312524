"""Immutable pytrees: `pytree` for the package's own classes, and `Record` for the public ones."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax

Class = TypeVar("Class", bound=type)


def static() -> Any:
    """Marks a field of a `pytree` as static."""
    return field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """Make a class a frozen dataclass whose fields JAX traces."""
    jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
    return cls


class Record:
    """A pytree whose constructor checks its input. JAX rebuilds it without, from any leaves."""

    _dynamic: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(record: Record) -> tuple[list, tuple]:
            keyed = [(jax.tree_util.GetAttrKey(name), vars(record)[name]) for name in cls._dynamic]
            return keyed, tuple(vars(record)[name] for name in cls._static)

        def unflatten(fixed: tuple, leaves: Iterable) -> Record:
            names = cls._dynamic + cls._static
            return unchecked(cls, **dict(zip(names, (*leaves, *fixed), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _set(self, **fields: object) -> None:
        vars(self).update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one.")

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


AnyRecord = TypeVar("AnyRecord", bound=Record)


def unchecked(cls: type[AnyRecord], **fields: object) -> AnyRecord:
    """A record with these fields, made without its constructor."""
    record = object.__new__(cls)
    vars(record).update(fields)
    return record
