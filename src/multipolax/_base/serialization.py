"""The names under which `jax.export` stores the package's pytrees, as arguments or results.

A class that is public, or that a public one holds, states its name in `_exported_as`. Stored
programs depend on that name, on the order and shapes of the leaves, and on the static fields, so
none of these may change, wherever the class moves. The classes inside a `Solution` or a `Tree` hold
working state, and go by their current paths.
"""

from ast import literal_eval
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax

Class = TypeVar("Class", bound=type)


def exported_as(name: str) -> Callable[[Class], Class]:
    """For a named tuple, which can have no `_exported_as`."""
    return partial(serializable, name=name)


def serializable(cls: Class, name: str | None = None) -> Class:
    """Register a named tuple, or a pytree whose static fields are Python literals."""
    if not cls.__module__.startswith("multipolax."):  # a user's subclass may be defined twice
        return cls
    name = name or vars(cls).get("_exported_as", f"{cls.__module__}.{cls.__qualname__}")
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            cls, serialized_name=name, serialize_auxdata=_as_text, deserialize_auxdata=_from_text
        )
    return cls


def _as_text(static_fields: tuple) -> bytes:
    text = repr(static_fields).encode()
    try:
        _from_text(text)
    except (SyntaxError, ValueError):
        raise TypeError(
            f"An exported function cannot take or return an object that holds {static_fields}. "
            "Return the arrays that you need from a Solution that was shared over a mesh."
        ) from None
    return text


def _from_text(text: bytes) -> tuple:
    return literal_eval(text.decode())
