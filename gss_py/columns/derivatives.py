"""The chain rule: a derivative in the data's columns as a sum of derivatives in a term's margins."""

from collections.abc import Mapping
from typing import Any

from gss_py.arguments import whole_number
from gss_py.columns.design import Component, Design
from gss_py.errors import FitError, listing, suggestion
from gss_py.formula import Expression
from gss_py.spaces.capped import uncapped
from gss_py.spaces.lspline import LSpline
from gss_py.spaces.margin import PenalisedMargin
from gss_py.spaces.matern import Matern
from gss_py.spaces.products import Derivative
from gss_py.spaces.supplied import Supplied

_HIGHEST_ORDER = 8
_ONE = Expression.constant(1)


def checked_derivative(design: Design, given: Any) -> tuple[str, ...]:
    """The columns to differentiate by, each repeated to its order."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise FitError(
            f"derivative={given!r} will not do: map columns to orders, as in derivative={{'x': 1}}."
        )
    expressions = (*design.formula.variables, *design.formula.offsets)
    known = list(dict.fromkeys(name for expression in expressions for name in expression.columns))
    columns: list[str] = []
    for name, order in given.items():
        if name not in known:
            raise FitError(
                f"derivative names {name!r}, which the model does not use.{suggestion(name, known)} "
                f"Its columns are {listing(known, 10)}."
            )
        readers = [
            design.schema.variables[v.text]
            for v in design.formula.variables
            if name in v.columns and not v.gaps_of
        ]
        if any(scale.kind == "factor" for scale in (design.schema.columns[name], *readers)):
            raise FitError(
                f"{name} is a factor, so it has no derivative. Predict at two levels and subtract."
            )
        columns += [name] * whole_number(f"derivative[{name!r}]", order, 0, _HIGHEST_ORDER)
    return tuple(columns)


def expand(
    design: Design, component: Component, columns: tuple[str, ...]
) -> list[tuple[Expression, Derivative]]:
    """Pairs (c, α) such that the term's derivative by `columns` is Σ c(x) ∂^α term."""
    if not columns:
        return [(_ONE, {j: (0,) * len(design.inputs[j]) for j in component.members})]
    axes = [(j, variable) for j in component.members for variable in design.inputs[j]]
    pieces = {(0,) * len(axes): _ONE}
    for column in columns:
        following: dict[tuple[int, ...], Expression] = {}
        for orders, factor in pieces.items():
            steps = [(orders, factor.derivative(column))]
            for k, (_, variable) in enumerate(axes):
                if column in variable.columns:
                    raised = (*orders[:k], orders[k] + 1, *orders[k + 1 :])
                    steps.append((raised, factor * variable.derivative(column)))
            for key, addend in steps:
                if not addend.is_zero:
                    following[key] = following[key] + addend if key in following else addend
        pieces = following
    return [
        (
            factor,
            {
                j: tuple(o for o, (i, _) in zip(orders, axes, strict=True) if i == j)
                for j in component.members
            },
        )
        for orders, factor in pieces.items()
    ]


def refuse_too_rough(
    design: Design, component: Component, derivative: Derivative, with_variance: bool
) -> None:
    for j, orders in derivative.items():
        if not any(orders) or not isinstance(margin := uncapped(design.margins[j]), PenalisedMargin):
            continue
        if sum(orders) <= margin.differentiable[with_variance]:
            continue
        if isinstance(margin, Supplied):
            raise FitError(
                f"{component.label} has no derivative, because those of kernel={margin.name} are not known. "
                "Take differences of predictions."
            )
        lacks = "an infinite posterior variance" if with_variance else "no value at the data"
        remedy = (
            "nu"
            if isinstance(margin, Matern)
            else "order of operator"
            if isinstance(margin, LSpline)
            else "m"
        )
        raise FitError(
            f"The derivative of order {sum(orders)} of {component.label} has {lacks}: the spline is not "
            f"smooth enough, and allows order {margin.differentiable[with_variance]} at most. Refit with a "
            f"larger {remedy}."
        )
