"""Admit syntax as an expression or as a constant. Whatever is not listed is refused."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gss_py.errors import DataError, either, marked, suggestion
from gss_py.formula import tree
from gss_py.formula.evaluation import evaluate
from gss_py.formula.functions import ALIASES, CONSTANTS, FUNCTIONS
from gss_py.formula.hints import FUNCTION_HINTS, OWN_FUNCTION
from gss_py.formula.syntax import Syntax
from gss_py.formula.tokens import Span

_TERM_FUNCTIONS = ("s", "ti", "te", "lin", "offset", "jump", "C", "poly", "center", "scale")
_NUMPY = ("np.", "numpy.")


class Checker:
    """Holds the context, and notes in `used` the entries that the formula's meaning depends on."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        self._context = context
        self.used: dict[str, Any] = {}

    def node(self, syntax: Syntax) -> tree.Node:
        match syntax.kind:
            case "literal":
                return tree.constant(syntax.value)
            case "quoted":
                return tree.column(syntax.value, quoted=self._is_constant(syntax.value))
            case "name":
                return self._name(syntax)
            case "call":
                return self._call(syntax)
            case "operator":
                operands = [self.node(argument) for argument in syntax.arguments]
                return (tree.prefix if len(operands) == 1 else tree.operator)(syntax.value, *operands)
        raise syntax.span.error("A list can only be the value of an option, as in domain=(0, 1).")

    def constant(self, syntax: Syntax) -> Any:
        """The value of an option: a number, a label, a truth value, or a tuple of these."""
        if syntax.kind == "literal":
            return syntax.value
        if syntax.kind == "sequence" or (syntax.calls("c") and not syntax.keywords):
            return tuple(self.constant(item) for item in syntax.arguments)
        if syntax.kind == "name" and self._is_constant(syntax.value):
            value = self.used[syntax.value]
            if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1:
                return tuple(_scalar(item, syntax) for item in value)
            return _scalar(value, syntax)
        node = self.node(syntax)
        if node.columns:
            raise syntax.span.error(
                f"A constant is needed here, but {node.columns[0]!r} is read as a column. "
                f"Put a word in quotation marks{either(', or pass the value in context', '')}."
            )
        try:
            value = evaluate(node, {}).item()
        except DataError as error:
            raise syntax.span.error(marked(error)) from error
        return int(value) if isinstance(value, float) and value.is_integer() else value

    def function(self, name: str) -> Callable[..., Any] | None:
        """The context's function of this name, if it has one."""
        if not callable(self._context.get(name)):
            return None
        self.used[name] = self._context[name]
        return self._context[name]

    def _is_constant(self, name: str) -> bool:
        if name not in self._context or callable(self._context[name]):
            return False
        self.used[name] = self._context[name]
        return True

    def _name(self, syntax: Syntax) -> tree.Node:
        name = syntax.value
        if name.startswith(_NUMPY):
            short = name.partition(".")[2]
            if short not in CONSTANTS:
                raise syntax.span.error(
                    "NumPy's constants here are np.pi, np.e, np.inf and np.nan, and a function needs "
                    "its brackets. If this is a column, put it in backticks."
                )
            return tree.constant(CONSTANTS[short], f"np.{short}")
        if not name.strip("."):
            raise syntax.span.error(
                "The dot for all other columns cannot stand here. Name each term, as in s(a) + s(b)."
            )
        if self._is_constant(name):
            return tree.constant(_scalar(self.used[name], syntax), name)
        return tree.column(name)

    def _call(self, syntax: Syntax) -> tree.Node:
        written = syntax.value
        short = written.partition(".")[2] if written.startswith(_NUMPY) else written
        name = ALIASES.get(short, short)
        start = syntax.span.source.index(written, syntax.span.start)  # past any brackets around the call
        where = Span(syntax.span.source, start, start + len(written))
        supplied = None if written in _TERM_FUNCTIONS else self._context.get(written)
        if name in FUNCTIONS or name == "I":
            # Labels and derivatives write the listed functions by name, so a name has one meaning.
            if callable(supplied) and supplied is not getattr(np, name, None):
                raise where.error(f"{written}() is built in. Give the function in context another name.")
            return self._listed(name, syntax)
        if callable(supplied):
            self.used[written] = supplied
            named = {key: self.node(keyword.value) for key, keyword in syntax.keywords.items()}
            return tree.supplied(written, supplied, [self.node(item) for item in syntax.arguments], named)
        if name in FUNCTION_HINTS:
            raise where.error(FUNCTION_HINTS[name])
        own = [key for key, value in self._context.items() if callable(value)]
        nearest = suggestion(short, [*_TERM_FUNCTIONS, "I", "Surv", "strata", *FUNCTIONS, *ALIASES, *own])
        raise where.error(f"{written}() is not a function that a formula can use.{nearest} " + OWN_FUNCTION)

    def _listed(self, name: str, syntax: Syntax) -> tree.Node:
        for keyword in syntax.keywords.values():
            raise keyword.span.error(f"{syntax.value}() takes no named options. Give its arguments in order.")
        arities = (1,) if name == "I" else FUNCTIONS[name].arities
        if len(syntax.arguments) not in arities:
            count = " or ".join(map(str, arities)) + (" argument" if arities == (1,) else " arguments")
            raise syntax.span.error(f"{syntax.value}() takes {count}, not {len(syntax.arguments)}.")
        if name == "round" and len(syntax.arguments) == 2:
            digits = self.constant(syntax.arguments[1])
            if type(digits) is not int or abs(digits) > 300:
                raise syntax.arguments[1].span.error(
                    "The digits of round() are a small whole number, like 2."
                )
        arguments = [self.node(argument) for argument in syntax.arguments]
        # I() only shields arithmetic from the algebra of terms, and that is done by now.
        return arguments[0] if name == "I" else tree.function(name, *arguments)


def _is_finite(number: Any) -> bool:
    try:
        return math.isfinite(number)
    except OverflowError:  # Python's integers outgrow a float
        return False


def _scalar(value: object, syntax: Syntax) -> Any:
    """A value from the context, as one of Python's own types."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | float | np.integer | np.floating) and _is_finite(value):
        return int(value) if isinstance(value, int | np.integer) else float(value)
    raise syntax.span.error(
        f"{syntax.value!r} in the context must be a finite number or a string here, not this "
        f"{type(value).__name__}. Values that vary by row belong in the data; `{syntax.value}` in backticks "
        "is always the column."
    )
