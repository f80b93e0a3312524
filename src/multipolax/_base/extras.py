"""The packages that only some functions need."""

from importlib import import_module
from types import ModuleType


def optional_module(name: str, user: str, extra: str, package: str | None = None) -> ModuleType:
    """The module, or an error that says what needs it, and which extra installs it."""
    try:
        return import_module(name)
    except ImportError as error:
        package = package or name
        raise ImportError(
            f"{user} needs {package}. Run `pip install {package}`, or install the `{extra}` extra."
        ) from error
