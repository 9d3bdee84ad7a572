"""The meaning of one name or call in a formula: s(), ti(), lin(), C(), poly() and the rest."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from gss_py.errors import listing, suggestion
from gss_py.formula.checker import Checker
from gss_py.formula.expression import Expression
from gss_py.formula.options import FrozenMapping, bind, smooth_options
from gss_py.formula.splines import SPLINES, read_spline
from gss_py.formula.syntax import Syntax
from gss_py.formula.terms import Margin, Parametric, Smooth
from gss_py.formula.tokens import Span

MAX_DEGREE, MAX_JUMP_ORDER = 20, 3

_CODINGS = ("treatment", "sum", "helmert", "diff", "poly")
_CONTRASTS = {word: name for name in _CODINGS for word in (f"contr.{name}", name.capitalize(), name)}


class Draft(NamedTuple):
    """A margin as written, before it takes anything from the rest of the formula.

    A "bare" margin takes the options of its main effect, and a "fixed" one keeps its own. A "plain" one is
    s(x) without options: fixed while it stands alone, and bare once it enters a product.
    """

    margin: Margin
    key: Hashable
    span: Span
    mode: Literal["bare", "plain", "fixed"]


class Reader:
    """Reads the calls of one formula, and remembers the levels given to each factor."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        self.checker = Checker(context)
        self._levels: dict[Expression, tuple[Any, ...]] = {}

    def margins(self, syntax: Syntax) -> tuple[Draft, ...]:
        """The margins of one name or call; for te(), those of its highest term."""
        if syntax.calls("ti", "te"):
            return (*self._tensor(syntax), *self._by(syntax))
        if not syntax.calls("s"):
            parametric = self._jump(syntax) if syntax.calls("jump") else self._parametric(syntax)
            return (Draft(parametric, parametric.key, syntax.span, "fixed"),)
        margin, by = self._smooth(syntax, {}), self._by(syntax)
        return (
            Draft(margin, margin.key, syntax.span, "fixed" if margin.options else "bare" if by else "plain"),
            *by,
        )

    def offset(self, call: Syntax) -> Expression:
        return self._number(bind(call, ("x",), "offset(log(n))")["x"])

    def strata(self, call: Syntax) -> Expression:
        columns = [self.variable(argument).inner for argument in call.arguments]
        if call.keywords or not columns or not all(column.column for column in columns):
            raise call.span.error(
                "strata() takes the names of columns, as in strata(site) or strata(site, sex)."
            )
        return Expression.of_parts("strata", *columns)

    def variable(self, syntax: Syntax) -> Expression:
        """An expression, or C() of one without contrasts."""
        if not syntax.calls("C"):
            return self._number(syntax)
        variable, coding = self._factor(syntax)
        if coding:
            raise syntax.span.error("Contrasts apply only to an unpenalised factor. Drop them here.")
        return variable

    def with_levels(self, variable: Expression) -> Expression:
        """Equal expressions must be interchangeable, so levels given once hold wherever the factor is."""
        return replace(variable, levels=self._levels[variable]) if variable in self._levels else variable

    def _number(self, syntax: Syntax) -> Expression:
        if syntax.calls("missing") and not self.checker.function("missing"):
            name = self._number(bind(syntax, ("x",), "missing(x)")["x"]).column
            if name is None:
                raise syntax.span.error("missing() takes the name of a column, as in missing(x).")
            return Expression.of_gaps(name)
        expression = Expression(self.checker.node(syntax))
        if not expression.columns:
            raise syntax.span.error(
                f"{syntax.span.text} is a constant, and a column is needed here. "
                "Put a column's name in backticks if it looks like a number or is also in the context, "
                "and never in quotation marks."
            )
        return expression

    def _smooth(self, call: Syntax, shared: Mapping[str, Any]) -> Smooth:
        options = {**shared, **smooth_options(call, self.checker)}
        if not call.arguments:
            raise call.span.error("s() needs a variable, as in s(x).")
        variables: list[Expression] = []
        for argument in call.arguments:
            if variables and argument.kind == "literal":
                raise argument.span.error("The options of s() are named, as in s(x, m=3) or s(x, k=10).")
            if (variable := self.variable(argument)) in variables:
                raise argument.span.error(f"{variable.text} is in this s() twice. Drop one.")
            variables.append(variable)
        return Smooth.of(tuple(variables), options)

    def _tensor(self, call: Syntax) -> tuple[Draft, ...]:
        shared = smooth_options(call, self.checker)
        if not call.arguments:
            raise call.span.error(f"{call.value}() needs variables, as in {call.value}(a, b).")
        drafts: dict[Hashable, Draft] = {}
        for argument in call.arguments:
            margin: Margin
            mode: Literal["bare", "fixed"] = "fixed" if argument.calls("s", "lin") else "bare"
            if argument.calls("s"):
                if "by" in argument.keywords:
                    raise argument.keywords["by"].span.error(
                        f"by= belongs to the whole term. Write {call.value}(a, b, by=z)."
                    )
                margin = self._smooth(argument, shared)
                if len(margin.variables) > 1 and not argument.keywords:
                    mode = "bare"  # There is no other way to name a margin of several variables.
            elif argument.calls("lin"):
                margin = self._parametric(argument)
            else:
                margin = Smooth.of((self.variable(argument),), shared)
            if margin.key in drafts:
                raise argument.span.error(
                    f"{margin.variables[0].text} is a margin twice. A variable cannot interact with itself; "
                    "drop one."
                )
            drafts[margin.key] = Draft(margin, margin.key, argument.span, mode)
        if shared and not any(isinstance(draft.margin, Smooth) for draft in drafts.values()):
            raise call.span.error(
                "No margin here is smooth, so the options have nothing to act on. Drop them."
            )
        return tuple(drafts.values())

    def _by(self, call: Syntax) -> tuple[Draft, ...]:
        if "by" not in call.keywords:
            return ()
        syntax = call.keywords["by"].value
        variable = self.variable(syntax)
        margin = Parametric(variable, variable.text, "by")
        return (Draft(margin, margin.key, syntax.span, "fixed"),)

    def _jump(self, call: Syntax) -> Parametric:
        """`at` may be missing, as it is in a label."""
        given = bind(call, ("x", "at", "order"), "jump(x, at=3), or jump(x, at=3, order=1) for a kink")
        variable = self._number(given["x"])
        order = self.checker.constant(given["order"]) if "order" in given else 0
        if type(order) is not int or not 0 <= order <= MAX_JUMP_ORDER:
            raise given["order"].span.error(
                "order is the derivative that breaks: 0 for a step, 1 for a kink, and at most "
                f"{MAX_JUMP_ORDER}."
            )
        options: dict[str, Any] = {"order": order}
        if "at" in given:
            at = self.checker.constant(given["at"])
            if isinstance(at, bool) or not _is_label(at):
                raise given["at"].span.error(
                    'at is one finite number, or a date such as "2020-03-01". Write a jump() for each break.'
                )
            options["at"] = int(at) if isinstance(at, float) and at.is_integer() and abs(at) < 1e15 else at
        return Parametric(variable, f"jump({variable.text})", "jump", FrozenMapping(options))

    def _parametric(self, syntax: Syntax) -> Parametric:
        if syntax.calls("lin"):
            inside = bind(syntax, ("x",), "lin(z), or lin(a) + lin(b) for two variables")["x"]
            margin = self._unwrapped(inside)
            return replace(margin, label=f"lin({margin.label})")
        margin = self._unwrapped(syntax)
        is_identity = syntax.calls("I", "np.I", "numpy.I")
        return replace(margin, label=f"I({margin.label})") if is_identity else margin

    def _unwrapped(self, syntax: Syntax) -> Parametric:
        if syntax.calls("C"):
            variable, coding = self._factor(syntax)
            return Parametric(variable, variable.text, None, FrozenMapping(coding))
        if syntax.calls("poly"):
            return self._polynomial(syntax)
        if syntax.calls(*SPLINES) and not self.checker.function(syntax.value):
            inside, options = read_spline(syntax, self.checker)
            spline = Parametric(self._number(inside), "", syntax.value, options)
            return replace(spline, label=spline.spelling)
        if syntax.calls("center", "scale"):
            variable = self._number(bind(syntax, ("x",), f"{syntax.value}(x)")["x"])
            return Parametric(variable, f"{syntax.value}({variable.text})", syntax.value)
        variable = self._number(syntax)
        return Parametric(variable, variable.text)

    def _polynomial(self, call: Syntax) -> Parametric:
        given = bind(call, ("x", "degree", "raw"), "poly(x, 2) or poly(x, 2, raw=True)")
        variable = self._number(given["x"])
        degree = self.checker.constant(given["degree"]) if "degree" in given else 1
        raw = self.checker.constant(given["raw"]) if "raw" in given else False
        if type(degree) is not int or not 1 <= degree <= MAX_DEGREE:
            raise given["degree"].span.error(
                f"The degree is a whole number from 1 to {MAX_DEGREE}. Write s(x) for a more flexible curve."
            )
        if not isinstance(raw, bool):
            raise given["raw"].span.error("raw is True or False.")
        options = FrozenMapping({"degree": degree, "raw": raw})
        return Parametric(variable, f"poly({variable.text}, {degree})", "poly", options)

    def _factor(self, call: Syntax) -> tuple[Expression, dict[str, Any]]:
        given = bind(call, ("x", "contrasts", "levels"), 'C(g), C(g, contr.sum) or C(g, levels=["a", "b"])')
        variable = replace(self._number(given["x"]), is_factor=True)
        if "levels" in given:
            levels = self.checker.constant(given["levels"])
            listed = isinstance(levels, tuple) and levels and all(map(_is_label, levels))
            if not listed or len(set(levels)) < len(levels):
                raise given["levels"].span.error(
                    'levels is a list of distinct labels, as in ["low", "high"].'
                )
            if self._levels.setdefault(variable, levels) != levels:
                raise given["levels"].span.error(
                    f"{variable.text} was given other levels before. Give them once."
                )
        return variable, self._coding(given["contrasts"]) if "contrasts" in given else {}

    def _coding(self, syntax: Syntax) -> dict[str, Any]:
        if syntax.value not in _CONTRASTS:
            known = [f"contr.{name}" for name in _CODINGS]
            raise syntax.span.error(
                f"These contrasts are not known.{suggestion(syntax.value, known)} There are {listing(known)}."
            )
        name = _CONTRASTS[syntax.value]
        if name != "treatment":
            bind(syntax, (), f"contr.{name}", required=0)
            return {"contrasts": name}
        option = "reference" if "reference" in syntax.keywords else "base"  # patsy's word, and formulaic's
        given = bind(syntax, (option,), 'contr.treatment("b")', required=0)
        if not given:
            return {"contrasts": name}
        base = self.checker.constant(given[option])
        if not _is_label(base):
            raise given[option].span.error('The base is one level, as in contr.treatment("b").')
        return {"contrasts": name, "base": base}


def _is_label(value: object) -> bool:
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
