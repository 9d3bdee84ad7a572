"""The options of s(), ti() and te(), and the binding of any call's arguments to their names."""

import math
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Any

from gss_py.errors import listing, suggestion
from gss_py.formula.checker import Checker
from gss_py.formula.hints import BASIS_HINTS, OPTION_HINTS
from gss_py.formula.syntax import Syntax
from gss_py.formula.tokens import Span

DEFAULT_ORDER, MAX_ORDER = 2, 4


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


def _order(value: Any, span: Span) -> int | str:
    if value == "auto" or (type(value) is int and 1 <= value <= MAX_ORDER):
        return value
    raise span.error('m is the order of the penalised derivative: 1, 2, 3, 4 or "auto".')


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


# A new option is a line here, and one fewer in OPTION_HINTS.
SMOOTH_OPTIONS: dict[str, Callable[[Any, Span], Any]] = {"m": _order, "domain": _domain, "k": _rank}


def smooth_options(call: Syntax, checker: Checker) -> dict[str, Any]:
    """The validated options that a call of s(), ti() or te() gives."""
    options = {}
    for name, keyword in call.keywords.items():
        if name not in SMOOTH_OPTIONS:
            hint = BASIS_HINTS.get(keyword.value.value) if name == "bs" else None
            raise keyword.span.error(
                hint or OPTION_HINTS.get(name) or _unknown(name, call, [*SMOOTH_OPTIONS])
            )
        value = checker.constant(keyword.value)
        if name in ("m", "k") and isinstance(value, tuple) and not call.calls("s"):
            raise keyword.value.span.error(
                f"One {name} serves every margin. To vary it, write ti(s(a, {name}=3), s(b, {name}=4))."
            )
        options[name] = SMOOTH_OPTIONS[name](value, keyword.value.span)
    return options


def check_together(options: Mapping[str, Any], span: Span) -> None:
    """The rules that bind a margin's options to each other, once it has all of them."""
    order = options.get("m", DEFAULT_ORDER)
    highest = MAX_ORDER if order == "auto" else order
    if options.get("k", math.inf) <= highest:
        raise span.error(
            f"k={options['k']} leaves nothing to smooth: k counts the polynomial functions too, and "
            f"m={order!r} can take {highest}. Use k={highest + 1} or more, or a lower m."
        )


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
    return f"{call.value}() has no option {name!r}.{suggestion(name, known)} It takes {listing(known)}."
