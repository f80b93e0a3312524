"""The names under which `jax.export` stores the package's pytrees, as arguments or results."""

from ast import literal_eval
from typing import TypeVar

import jax

Class = TypeVar("Class", bound=type)


def serializable(cls: Class) -> Class:
    """Register a named tuple, or a pytree whose static fields are Python literals."""
    if not cls.__module__.startswith("multipolax."):  # a user's subclass may be defined twice
        return cls
    name = f"{cls.__module__}.{cls.__qualname__}"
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
