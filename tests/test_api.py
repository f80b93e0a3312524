"""The public names and signatures, which are permanent: `api.txt` may only grow."""

import inspect
import pydoc
import re
from pathlib import Path

import multipolax as mx


def signature(function):
    whole = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(inspect.Signature(plain))


def describe(name, thing):
    """A line for a public thing and for each public thing in it."""
    if inspect.ismodule(thing):
        members = thing.__all__
    elif inspect.isclass(thing):
        yield name + signature(thing)
        inherited = set(dir(tuple)) if issubclass(thing, tuple) else set()
        members = {*dir(thing), *inspect.get_annotations(thing)} - inherited
    else:
        yield name + (signature(thing) if callable(thing) else "")
        return
    for member in sorted(members):
        if not member.startswith("_"):
            yield from describe(f"{name}.{member}", getattr(thing, member, None))


def test_public_names_and_signatures():
    pinned = Path(__file__).with_name("api.txt").read_text(encoding="utf-8")
    assert list(describe("mx", mx)) == pinned.splitlines()


def test_every_other_module_is_private():
    package = Path(mx.__file__).parent
    paths = (path.relative_to(package).with_suffix("") for path in package.rglob("*.py"))
    parts = (tuple(part for part in path.parts if part != "__init__") for path in paths)
    public = {".".join(each) for each in parts if not any(part[0] == "_" for part in each)}
    assert public - {""} == {name for name in mx.__all__ if inspect.ismodule(getattr(mx, name))}


def test_help_shows_no_expanded_alias_and_no_private_class():
    modules = [mx, *filter(inspect.ismodule, map(vars(mx).get, mx.__all__))]
    things = [getattr(module, name) for module in modules for name in module.__all__]
    for thing in things:
        if not inspect.ismodule(thing):
            shown = pydoc.plain(pydoc.render_doc(thing)).split("\n", 1)[1]
            assert not re.search(
                r"multipolax[\w.]*\._|Record|ForwardRef|numpy\.number|jax\._src", shown
            ), shown
