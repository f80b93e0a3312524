"""A base for pytrees whose constructors check their input."""

from typing import Any, ClassVar, Self

import jax


class Record:
    """An immutable pytree. JAX rebuilds it without the constructor, from any leaves."""

    _dynamic: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(record: Any) -> tuple[list, tuple]:
            leaves = [
                (jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in cls._dynamic
            ]
            return leaves, tuple(getattr(record, name) for name in cls._static)

        def unflatten(static: tuple, leaves: Any) -> Any:
            return cls._of(**dict(zip(cls._dynamic + cls._static, (*leaves, *static), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        record = object.__new__(cls)
        vars(record).update(fields)
        return record

    def _replace(self, **fields: Any) -> Self:
        return self._of(**vars(self) | fields)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one.")

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"
