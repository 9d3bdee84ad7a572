"""The checked tree of an expression. A node is spelt once, when it is made."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gss_py.formula.functions import ATOM, COMPARISON, POWER, PRECEDENCE, UNARY
from gss_py.formula.tokens import spell_name, spell_value


@dataclass(frozen=True, eq=False)
class Node:
    """Arithmetic on nodes drops zeros and ones; the functions below keep what the user wrote."""

    kind: (
        str  # constant, column, prefix, operator, function, cells, or supplied for a function of the context
    )
    value: Any  # the constant, the column's name, the symbol, or the function's name
    text: str
    precedence: int = ATOM
    arguments: tuple["Node", ...] = ()
    columns: tuple[str, ...] = ()
    supplied: Callable[..., Any] | None = None
    keywords: tuple[str, ...] = ()  # the names of a supplied function's last arguments

    @property
    def number(self) -> float | None:
        return self.value if self.kind == "constant" and isinstance(self.value, float) else None

    def __neg__(self) -> "Node":
        if self.number is not None:
            return constant(-self.number)
        return self.arguments[0] if (self.kind, self.value) == ("prefix", "-") else prefix("-", self)

    def __add__(self, other: "Node") -> "Node":
        if self.number is not None and other.number is not None:
            return constant(self.number + other.number)
        if self.number == 0 or other.number == 0:
            return other if self.number == 0 else self
        return operator("+", self, other)

    def __sub__(self, other: "Node") -> "Node":
        if self.number == 0 or other.number == 0 or None not in (self.number, other.number):
            return self + -other
        return operator("-", self, other)

    def __mul__(self, other: "Node") -> "Node":
        if self.number == 0 or other.number == 0:
            return ZERO
        if self.number is not None and other.number is not None:
            return constant(self.number * other.number)
        if self.number == 1 or other.number == 1:
            return other if self.number == 1 else self
        return operator("*", self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return self if self.number == 0 or other.number == 1 else operator("/", self, other)

    def __pow__(self, other: "Node") -> "Node":
        if other.number == 0:
            return ONE
        return self if other.number == 1 else operator("**", self, other)


def constant(value: float | str, name: str | None = None) -> Node:
    """A number or a label. One that has a `name` is spelt by it, which keeps labels of terms readable."""
    if isinstance(value, str):
        return Node("constant", value, name or spell_value(value))
    number = float(value) + 0.0  # adding zero turns -0.0 into 0.0
    text = repr(number).removesuffix(".0")
    if not math.isfinite(number):
        text = text.replace("inf", "np.inf").replace("nan", "np.nan")
    return Node("constant", number, name or text, UNARY if number < 0 and not name else ATOM)


def column(name: str, *, quoted: bool = False) -> Node:
    return Node("column", name, spell_name(name, quoted=quoted), columns=(name,))


def prefix(symbol: str, operand: Node) -> Node:
    text = symbol + _bracketed(operand, operand.precedence <= UNARY)
    return Node("prefix", symbol, text, UNARY, (operand,), operand.columns)


def operator(symbol: str, left: Node, right: Node) -> Node:
    precedence = PRECEDENCE[symbol]
    if precedence == POWER:
        first = _bracketed(left, left.precedence <= POWER)
        text = f"{first}**{_bracketed(right, right.precedence < POWER)}"
    else:
        # Comparisons are bracketed beside & and | too, so that R and Python readers see the same thing.
        first = _bracketed(left, left.precedence < precedence or left.precedence == COMPARISON)
        second = _bracketed(right, right.precedence <= precedence or right.precedence == COMPARISON)
        text = f"{first} {symbol} {second}"
    return Node("operator", symbol, text, precedence, (left, right), _columns(left, right))


def function(name: str, *arguments: Node) -> Node:
    text = f"{name}({', '.join(argument.text for argument in arguments)})"
    return Node("function", name, text, ATOM, arguments, _columns(*arguments))


def cells(*factors: Node) -> Node:
    text = ":".join(f"I({node.text})" if node.precedence < ATOM else node.text for node in factors)
    return Node("cells", ":", text, ATOM, factors, _columns(*factors))


def gaps(name: str) -> Node:
    return Node("gaps", name, f"missing({spell_name(name)})", columns=(name,))


def supplied(name: str, compute: Callable[..., Any], unnamed: list[Node], named: dict[str, Node]) -> Node:
    words = [*(node.text for node in unnamed), *(f"{key}={node.text}" for key, node in named.items())]
    arguments = (*unnamed, *named.values())
    text = f"{name}({', '.join(words)})"
    return Node("supplied", name, text, ATOM, arguments, _columns(*arguments), compute, tuple(named))


def _bracketed(node: Node, needed: bool) -> str:
    return f"({node.text})" if needed else node.text


def _columns(*nodes: Node) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for node in nodes for name in node.columns))


ZERO, ONE, TWO = constant(0), constant(1), constant(2)
