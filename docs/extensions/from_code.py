"""Completes two reference pages from the code: api.md from the docstrings, and commands.md from the commands' help."""

import inspect
import re
from functools import cached_property

import typer

import h2coord
import h2coord.cli
import h2coord.testing


def public_members(cls):
    """Yield the name and the object of each public method and property, apart from older aliases."""
    members = {}
    for owner in cls.__mro__:
        if owner.__module__.startswith("h2coord"):
            for name, member in vars(owner).items():
                members.setdefault(name, member)
    for name, member in members.items():
        if isinstance(member, classmethod | staticmethod) and name == "load":
            member = member.__func__
        is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
        if is_code and not name.startswith("_") and defined_name(member) == name:
            yield name, member


def defined_name(member):
    """Return the name under which a member was defined. An alias is reached by another name."""
    if isinstance(member, property):
        return member.fget.__name__
    if isinstance(member, cached_property):
        return member.func.__name__
    return member.__name__


def plugin_names():
    return [name for name in vars(h2coord.testing) if name.startswith(("assert_", "swarm", "relay"))]


def public():
    """Yield the name and the object of all that the API page shows."""
    for name in h2coord.__all__:
        thing = getattr(h2coord, name)
        yield name, thing
        if inspect.isclass(thing):
            for member_name, member in public_members(thing):
                yield f"{name}.{member_name}", member
    for name in plugin_names():
        yield f"testing.{name}", inspect.unwrap(getattr(h2coord.testing, name))


def class_directive(name):
    # Users get most objects from a function, so the constructor's signature is left out.
    directive = f".. autoclass:: h2coord.{name}()\n"
    for member_name, member in public_members(getattr(h2coord, name)):
        kind = "automethod" if inspect.isfunction(member) else "autoproperty"
        directive += f"\n   .. {kind}:: {member_name}\n"
    return directive


def rst_block(*directives):
    return "```{eval-rst}\n" + "\n".join(directives) + "```"


def api_sections():
    """Each class has a heading, so that a page can link to it as api.md#observations."""
    classes = [name for name in h2coord.__all__ if inspect.isclass(getattr(h2coord, name))]
    errors = [name for name in classes if issubclass(getattr(h2coord, name), Exception)]

    yield "## Functions"
    yield rst_block(*(f".. autofunction:: h2coord.{name}\n" for name in h2coord.__all__ if name not in classes))
    yield "## Classes"
    for name in classes:
        if name not in errors:
            yield f"### {name}"
            yield rst_block(class_directive(name))
    yield "## Errors"
    yield rst_block(*(f".. autoexception:: h2coord.{name}()\n" for name in errors))
    yield "## The pytest plugin"
    yield rst_block(*(f".. autofunction:: h2coord.testing.{name}\n" for name in plugin_names()))


def as_markdown(help_text):
    """Set options as code, and keep a wildcard from starting emphasis."""
    return re.sub(r"(?<![\w`])--[a-z-]+", r"`\g<0>`", help_text).replace("*", r"\*")


def command_sections():
    program = typer.main.get_command(h2coord.cli.app)
    for name, command in program.commands.items():
        context = command.context_class(command, info_name=name)
        yield f"## h2coord {name}"
        yield as_markdown(command.help)
        usage = re.sub("[{}]", "", " ".join(command.collect_usage_pieces(context)))
        yield f"```text\nh2coord {name} {usage}\n```"
        for parameter in command.params:
            term, help_text = parameter.get_help_record(context)
            if parameter.param_type_name == "argument":
                term = parameter.metavar  # Typer would add the Python type.
            yield f"`{term}`\n: {as_markdown(help_text)}"


def complete_page(app, docname, source):
    sections = {"reference/api": api_sections, "reference/commands": command_sections}.get(docname)
    if sections:
        source[0] = "\n\n".join([source[0], *sections()]) + "\n"


def list_classes_once(app, domain, kind, content):
    """Keep a class out of the page's contents, which have its heading already."""
    if kind == "class":
        content.parent["no-contents-entry"] = True


def setup(app):
    app.connect("object-description-transform", list_classes_once)
    app.connect("source-read", complete_page)
