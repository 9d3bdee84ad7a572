"""The kinds of smooth margin: which one a margin's options ask for, and which options suit it."""

from collections.abc import Mapping
from math import comb, inf
from typing import Any, NamedTuple

from gss_py.errors import listing
from gss_py.formula.tokens import Span

# m="auto" chooses among the orders up to this one.
HIGHEST_AUTOMATIC, HIGHEST_ORDER = 4, 10
SHAPES = ("increasing", "decreasing", "convex", "concave", "unimodal", "positive")


class MarginKind(NamedTuple):
    title: str
    options: tuple[str, ...]
    variables: int | None  # None for any number
    highest_order: int = 4


KINDS = {
    "polynomial": MarginKind("a polynomial spline", ("m", "domain", "k", "shape"), 1),
    "periodic": MarginKind("a periodic spline", ("period", "m", "k", "shape"), 1, HIGHEST_ORDER),
    "thinplate": MarginKind("a thin-plate spline", ("m", "scale", "k"), None, HIGHEST_ORDER),
    "sphere": MarginKind("a spline on the sphere", ("kind", "m", "k"), 2),
    "matern": MarginKind("kriging", ("kind", "nu", "range", "m", "scale", "k"), None),
    "supplied": MarginKind("a kernel of your own", ("kernel", "m", "k"), None),
    "lspline": MarginKind("an L-spline", ("operator", "k"), 1),
}
_ASKED_BY = {"kernel": "supplied", "operator": "lspline", "period": "periodic"}
_KRIGING = ("matern", "supplied")


def kind_of(options: Mapping[str, Any], dimension: int) -> str:
    asked = [kind for option, kind in _ASKED_BY.items() if option in options]
    return options.get("kind") or (asked[0] if asked else "polynomial" if dimension == 1 else "thinplate")


def lowest_order(kind: str, dimension: int) -> int:
    return dimension // 2 + 1 if kind in ("thinplate", "sphere") else 1


def default_order(kind: str, dimension: int) -> int:
    """For kriging, m only sets the polynomial drift, which is a constant by default."""
    return 1 if kind in _KRIGING else max(2, lowest_order(kind, dimension))


def check_together(options: Mapping[str, Any], dimension: int, span: Span) -> None:
    """The rules that bind a margin's options to each other, once it has all of them."""
    name = kind_of(options, dimension)
    kind = KINDS[name]
    if kind.variables == 2 and dimension != 2:
        raise span.error('The sphere needs two variables, in degrees. Write s(lat, lon, kind="sphere").')
    if kind.variables == 1 and dimension != 1:
        raise span.error(
            f"{kind.options[0]}= takes one variable, and this margin has {dimension}. Give each its own "
            "margin, as in te(s(t, period=12), x)."
        )
    for option in options:
        if option not in kind.options:
            add = ', or add kind="matern"' if option in ("nu", "range") else ""
            if option == "shape":
                add = ", and hold the fit at chosen places with constraints="
            raise span.error(
                f"{option}= has no part in {kind.title}, which takes {listing(kind.options, 6)}. Drop "
                f"it{add}."
            )
    order = _checked_order(name, options, dimension, span)
    _check_shapes(name, options, span)
    if name == "lspline":
        coefficients = options["operator"].coefficients
        unpenalised = len(coefficients) - (coefficients[0] == 0)
    else:
        unpenalised = 1 if name in ("periodic", "sphere") else comb(order + dimension - 1, dimension)
    if options.get("k", inf) <= unpenalised:
        raise span.error(
            f"k={options['k']} leaves nothing to smooth: k counts the unpenalised functions too, and there "
            f"can be {unpenalised} here. Use k={unpenalised + 1} or more, or a lower order."
        )


def _check_shapes(name: str, options: Mapping[str, Any], span: Span) -> None:
    for shape in options.get("shape", ()):
        if name == "periodic" and shape != "positive":
            raise span.error(
                f'A periodic spline has no ends, so it cannot be {shape}. Its only shape is "positive".'
            )
        if shape in ("convex", "concave") and options.get("m") in (1, "auto"):
            raise span.error(f"A {shape} spline needs a second derivative. Give m=2, 3 or 4.")


def _checked_order(name: str, options: Mapping[str, Any], dimension: int, span: Span) -> int:
    """The highest m that the margin can have."""
    lowest, highest = lowest_order(name, dimension), KINDS[name].highest_order
    order = options.get("m", default_order(name, dimension))
    if lowest > highest:
        raise span.error(
            f"A thin-plate spline takes at most {2 * highest - 1} variables, not {dimension}. "
            'Use kind="matern", or a sum of smaller terms.'
        )
    if order == "auto":
        if name in _KRIGING:
            raise span.error("In kriging, m sets the drift: 1 for a constant, 2 for a plane. Give a number.")
        return max(HIGHEST_AUTOMATIC, lowest)
    if not lowest <= order <= highest:
        reason = f" in {dimension} variables, where 2m must exceed {dimension}" * (name == "thinplate")
        raise span.error(
            f"m={order} does not suit {KINDS[name].title}{reason}. Give m from {lowest} to {highest}."
        )
    return order
