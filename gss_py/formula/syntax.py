"""The grammar inside a term: calls, their options, and arithmetic.

Python's own parser would not do. It rejects `class` and `2nd`, rewrites µ as μ, and gives `^`, `&` and `|`
a precedence that no reader of R expects.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gss_py.errors import FormulaError
from gss_py.formula.functions import COMPARISON, PRECEDENCE, UNARY
from gss_py.formula.hints import OWN_FUNCTION
from gss_py.formula.tokens import BOOLEANS, Span, Token

MAX_DEPTH = 100

_TOO_DEEP = f"This expression is more than {MAX_DEPTH} operations deep. Compute it as a column of the data."
_WORDS = {
    "and": "Write '&' for 'and'.",
    "or": "Write '|' for 'or'.",
    "not": "Write '~' for 'not'.",
    "if": "Write where(condition, a, b) for a choice.",
    "for": "Loops are not allowed in a formula.",
    "in": 'Write (g == "a") | (g == "b") to test for several values.',
    "%in%": '\'%in%\' is not supported. Write a/b for nesting, or (g == "a") | (g == "b") for a test.',
    "lambda": f"A lambda is not allowed in a formula. {OWN_FUNCTION}",
    "import": f"Imports are not allowed in a formula. {OWN_FUNCTION}",
}


@dataclass(frozen=True)
class Syntax:
    """What was written, before any name is looked up."""

    kind: str  # literal, name, quoted, call, operator, sequence, or the bars of a random effect
    value: Any  # the literal's value, the name, or the operator's symbol
    span: Span
    arguments: tuple["Syntax", ...] = ()
    keywords: Mapping[str, "Keyword"] = field(default_factory=dict)
    depth: int = 0

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names


@dataclass(frozen=True)
class Keyword:
    span: Span  # of the name
    value: Syntax


class Cursor:
    """Reads syntax from tokens, left to right."""

    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = tokens
        self._position = 0
        self._depth = 0

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def expression(self, above: int = 0) -> Syntax:
        """The longest expression whose operators all bind more tightly than `above`."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self.next.span.error(_TOO_DEEP)
        left = self._signed()
        while (precedence := PRECEDENCE.get(self.next.kind, 0)) > above:
            symbol = self.take().kind
            right = self.expression(precedence - 1 if symbol == "**" else precedence)
            left = _branch("operator", symbol, left.span.through(right.span), [left, right])
            if precedence == COMPARISON == PRECEDENCE.get(self.next.kind):
                raise self.next.span.error("Comparisons cannot be chained. Write (a < x) & (x < b).")
        self._depth -= 1
        return left

    def atom(self) -> Syntax:
        """A number, a label, a name, a call, or something in brackets."""
        if self.next.kind not in ("number", "string", "name", "quoted", "(", "["):
            raise self.next.span.error("A column, a number or a call is missing here.")
        token = self.take()
        if token.kind == "number":
            return Syntax("literal", _number(token), token.span)
        if token.kind == "string":
            return Syntax("literal", token.value, token.span)
        if token.kind in ("(", "["):
            return self._bracketed(token)
        if token.kind == "name" and self.next.kind == "(":
            self.take()
            arguments, keywords = self._arguments(")")
            return _branch("call", token.value, token.span.through(self.take().span), arguments, keywords)
        if token.kind == "name" and token.value in BOOLEANS:
            return Syntax("literal", BOOLEANS[token.value], token.span)
        return Syntax(token.kind, token.value, token.span)

    def barred(self) -> Syntax | None:
        """Take (effects | groups) or (effects || groups), if that is next. Its value is their tokens."""
        tokens, first, depth, bars = self._tokens, self._position, 0, []
        if self.next.kind != "(":
            return None
        for last in range(first, len(tokens)):
            depth += (tokens[last].kind in ("(", "[")) - (tokens[last].kind in (")", "]"))
            bars += [last] * (depth == 1 and tokens[last].kind == "|")
            if not depth:
                break
        if not bars:
            return None
        bars, self._position = bars[: 1 + (bars[0] + 1 in bars)], last + 1
        sides = (
            [*tokens[start + 1 : end], Token("end", "", tokens[end].span)]
            for start, end in ((first, bars[0]), (bars[-1], last))
        )
        return Syntax("|" * len(bars), tuple(sides), tokens[first].span.through(tokens[last].span))

    def unexpected(self, remedy: str) -> FormulaError:
        """The error for a next token that cannot follow the complete expression before it."""
        token, previous = self.next, self._tokens[self._position - 1]
        for word in (token, previous):
            if word.kind in ("name", "%in%") and word.value in _WORDS:
                return word.span.error(_WORDS[word.value])
        if token.kind == "[":
            return token.span.error(
                "Subscripts are not allowed in a formula. Make this a column of the data."
            )
        if token.kind == "name" and token.value.startswith("."):
            return token.span.error(
                "Attributes are not allowed in a formula. Make this a column of the data."
            )
        if previous.kind == "name" and token.kind in ("name", "number"):
            both = previous.span.through(token.span)
            return both.error(f"{remedy} If this is one name, put it in backticks: `{both.text}`.")
        return token.span.error(remedy)

    def _signed(self) -> Syntax:
        if self.next.kind not in ("+", "-", "~", "!"):
            return self.atom()
        sign = self.take()
        # Each negation binds as in its own language: R's `!a > b` negates the comparison.
        operand = self.expression(COMPARISON - 1 if sign.kind == "!" else UNARY)
        if sign.kind == "+":
            return operand
        return _branch(
            "operator", "-" if sign.kind == "-" else "~", sign.span.through(operand.span), [operand]
        )

    def _bracketed(self, opener: Token) -> Syntax:
        items, keywords = self._arguments(")" if opener.kind == "(" else "]")
        for keyword in keywords.values():
            raise keyword.span.error("An option belongs in a call, as in s(x, m=3). Write '==' to compare.")
        has_comma = len(items) != 1 or self._tokens[self._position - 1].kind == ","
        span = opener.span.through(self.take().span)
        if opener.kind == "[" or has_comma:
            return _branch("sequence", None, span, items)
        inner = items[0]
        return Syntax(inner.kind, inner.value, span, inner.arguments, inner.keywords, inner.depth)

    def _arguments(self, closer: str) -> tuple[list[Syntax], dict[str, Keyword]]:
        arguments: list[Syntax] = []
        keywords: dict[str, Keyword] = {}
        while self.next.kind != closer:
            if self.next.kind == "name" and self._tokens[self._position + 1].kind == "=":
                name, _ = self.take(), self.take()
                if name.value in keywords:
                    raise name.span.error(f"The option {name.value!r} is given twice. Keep one.")
                keywords[name.value] = Keyword(name.span, self.expression())
            elif keywords:
                raise self.next.span.error("Unnamed arguments come before named options. Move this forward.")
            else:
                arguments.append(self.expression())
            if self.next.kind == ",":
                self.take()
            elif self.next.kind == ":":
                raise self.unexpected("':' goes between terms, as in s(a):s(b). Write a * b for a product.")
            elif self.next.kind != closer:
                raise self.unexpected("An operator or a comma is missing here.")
        return arguments, keywords


def _branch(
    kind: str, value: Any, span: Span, arguments: list[Syntax], keywords: dict[str, Keyword] | None = None
) -> Syntax:
    keywords = keywords or {}
    children = [*arguments, *(keyword.value for keyword in keywords.values())]
    depth = 1 + max((child.depth for child in children), default=0)
    if depth > MAX_DEPTH:
        raise span.error(_TOO_DEEP)
    return Syntax(kind, value, span, tuple(arguments), keywords, depth)


def _number(token: Token) -> int | float:
    value = float(token.value)
    if not math.isfinite(value):
        raise token.span.error("This number is too large. Numbers go up to about 1e308.")
    # Whole numbers stay exact, since they may be the labels of levels.
    return int(token.value.lstrip("0") or "0") if token.value.isdigit() else value
