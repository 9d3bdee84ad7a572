"""One formula for several linear predictors. Each part keeps its own terms, and labels them "name: term"."""

from collections.abc import Mapping
from typing import Any

from gss_py.errors import FormulaError, marked, option
from gss_py.formula.dot import has_dot
from gss_py.formula.formula import Formula, joined, parse
from gss_py.formula.tokens import tokenize


def with_parts(formula: Formula, sides: Mapping[str, str], context: Mapping[str, Any] | None) -> Formula:
    """With a further predictor for each right side, which an option of that name gave."""
    if not sides:
        return formula
    return joined(
        {"": formula, **{name: _part(formula, name, text, context) for name, text in sides.items()}}
    )


def right_side(formula: Formula) -> str:
    """Such as "~ s(x)"."""
    return formula.text[_tilde(formula.text) :]


def _part(formula: Formula, name: str, text: str, context: Mapping[str, Any] | None) -> Formula:
    side = text.strip().removeprefix("~").strip()
    try:
        if not side or any(token.kind == "~" for token in tokenize(side)):
            raise FormulaError('Give terms without a response, as in "~ s(x) + g".')
        if has_dot(f"y ~ {side}"):
            raise FormulaError('The dot is for the mean. Name the variables, or give "auto".')
        part = parse(f"{formula.text[: _tilde(formula.text)]}~ {side}", context)
    except FormulaError as error:
        raise FormulaError(f"In {option(name, text)}: {marked(error)}") from None
    if part.offsets:
        raise FormulaError(f"{option(name, text)} has an offset, which only the mean can. Make it a term.")
    return part


def _tilde(text: str) -> int:
    """Where the response ends. It may hold a negation within brackets."""
    depth = 0
    for token in tokenize(text):
        depth += (token.kind == "(") - (token.kind == ")")
        if token.kind == "~" and not depth:
            return token.span.start
    return len(text)
