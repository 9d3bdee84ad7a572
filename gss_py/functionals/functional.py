"""Linear functionals as the user writes them. They are read only once the space is known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gss_py.arguments import entry_point, whole_number
from gss_py.errors import DataError, listing
from gss_py.functionals.quadrature import Kernel
from gss_py.functionals.sources import Combination, Integrals, Lines, Values
from gss_py.functionals.space import Space, real_array
from gss_py.terminal import printable


@dataclass(frozen=True, eq=False, repr=False)
class Functional:
    """Linear functionals of an unknown function f, one for each observation. Make them with the methods.

    A list of them stands for all their rows in turn. They also add and subtract row by row, and multiply by
    a number, by an array with a number for each row, or by a matrix on the left.

    A place is a number in one dimension. In more, places are rows in the order in which the formula names
    its coordinates, a tuple with a number or an array for each coordinate, or a mapping by name.
    """

    _read: Callable[[Space], Combination]
    _text: str

    # So that an array on the left leaves the product to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @staticmethod
    @entry_point
    def value(x: Any) -> "Functional":
        """f(xᵢ)."""
        return Functional(partial(_values, x, 0), "value")

    @staticmethod
    @entry_point
    def derivative(x: Any, order: int | Sequence[int] | Mapping[str, int] = 1) -> "Functional":
        """A derivative of f at xᵢ. In two dimensions `order` is like (1, 0) or {"x": 1}."""
        return Functional(partial(_values, x, order), "derivative")

    @staticmethod
    @entry_point
    def average(lower: Any = None, upper: Any = None) -> "Functional":
        """The mean of f over intervals, or over boxes with these corners. The limits are as in `integral`."""
        return Functional(partial(_averages, lower, upper), "average")

    @staticmethod
    @entry_point
    def integral(
        kernel: Callable[..., Any] | None = None, t: Any = None, *, lower: Any = None, upper: Any = None
    ) -> "Functional":
        """∫ kernel(tᵢ, x) f(x) dx, in one or two dimensions.

        Args:
            kernel: Gets an argument for each column of `t`, and then one for each coordinate. It may be
                narrow, discontinuous or, like Abel's, singular. Without it, this is the plain integral.
            t: What tells the observations apart: an array, or a tuple of several.
            lower, upper: One place, or one for each observation. By default they are the ends that domain=
                or period= gives in the formula.
        """
        if kernel is not None and not callable(kernel):
            raise DataError(
                f"The kernel must be a function such as lambda t, x: np.exp(-t * x), not "
                f"{type(kernel).__name__}. For a table of weights, use Functional.matrix."
            )
        if kernel is None and t is not None:
            raise DataError("t is passed to the kernel, and there is none. Give one, or leave t out.")
        return Functional(partial(_integrals, kernel, t, lower, upper), "integral")

    @staticmethod
    @entry_point
    def line(start: Any, end: Any) -> "Functional":
        """∫ f ds along straight segments, as in tomography."""
        return Functional(partial(_lines, start, end), "line")

    @staticmethod
    @entry_point
    def matrix(weights: Any, x: Any) -> "Functional":
        """Σⱼ weights[i, j] f(xⱼ), for a dense or a sparse matrix."""
        return replace(Functional.value(x).__rmatmul__(weights), _text="matrix")

    def __add__(self, other: Any) -> "Functional":
        if isinstance(other, int) and other == 0:
            return self
        if not isinstance(other, Functional):
            raise DataError(
                f"A Functional adds only to another, not to {type(other).__name__}. Subtract a known part "
                "from the observations."
            )
        return Functional(partial(_sum, self, other), f"({self._text} + {other._text})")

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Functional":
        return self + (-other if isinstance(other, Functional) else other)

    def __neg__(self) -> "Functional":
        return self * -1

    def __mul__(self, factor: Any) -> "Functional":
        factors = np.atleast_1d(real_array("The factor of a Functional", factor))
        return Functional(partial(_scaled, self, factors), self._text)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Functional":
        with np.errstate(divide="ignore"):
            return self * (1 / real_array("The divisor of a Functional", divisor))

    def __rmatmul__(self, matrix: Any) -> "Functional":
        if sparse.issparse(matrix):
            real_array("The matrix", sparse.csr_array(matrix).data)
        else:
            matrix = np.atleast_2d(real_array("The matrix", matrix))
        if matrix.ndim != 2 or not matrix.shape[0]:
            raise DataError(f"The matrix has shape {matrix.shape}. Give it a row for each observation.")
        return Functional(partial(_mixed, self, sparse.csr_array(matrix, dtype=float, copy=True)), self._text)

    def __repr__(self) -> str:
        return printable(f"<Functional: {self._text}>")


def is_functional(given: Any) -> bool:
    several = isinstance(given, list | tuple)
    return any(isinstance(item, Functional) for item in (given if several else [given]))


def read(given: Any, space: Space) -> Combination:
    """A functional, or a list of them, on this space."""
    items = given if isinstance(given, list | tuple) else [given]
    if not items or not all(isinstance(item, Functional) for item in items):
        raise DataError(
            f"What was observed must be a Functional or a list of them, not {given!r:.60}. Write, for "
            "example, gss.Functional.integral(kernel, t) or gss.Functional.value(x)."
        )
    return Combination.stacked([item._read(space) for item in items])


def _values(x: Any, order: Any, space: Space) -> Combination:
    columns = space.columns
    if isinstance(order, Mapping) and set(order) <= set(columns):
        order = [order.get(name, 0) for name in columns]
    elif np.ndim(order) == 0 and not isinstance(order, Mapping):
        order = [order] * (1 if order else len(columns))
    if isinstance(order, Mapping) or len(order) != len(columns):
        raise DataError(
            f"The order of a derivative must say how often to differentiate by each of {listing(columns)}, "
            f"as in order={{{columns[0]!r}: 1}}."
        )
    orders = (whole_number("order", count, 0, 8) for count in order)
    derivative = tuple(name for name, count in zip(columns, orders, strict=True) for _ in range(count))
    return Combination.of(Values(space.points("x", x), derivative))


def _same_rows(**arrays: np.ndarray) -> list[np.ndarray]:
    count = max(len(array) for array in arrays.values())
    if any(len(array) not in (1, count) for array in arrays.values()):
        counts = listing(f"{name} has {len(array):,}" for name, array in arrays.items() if len(array) != 1)
        raise DataError(
            f"The numbers of rows differ: {counts}. Give one for each observation, or one for all."
        )
    return [np.broadcast_to(array, (count, array.shape[1])) for array in arrays.values()]


def _refuse_many_dimensions(space: Space) -> None:
    if len(space.columns) > 2:
        raise DataError(
            "Integrals and averages are over one or two coordinates, and the space has "
            f"{listing(space.columns)}. Give your own quadrature with Functional.matrix."
        )


def _integral_source(kernel: Any, t: Any, lower: Any, upper: Any, space: Space) -> Integrals:
    _refuse_many_dimensions(space)
    limits = {}
    for name, given, declared in zip(("lower", "upper"), (lower, upper), space.declared, strict=True):
        if given is None and np.isnan(declared).any():
            raise DataError(
                f"The integral over {listing(space.columns)} has no {name} limit. Give {name}=, or write the "
                f"domain in the formula, as in s({space.columns[0]}, domain=(0, 1))."
            )
        limits[name] = declared[None] if given is None else space.points(name, given)
    if isinstance(t, tuple) and any(np.ndim(item) for item in t):
        own = {f"t[{k}]": real_array("t", item).reshape(-1, 1) for k, item in enumerate(t)}
        t = np.hstack(_same_rows(**own))
    t = np.empty((1, 0)) if t is None else np.atleast_1d(real_array("t", t))
    if t.ndim > 2 or not len(t):
        raise DataError(f"t has shape {t.shape}. Give a number, or a row of them, for each observation.")
    t, lower, upper = _same_rows(t=t[:, None] if t.ndim == 1 else t, **limits)
    for row, axis in np.argwhere(lower > upper)[:1]:
        raise DataError(
            f"The limits of {space.columns[axis]} are the wrong way round at position {row}: lower is "
            f"{lower[row, axis]:g} and upper is {upper[row, axis]:g}. Exchange them."
        )
    return Integrals(Kernel(kernel, t), lower, upper)


def _integrals(kernel: Any, t: Any, lower: Any, upper: Any, space: Space) -> Combination:
    return Combination.of(_integral_source(kernel, t, lower, upper, space))


def _averages(lower: Any, upper: Any, space: Space) -> Combination:
    source = _integral_source(None, None, lower, upper, space)
    volume = (source.upper - source.lower).prod(axis=1)
    for row in np.flatnonzero(volume == 0)[:1]:
        raise DataError(f"The average at position {row} is over no width. Use Functional.value for a point.")
    return Combination.of(source).mixed(sparse.diags_array(1 / volume))


def _lines(start: Any, end: Any, space: Space) -> Combination:
    _refuse_many_dimensions(space)
    return Combination.of(
        Lines(*_same_rows(start=space.points("start", start), end=space.points("end", end)))
    )


def _repeated(combination: Combination, count: int) -> Combination:
    if combination.size not in (1, count):
        raise DataError(
            f"A Functional of {combination.size:,} rows cannot be combined row by row with {count:,}. To put "
            "observations one after another, give a list."
        )
    return combination if combination.size == count else combination.take(np.zeros(count, dtype=int))


def _sum(first: Functional, second: Functional, space: Space) -> Combination:
    both = first._read(space), second._read(space)
    count = max(item.size for item in both)
    return Combination(tuple(part for item in both for part in _repeated(item, count).parts))


def _scaled(functional: Functional, factors: np.ndarray, space: Space) -> Combination:
    if factors.ndim > 1 or not factors.size:
        raise DataError(f"The factor of a Functional has shape {factors.shape}. For a matrix, use @.")
    own = functional._read(space)
    count = own.size if len(factors) == 1 else len(factors)
    return _repeated(own, count).mixed(sparse.diags_array(factors * np.ones(count)))


def _mixed(functional: Functional, matrix: sparse.csr_array, space: Space) -> Combination:
    own = functional._read(space)
    if matrix.shape[1] != own.size:
        raise DataError(
            f"The matrix has {matrix.shape[1]:,} columns for {own.size:,} places. It needs a column for each "
            "place, and a row for each observation."
        )
    return own.mixed(matrix)
