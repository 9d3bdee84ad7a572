"""Writes docs/api.md from the public signatures and docstrings: python docs/write_api.py"""

import inspect
import re
from dataclasses import is_dataclass
from functools import cached_property
from pathlib import Path

import gss_py as gss
import gss_py.sklearn

PAGE = Path(__file__).with_name("api.md")
OPENING = """# API reference

These names are public, and are kept from release to release. Every other module and name is private.
`python docs/write_api.py` writes this page from the docstrings."""
# Every result has these, and Fit shows what they do.
SHARED = ("notes", "summary", "plot", "report", "save")


def call(name, function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"`{name}{inspect.Signature(parameters)}`"


def description(thing):
    """The docstring, with its arguments as a list."""
    text, *sections = re.split(r"\n+(?:Args|Attributes):\n", inspect.getdoc(thing) or "")
    items = [
        re.sub(r"([\w, *]+): ", r"- `\1`: ", " ".join(item.split()), count=1)
        for section in sections
        for item in re.split(r"\n(?=    \S)", section)
    ]
    return "\n\n".join(filter(None, [text, "\n".join(items)]))


def members(cls):
    """The public attributes that gss_py gives a class, its bases' first."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("gss_py"):
            found |= {name: base for name in vars(base) if re.match(r"(?!set_\w+_request)[a-z]", name)}
    return found


def of_class(name, cls):
    is_input = name in ("Constraint", "SSANOVARegressor", "SSANOVAClassifier")
    parts = [f"### {name}", *[call(name, cls)] * is_input, description(cls)]
    values, methods, shared = [], [], []
    for member, base in members(cls).items():
        value = getattr(cls, member)
        if cls is not gss.Fit and base.__module__ == "gss_py.result" and member in SHARED:
            shared.append(f"`{member}`")
        elif isinstance(value, property | cached_property):
            values.append(f"- `{member}`: {' '.join(description(value).split())}")
        elif callable(value):
            methods += [f"#### {name}.{member}", call(member, value), description(value)]
        else:
            assert is_dataclass(cls), f"{name}.{member} should be private"
    also = f"It also has {', '.join(shared)}, as a `Fit` does." * bool(shared)
    return [*parts, also, "\n".join(values), *methods]


def page():
    public = {name: getattr(module, name) for module in (gss, gss_py.sklearn) for name in module.__all__}
    errors = {name: cls for name, cls in public.items() if name.endswith(("Error", "Warning"))}
    parts = [OPENING, "## Functions"]
    for name, function in public.items():
        if inspect.isfunction(function):
            parts += [f"### {name}", call(name, function), description(function)]
    parts.append("## Classes")
    for name, cls in sorted(public.items(), key=lambda item: item[0] != "Fit"):
        if inspect.isclass(cls) and name not in errors:
            parts += of_class(name, cls)
    parts += ["## Errors and warnings"]
    parts += ["\n".join(f"- `{name}`: {' '.join(description(cls).split())}" for name, cls in errors.items())]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
