"""Immutable pytrees: `pytree` for the package's own classes, and `record` for the public ones."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

from multipolax._base.serialization import Class, serializable

Instance = TypeVar("Instance")


def static() -> Any:
    """Marks a field of a `pytree` as static."""
    return field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """Make a class a frozen dataclass whose fields JAX traces."""
    jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
    return serializable(cls)


def record(cls: Class) -> Class:
    """Make a public class an immutable pytree of its annotated fields.

    Its constructor checks the input, and ends in `set_fields`. JAX rebuilds it without the
    constructor, so its leaves may be anything. A method `_children`, if there is one, gives the
    fields as JAX is to get them.
    """
    names, children_of = tuple(inspect.get_annotations(cls)), getattr(cls, "_children", vars)

    def flatten(instance: object) -> tuple[list, tuple]:
        children = children_of(instance)
        return [(jax.tree_util.GetAttrKey(name), children[name]) for name in names], ()

    def register(kind: type) -> None:
        """Subclasses are pytrees too."""

        def unflatten(_: tuple, children: Iterable) -> object:
            return unchecked(kind, **dict(zip(names, children, strict=True)))

        jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
        serializable(kind)

    register(cls)
    methods = {
        "__init_subclass__": classmethod(register),
        "__setattr__": _refuse,
        "__repr__": _repr,
    }
    for name, method in methods.items():
        if name not in vars(cls):
            setattr(cls, name, method)
    return cls


def set_fields(instance: object, **fields: object) -> None:
    vars(instance).update(fields)


def unchecked(cls: type[Instance], **fields: object) -> Instance:
    """A record with these fields, made without its constructor."""
    instance = object.__new__(cls)
    set_fields(instance, **fields)
    return instance


def _refuse(self: object, name: str, value: object) -> None:
    raise AttributeError(f"{type(self).__name__} is immutable: make a new one.")


def _repr(self: object) -> str:
    shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
    return f"{type(self).__name__}({', '.join(shown)})"
