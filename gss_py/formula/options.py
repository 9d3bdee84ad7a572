"""The options of s(), ti() and te(), and the binding of any call's arguments to their names."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from gss_py.errors import either, listing, suggestion
from gss_py.formula.checker import Checker
from gss_py.formula.hints import BASIS_HINTS, OPTION_HINTS
from gss_py.formula.kinds import HIGHEST_ORDER, SHAPES
from gss_py.formula.operators import read_operator
from gss_py.formula.syntax import Syntax
from gss_py.formula.tokens import Span

_NAMED_KINDS = ("sphere", "matern")
_LARGEST_NU = 10
_OPPOSITES = ("increasing", "decreasing"), ("convex", "concave")
_SHAPE_HINTS = {
    **dict.fromkeys(("monotone", "monotonic", "isotonic"), " Say which way the curve goes."),
    "negative": f" For an upper limit, {either('pass bounds=(None, 0) to ssanova', 'use --bounds none 0')}.",
}


class FrozenMapping(Mapping[str, Any]):
    """A read-only dict that, unlike a mapping proxy, can be pickled and hashed."""

    def __init__(self, items: Mapping[str, Any] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True, repr=False)
class NamedKernel:
    """A function from the context. It is spelt by its name there."""

    name: str
    function: Callable[..., Any]

    def __repr__(self) -> str:
        return self.name


def _order(value: Any, span: Span) -> int | str:
    if value == "auto" or (type(value) is int and 1 <= value <= HIGHEST_ORDER):
        return value
    raise span.error(
        'm is the order of the penalised derivative: 1, 2, 3, 4 or "auto". Periodic and thin-plate '
        f"splines take up to {HIGHEST_ORDER}."
    )


def _rank(value: Any, span: Span) -> int:
    if type(value) is int and value >= 2:
        return value
    raise span.error("k caps the number of basis functions: a whole number, 2 or more. Drop it for no cap.")


def _domain(value: Any, span: Span) -> tuple[Any, Any]:
    if isinstance(value, tuple) and len(value) == 2:
        low, high = value
        if all(type(end) in (int, float) and math.isfinite(end) for end in value) and float(low) < float(
            high
        ):
            return float(low), float(high)
        if _are_dates_in_order(low, high):
            return low, high
    raise span.error(
        "domain is two finite numbers or two ISO dates, the lower first: "
        'domain=(0, 1) or domain=("2020-01-01", "2021-01-01").'
    )


def _are_dates_in_order(low: Any, high: Any) -> bool:
    try:
        return datetime.fromisoformat(low) < datetime.fromisoformat(high)
    except (TypeError, ValueError):
        return False


def _is_positive(value: Any) -> bool:
    return type(value) in (int, float) and 0 < value < math.inf


def _period(value: Any, span: Span) -> float | str:
    if isinstance(value, str) or _is_positive(value):
        return value
    raise span.error('period is a positive number, or for dates a time span such as "24h" or "1 year".')


def _kind(value: Any, span: Span) -> str:
    if value in _NAMED_KINDS:
        return value
    raise span.error(
        f'kind is "sphere" or "matern".{suggestion(value, _NAMED_KINDS)} Without it, s(x, y) is a '
        "thin-plate spline and s(x, period=24) a periodic one."
    )


def _scale(value: Any, span: Span) -> bool:
    if isinstance(value, bool):
        return value
    raise span.error("scale is True, to standardise each axis, or False, to keep the units given.")


def _nu(value: Any, span: Span) -> float:
    if _is_positive(value) and 0.25 <= value <= _LARGEST_NU:
        return float(value)
    raise span.error(f"nu is the Matérn smoothness, from 0.25 to {_LARGEST_NU}. 0.5, 1.5 and 2.5 are usual.")


def _range(value: Any, span: Span) -> float:
    if _is_positive(value):
        return float(value)
    raise span.error("range is a positive distance. Leave it out to have it estimated.")


def _shape(value: Any, span: Span) -> tuple[str, ...]:
    given = value if isinstance(value, tuple) and value else (value,)
    for word in (word for word in given if word not in SHAPES):
        raise span.error(
            f"shape is one of {', '.join(SHAPES)}, or a tuple of these."
            f"{_SHAPE_HINTS.get(word) or suggestion(word, SHAPES)}"
        )
    for first, second in (pair for pair in _OPPOSITES if set(pair) <= set(given)):
        only = "constant" if first == "increasing" else "straight line"
        raise span.error(f"{first} and {second} conflict: only a {only} is both. Keep one.")
    return tuple(word for word in SHAPES if word in given)


def _kernel(syntax: Syntax, checker: Checker) -> NamedKernel:
    function = checker.function(syntax.value) if syntax.kind == "name" else None
    if function is None:
        raise syntax.span.error(
            'kernel is the name of a function in context: write kernel=f and pass context={"f": f}.'
        )
    return NamedKernel(syntax.value, function)


_CONSTANTS: dict[str, Callable[[Any, Span], Any]] = {
    "m": _order,
    "domain": _domain,
    "k": _rank,
    "period": _period,
    "kind": _kind,
    "scale": _scale,
    "nu": _nu,
    "range": _range,
    "shape": _shape,
}
_OTHERS: dict[str, Callable[[Syntax, Checker], Any]] = {"operator": read_operator, "kernel": _kernel}


def smooth_options(call: Syntax, checker: Checker) -> dict[str, Any]:
    """The validated options that a call of s(), ti() or te() gives. by= is a margin, and not among them."""
    options = {}
    for name, keyword in call.keywords.items():
        if name in _OTHERS:
            options[name] = _OTHERS[name](keyword.value, checker)
        elif name in _CONSTANTS:
            value = checker.constant(keyword.value)
            if name == "shape" and not call.calls("s"):
                raise keyword.span.error(
                    f"shape= is for a curve, and {call.value}() is a surface. Write s(x, by=g, shape=...) "
                    "for a curve at each level, or hold slopes at chosen places with constraints=."
                )
            if name in ("m", "k", "period") and isinstance(value, tuple) and not call.calls("s"):
                raise keyword.value.span.error(
                    f"One {name} serves every margin. To vary it, write ti(s(a, {name}=3), s(b, {name}=4))."
                )
            options[name] = _CONSTANTS[name](value, keyword.value.span)
        elif name != "by":
            hint = BASIS_HINTS.get(keyword.value.value) if name == "bs" else None
            raise keyword.span.error(
                hint or OPTION_HINTS.get(name) or _unknown(name, call, [*_CONSTANTS, *_OTHERS, "by"])
            )
    return options


def bind(call: Syntax, names: tuple[str, ...], usage: str, *, required: int = 1) -> dict[str, Syntax]:
    """A call's arguments by name. The first `required` must be there, unnamed."""
    if not required <= len(call.arguments) <= len(names):
        raise call.span.error(f"{call.value}() does not take these arguments. Write {usage}.")
    bound = dict(zip(names, call.arguments, strict=False))
    for name, keyword in call.keywords.items():
        if name not in names[required:]:
            raise keyword.span.error(_unknown(name, call, list(names[required:])))
        if name in bound:
            raise keyword.span.error(f"The option {name!r} is given twice. Keep one.")
        bound[name] = keyword.value
    return bound


def _unknown(name: str, call: Syntax, known: list[str]) -> str:
    if not known:
        return f"{call.value}() takes no options. Drop {name}=."
    return f"{call.value}() has no option {name!r}.{suggestion(name, known)} It takes {listing(known, 12)}."
