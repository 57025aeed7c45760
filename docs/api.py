"""Write api.md from the public docstrings. `make api` runs this, and a test checks that the page is in step."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import h2coord
import h2coord.testing

OPENING = """# Python API

These are the public names, less older aliases. `make api` writes this page from the docstrings that `help()` shows.
[Results](results.md) describes the keys of a summary.
"""


def public():
    """Each public name and its object: the functions, then each class with its members, then the pytest plugin."""
    found = {name: getattr(h2coord, name) for name in sorted(h2coord.__all__, key=lambda name: name[0].isupper())}
    for name, thing in found.items():
        yield name, thing
        members = {}
        for owner in thing.__mro__ if inspect.isclass(thing) else ():
            for member, value in vars(owner).items() if owner.__module__.startswith("h2coord") else ():
                members.setdefault(member, value.__func__ if member == "load" else value)
        for member, value in members.items():
            is_code = inspect.isfunction(value) or isinstance(value, property | cached_property)
            if is_code and not member.startswith("_") and _own_name(value) == member:
                yield f"{name}.{member}", value
    for name, thing in vars(h2coord.testing).items():
        if name.startswith(("assert_", "swarm", "relay")):
            yield f"testing.{name}", inspect.unwrap(thing)


def _own_name(member):
    """An alias has another."""
    return getattr(member, "fget", getattr(member, "func", member)).__name__


def parameters(thing):
    listed = inspect.signature(thing).parameters.values() if inspect.isfunction(thing) else ()
    return [parameter for parameter in listed if parameter.name not in ("self", "cls")]


def heading(name, thing):
    if not inspect.isfunction(thing):
        return f"`{name}`"
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters(thing)]
    return f"`{name}{re.sub('<function .*>', '…', str(inspect.Signature(bare)))}`"


def markdown(docstring):
    text, _, example = docstring.partition("\n\nExample:\n")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^(Returns|Yields):\n {4}(.)", lambda found: f"{found[1]}: {found[2]}", text, flags=re.MULTILINE)
    text = re.sub(r"^Args:\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"^(Raises|Attributes):\n", r"\1:\n\n", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}([\w*]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return text + (f"\n\n```pycon\n{inspect.cleandoc(chr(10) + example)}\n```" if example else "")


def page():
    entries = []
    for name, thing in public():
        level = "###" if name[0].isupper() and "." in name else "##"
        entries.append(f"{level} {heading(name, thing)}\n\n{markdown(inspect.getdoc(thing))}\n")
    return "\n".join([OPENING, *entries])


if __name__ == "__main__":
    (Path(__file__).parent / "reference/api.md").write_text(page(), "utf-8")
