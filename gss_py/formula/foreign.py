"""formulaic's own Formula, spelt as text. Its expressions are then checked like any others, and never run."""

from typing import Any

import formulaic

from gss_py.errors import FormulaError
from gss_py.formula.syntax import Cursor
from gss_py.formula.tokens import spell_name, tokenize


def as_text(formula: Any) -> str:
    if isinstance(formula, str):
        return formula
    if not isinstance(formula, formulaic.Formula):
        raise FormulaError(f'A formula is a string such as "y ~ s(x)", not {type(formula).__name__}.')
    left, right = getattr(formula, "lhs", ()), getattr(formula, "rhs", formula)
    if not all(hasattr(term, "factors") for term in (*left, *right)):
        raise FormulaError(
            "This formulaic.Formula has several parts. Give one response and one sum of terms, and write "
            'random effects in a string, as in "y ~ x + (1 | g)".'
        )
    responses, terms = ([":".join(map(_spelt, term.factors)) for term in side] for side in (left, right))
    if len(responses) > 1:
        raise FormulaError(f"This formulaic.Formula has {len(responses)} responses. Fit one at a time.")
    terms = [term for term in terms if term != "1"] if "1" in terms else ["0", *terms]
    return f"{''.join(responses)} ~ {' + '.join(terms) or '1'}".lstrip()


def _spelt(factor: Any) -> str:
    """formulaic drops the backticks of a name, and the braces of {a + b}."""
    if factor.eval_method.value == "lookup":
        return spell_name(factor.expr)
    is_arithmetic = Cursor(tokenize(factor.expr)).expression().kind == "operator"
    return f"I({factor.expr})" if is_arithmetic else factor.expr
