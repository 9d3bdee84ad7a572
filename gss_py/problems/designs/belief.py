"""What is believed of f before the design is observed, as covariances over σ² between its functionals.

From scratch that is Σ θ_β R_β, with a flat prior on the unpenalised functions. From a fit it is the posterior
on the fit's basis, plus the prior Σ θ_β (R_β − zz′) of all that the basis misses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from gss_py.columns.derivatives import expand
from gss_py.columns.design import Design
from gss_py.columns.margins import points_of
from gss_py.columns.queries import Query, on_basis
from gss_py.columns.sampling import chunks
from gss_py.data import Rows, prediction_rows
from gss_py.engine.constrained import whitened
from gss_py.engine.solution import ByFeatures
from gss_py.errors import FitError
from gss_py.formula import Expression
from gss_py.problems.designs.region import Points, Region
from gss_py.problems.designs.targets import Summed
from gss_py.spaces.basis import Basis, KernelSections
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import Interval
from gss_py.spaces.lspline import LSpline
from gss_py.spaces.nominal import Nominal
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.products import Locations, Part, Subspace
from gss_py.spaces.sphere import Sphere

_NULL_NODES = 4096


@dataclass(frozen=True, eq=False)
class Linear:
    """t functionals L of f.

    `columns` is L[T Z], (t, M + p). For a subspace β, `kernel(β, at)` is L R_β(·, places), (t, k), and
    `squares(β)` is L L R_β, (t,).
    """

    columns: np.ndarray
    kernel: Callable[[int, Locations], np.ndarray]
    squares: Callable[[int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Reading:
    """Functionals under a belief. Their covariance is θ·kernel + added·added′ − removed·removed′.

    `flat`, (t, M), is what they make of the functions that have a flat prior. Values of f have places, `at`.
    """

    linear: Linear
    theta: np.ndarray
    flat: np.ndarray
    added: np.ndarray
    removed: np.ndarray
    at: Locations | None = None

    def __len__(self) -> int:
        return len(self.flat)

    def covariance(self, values: "Reading") -> np.ndarray:
        """With values of f, (t, k)."""
        assert values.at is not None
        total = self.added @ values.added.T - self.removed @ values.removed.T
        for which in np.flatnonzero(self.theta).tolist() if total.size else ():
            total += self.theta[which] * self.linear.kernel(which, values.at)
        return total

    @cached_property
    def prior(self) -> np.ndarray:
        """The kernels' part of the variance, which sets the size of rounding, (t,)."""
        acting = np.flatnonzero(self.theta).tolist()
        return sum((self.theta[which] * self.linear.squares(which) for which in acting), np.zeros(len(self)))

    @cached_property
    def variance(self) -> np.ndarray:
        return (self.prior - np.square(self.removed).sum(axis=1)).clip(0) + np.square(self.added).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Belief:
    """`solution` is the fit on `basis`. From scratch it is None, and the basis is empty."""

    design: Design
    theta: np.ndarray
    basis: Basis
    solution: ByFeatures | None = None

    @classmethod
    def from_scratch(cls, design: Design, theta: np.ndarray) -> "Belief":
        count = len(design.subspaces)
        return cls(
            design, theta, KernelSections(design.subspaces, ({},) * count, (np.empty((0, 0)),) * count)
        )

    def read(self, linear: Linear, at: Locations | None = None) -> Reading:
        columns, solution, size = linear.columns, self.solution, self.design.null_size
        if solution is None:
            columns = columns[:, :size]
            return Reading(linear, self.theta, columns, columns[:, :0], columns[:, :0], at)
        added = whitened(solution, columns)
        return Reading(linear, self.theta, columns[:, :0], added, columns[:, size:] * solution.scale, at)

    def rows(self, points: Points, variables: Sequence[Expression] | None = None) -> Rows:
        schema = self.design.schema
        data = {name: schema.columns[name].decode(points[name]) for name in points.keys() & schema.columns}
        return prediction_rows(schema, variables or self.design.formula.variables, (), data).rows

    def values(self, points: Points) -> Reading:
        rows = self.rows(points)
        at, subspaces = self.design.locations(rows), self.design.subspaces
        linear = Linear(
            self._columns(rows),
            lambda which, other: at.kernel(subspaces[which], {}, other.points),
            lambda which: at.variance(subspaces[which], {}, {}, {}),
        )
        return self.read(linear, at)

    def continued(self, points: Points) -> list[str]:
        """The variables in which some of the points lie where a spline is only continued."""
        design, at = self.design, self.design.locations(self.rows(points))
        splines = (j for j in at.points if isinstance(uncapped(design.margins[j]), Interval | LSpline))
        return [design.inputs[j][0].text for j in splines if design.margins[j].outside(at.points[j]).any()]

    def functionals(self, sums: Sequence[Summed]) -> Linear:
        """The user's functionals, whose rows add up those of the `sums`."""
        entries = np.array([(own.weights != 0).sum(axis=1) for own in sums])
        slopes = entries[[bool(own.derivative) for own in sums]].sum(axis=0)
        if ((slopes > 0) & (entries.sum(axis=0) > 1)).any():
            raise FitError(
                "A row of target= adds a derivative to something else, which is not supported. Give the "
                "parts as a list, whose mean variance is then made small."
            )
        parts = [self._sums(*own) for own in sums]
        return Linear(
            reduce(np.add, (part.columns for part in parts)),
            lambda which, at: reduce(np.add, (part.kernel(which, at) for part in parts)),
            lambda which: reduce(np.add, (part.squares(which) for part in parts)),
        )

    def integral(self, region: Region, size: int) -> Linear:
        """∫ f over the region, with about `size` nodes where there is no closed form.

        From scratch it is taken margin by margin, so that products lose nothing to their dimension.
        """
        if self.solution is not None or region.table is not None:
            nodes, mass = region.rule(size)
            return self._sums(nodes, sparse.csr_array(region.volume * mass[None, :]))
        design, means = self.design, [np.ones(int(self.design.formula.intercept))]
        for component in design.components:
            at, mass = self._nodes(region, component.members, Region.gauss, _NULL_NODES)
            means.append(mass @ component.null_columns(at, {}))
        factors = [self._factors(region, subspace, size) for subspace in design.subspaces]

        def kernel(which: int, other: Locations) -> np.ndarray:
            total = np.full((1, other.size), region.volume * bool(factors[which]))
            for parts, at, mass in factors[which]:
                total *= _weighted(mass[None, :], at, parts, other)
            return total

        def squares(which: int) -> np.ndarray:
            total = np.full(1, region.volume**2 * bool(factors[which]))
            for parts, at, mass in factors[which]:
                total *= _weighted(mass[None, :], at, parts, at) @ mass
            return total

        return Linear(region.volume * np.concatenate(means)[None, :], kernel, squares)

    def _columns(self, rows: Rows, derivative: tuple[str, ...] = ()) -> np.ndarray:
        query = replace(Query.of(self.design), offsets=(), derivative=derivative)
        return on_basis(self.design, self.basis, query, rows, False).matrix

    def _sums(self, points: Points, weights: sparse.csr_array, derivative: tuple[str, ...] = ()) -> Linear:
        """Σⱼ weights[i, j] f(xⱼ), or the same of a derivative with at most one entry in a row."""
        design, rows = self.design, self.rows(points)
        at = design.locations(rows)
        if not derivative:
            return Linear(
                weights @ self._columns(rows),
                lambda which, other: _weighted(weights, at, design.subspaces[which], other),
                lambda which: weights.multiply(_weighted(weights, at, design.subspaces[which], at)).sum(
                    axis=1
                ),
            )
        query = replace(Query.of(design), offsets=(), derivative=derivative)
        # With no basis, all of the prior is left out. This also refuses a derivative that has no variance.
        prior = on_basis(design, self.from_scratch(design, self.theta).basis, query, rows, True).left_out

        def kernel(which: int, other: Locations) -> np.ndarray:
            total = np.zeros((len(rows), other.size))
            for factor, orders in expand(design, design.term_of(which), derivative):
                size = rows.evaluate(factor, design.schema)[:, None]
                total += size * at.kernel(design.subspaces[which], orders, other.points)
            return weights @ total

        columns = weights @ self._columns(rows, derivative)
        return Linear(columns, kernel, lambda which: weights.power(2) @ prior[:, which])

    def _nodes(
        self, region: Region, members: Sequence[int], rule: Callable, size: int
    ) -> tuple[Locations, np.ndarray]:
        """A rule over only the columns that some margins read."""
        design = self.design
        variables = [variable for j in members for variable in design.inputs[j]]
        names = dict.fromkeys(name for variable in variables for name in variable.columns)
        points, mass = rule(region.only(list(names)), size)
        rows = self.rows(points, variables)
        return Locations(
            design.margins, {j: points_of(rows, design.inputs[j]) for j in members}, len(mass)
        ), mass

    def _factors(
        self, region: Region, subspace: Subspace, size: int
    ) -> list[tuple[Subspace, Locations, np.ndarray]]:
        """Groups of parts that share no column, each with its rule; none if the integral is zero."""
        groups: list[tuple[set[str], Subspace]] = []
        for part in subspace:
            names = {name for variable in self.design.inputs[part.margin] for name in variable.columns}
            linked = [group for group in groups if group[0] & names]
            groups = [group for group in groups if group not in linked]
            groups.append(
                (names.union(*(own for own, _ in linked)), sum((own for _, own in linked), (part,)))
            )
        if any(len(parts) == 1 and self._has_mean_zero(region, parts[0]) for _, parts in groups):
            return []
        return [
            (parts, *self._nodes(region, [part.margin for part in parts], Region.rule, size))
            for _, parts in groups
        ]

    def _has_mean_zero(self, region: Region, part: Part) -> bool:
        """Whether the region is the margin's whole domain, over which its side conditions hold."""
        margin, names = self.design.margins[part.margin], [v.column for v in self.design.inputs[part.margin]]
        if None in names or getattr(margin, "anchors", None):
            return False
        first, *others = (region.spans[str(name)] for name in names)
        if isinstance(margin, Sphere):
            return first.high - first.low == 180 and others[0].wraps
        if isinstance(margin, Periodic):
            return first.high - first.low == margin.period
        if isinstance(margin, Interval):
            return (first.low, first.high) == (margin.lower, margin.upper)
        return isinstance(margin, Nominal) and len(first.levels) == margin.count


def _weighted(
    weights: np.ndarray | sparse.csr_array, at: Locations, parts: Subspace, other: Locations
) -> np.ndarray:
    """weights·R(at, other), (t, k), a few of the other places at a time."""
    blocks = [
        weights @ at.kernel(parts, {}, {j: points[chunk] for j, points in other.points.items()})
        for chunk in chunks(other.size, at.size)
    ]
    return np.hstack(blocks)
