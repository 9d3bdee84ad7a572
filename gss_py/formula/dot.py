"""The dot that stands for every other column. It is written out as text, so a saved formula has none."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from gss_py.errors import FormulaError
from gss_py.formula.formula import parse
from gss_py.formula.terms import Smooth
from gss_py.formula.tokens import Token, spell_name, tokenize

# How a column enters: as a curve under s(.) and a line under a bare dot; unpenalised; or as s(g).
Role = Literal["smooth", "plain", "shrunken"]


def has_dot(text: str) -> bool:
    return any(map(_is_dot, tokenize(text)))


@dataclass(frozen=True)
class _Addend:
    """What stands between the signs of the right side, outside any brackets."""

    sign: str
    tokens: list[Token]

    @property
    def text(self) -> str:
        return self.tokens[0].span.through(self.tokens[-1].span).text

    @property
    def names(self) -> set[str]:
        """Those that are neither functions nor options."""
        following = [token.kind for token in self.tokens[1:]] + [""]
        pairs = zip(self.tokens, following, strict=True)
        return {
            one.value for one, after in pairs if one.kind in ("name", "quoted") and after not in ("(", "=")
        }

    @property
    def column(self) -> str | None:
        """The x of a lone x or s(x)."""
        words = [token.value for token in self.tokens]
        is_lone = len(words) == 1 or (len(words) == 4 and words[:2] == ["s", "("])
        return self.names.pop() if is_lone and len(self.names) == 1 and "." not in words else None

    def written_out(self, roles: Mapping[str, Role]) -> str:
        tokens, text, start = self.tokens, "", self.tokens[0].span.start
        roles = {name: role for name, role in roles.items() if name not in self.names}
        for k in (k for k, token in enumerate(tokens) if _is_dot(token)):
            first = last = k
            if [token.value for token in tokens[max(k - 2, 0) : k]] == ["s", "("]:
                first, last = k - 2, next(j for j in range(k, len(tokens)) if _depth(tokens[k : j + 1]) < 0)
            if _is_in_call(tokens[:first]) or (last > k + 1 and tokens[k + 3 : k + 4][0].kind != "="):
                raise tokens[k].span.error("The dot stands alone or in s(.), as in y ~ . or y ~ s(.)**2.")
            if not roles:
                raise tokens[k].span.error("No column is left for the dot to stand for. Name the terms.")
            source = tokens[k].span.source
            options = source[tokens[k].span.end : tokens[last].span.start] if last > k else None
            terms = " + ".join(_term(name, role, options) for name, role in roles.items())
            is_whole = last - first + 1 == len(tokens) and self.sign == "+"
            text += source[start : tokens[first].span.start] + (terms if is_whole else f"({terms})")
            start = tokens[last].span.end
            # One column has no pairs.
            if len(roles) == 1 and tokens[last + 2 :] and tokens[last + 1].kind == "**":
                start = tokens[last + 2].span.end
        return text + tokens[0].span.source[start : tokens[-1].span.end]


class Dotted:
    """A formula with a dot."""

    def __init__(self, text: str, context: Mapping[str, Any] | None) -> None:
        tokens = tokenize(text)
        tilde = next((k for k, token in enumerate(tokens) if token.kind == "~"), 0)
        self.left, self.context = text[: tokens[tilde].span.end] if tilde else text, context
        self.response = parse(f"{self.left} 1" if tilde else text, context).response
        self.addends = list(_addends(tokens[tilde + 1 : -1]))

    @property
    def spoken_for(self) -> set[str]:
        """The columns of the response, of offsets, strata and main effects that the formula gives by name."""
        names = set(self.response.columns)
        for addend in (own for own in self.addends if own.sign == "+"):
            # A mistake is better shown in the whole formula.
            with suppress(FormulaError):
                alone = parse(f"{self.left} {addend.text}", self.context)
                names.update(alone.strata, *(offset.columns for offset in alone.offsets))
                for margin in (term.margins[0] for term in alone.terms if len(term.margins) == 1):
                    # I(x**2) and jump(x) go beside a term in x, and not in its place.
                    if isinstance(margin, Smooth):
                        names.update(name for variable in margin.variables for name in variable.columns)
                    elif margin.variables[0].inner.column and getattr(margin, "transform", "") != "jump":
                        names.update(margin.variables[0].columns)
        return names

    @property
    def removed(self) -> set[str]:
        """The columns in - x or - s(x)."""
        return {own.column for own in self.addends if own.sign == "-" and own.column}

    def written_out(self, roles: Mapping[str, Role], others: set[str]) -> str:
        """The `others` are the columns that the dot passed over, so that they need no removing."""
        words = [
            f"{own.sign} {own.written_out(roles)}"
            for own in self.addends
            if own.sign == "+" or own.column not in others
        ]
        return f"{self.left} {' '.join(words).removeprefix('+ ')}"


def _term(name: str, role: Role, options: str | None) -> str:
    word = spell_name(name)
    if role == "smooth" and options is not None:
        return f"s({word}{options})"
    return f"s({word})" if role == "shrunken" else word


def _is_dot(token: Token) -> bool:
    return (token.kind, token.value) == ("name", ".")


def _depth(tokens: list[Token]) -> int:
    return sum((token.kind == "(") - (token.kind == ")") for token in tokens)


def _is_in_call(before: list[Token]) -> bool:
    """Whether these tokens leave a function's bracket open."""
    opened: list[bool] = []
    for previous, token in zip([None, *before], before, strict=False):
        if token.kind == "(":
            opened.append(previous is not None and previous.kind == "name")
        elif token.kind == ")":
            opened.pop()
    return any(opened)


def _addends(tokens: list[Token]) -> Iterator[_Addend]:
    sign, own, depth = "+", [], 0
    for token in tokens:
        depth += _depth([token])
        if depth or token.kind not in ("+", "-"):
            own.append(token)
        elif own:
            yield _Addend(sign, own)
            sign, own = token.kind, []
        else:
            sign = "+" if sign == token.kind else "-"
    if not own:
        raise tokens[-1].span.error("A term is missing after this sign.")
    yield _Addend(sign, own)
