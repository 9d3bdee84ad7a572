"""A basis for a constrained fit.

The free fit needs only functions that the data can see. A constrained one also bends where a condition
starts to bind, which may be between the data or beyond them. So a constrained curve gets every spline on a
set of knots that covers its whole domain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.layout import Layout
from gss_py.data import Rows
from gss_py.fitting.ranks import RankPlanner
from gss_py.functionals.mesh import divided
from gss_py.spaces.basis import Basis, KernelSections
from gss_py.spaces.interval import TIE, Interval
from gss_py.spaces.margin import Measure, PenalisedMargin
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.products import Locations

_COUNTS = np.array([32, 64, 128, 256, 512])
_MANY_SUBSPACES = 8
_MOST_PLACES = 600
# The share of a measure's mass that is spread over places without data.
_THIN = 1e-3


@dataclass(frozen=True, eq=False)
class Enricher:
    """`held` are the subspaces under constraint, and `places` the rows at which constraints are set."""

    layout: Layout
    rows: Rows
    held: Sequence[int]
    places: Sequence[Rows]
    budget: Budget

    def wanted(self, strength: np.ndarray) -> tuple[int, ...]:
        """For `strength` = θ × the total weight: each subspace's rank, or its number of knots if held."""
        planner = self._planner
        ranks = np.array(planner.plan(strength, np.minimum(planner.least, 20)).basis.ranks, dtype=int)
        counts = _COUNTS[int(len(self.held) <= _MANY_SUBSPACES) :]
        wanted = np.maximum(ranks, planner.least)
        wanted[list(self.held)] = counts[
            counts.searchsorted(ranks[list(self.held)]).clip(max=len(counts) - 1)
        ]
        return tuple(wanted.tolist())

    def low_rank(self, wanted: Sequence[int], strength: np.ndarray) -> tuple[Basis, np.ndarray]:
        """With the degrees of freedom that each subspace leaves out."""
        design, measures, least = self.layout.design, dict(self.layout.measures), np.array(wanted)
        for j in {part.margin for b in self.held for part in design.subspaces[b] if part.penalised}:
            measures[j] = self._measure(j, wanted)
        for which in self.held:
            curve = self._curve_of(which)
            places = min(sum(map(len, self.places)), _MOST_PLACES // 2)
            least[which] = wanted[which] + places if curve is None else len(measures[curve].mass)
        planner = RankPlanner(Layout(design, measures), self.rows, self.budget)
        basis = planner.plan(strength, np.maximum(least, self._planner.least)).basis
        return basis, planner.left_out(basis, strength)[0]

    def exact(self, wanted: Sequence[int]) -> Basis:
        """The kernel's sections at the data, at the constraints' places, and at a held curve's knots."""
        design, bases = self.layout.design, []
        data, others = design.locations(self.rows), [design.locations(rows).points for rows in self.places]
        for which, subspace in enumerate(design.subspaces):
            members = [part.margin for part in subspace]
            sites = [data.points, *(points for points in others if points.keys() >= set(members))]
            if which in self.held and (j := self._curve_of(which)) is not None:
                # The other parts only scale the kernel, so any row at which they do not vanish will do.
                row = data.variance(subspace, {}, {}, {}).argmax()
                knots, margin = self._measure(j, wanted).sites, design.margins[j]
                knots = margin.lower + margin.width * knots if isinstance(margin, Interval) else knots
                sites.append({i: data.points[i][[row] * len(knots)] for i in members} | {j: knots})
            points = {i: np.vstack([some[i] for some in sites]) for i in members}
            bases.append(
                KernelSections.at(Locations(design.margins, points, len(points[members[0]])), [subspace])
            )
        return KernelSections(
            design.subspaces, tuple(b.sites[0] for b in bases), tuple(b.roots[0] for b in bases)
        )

    @cached_property
    def _planner(self) -> RankPlanner:
        return RankPlanner(self.layout, self.rows, self.budget)

    def _curve_of(self, which: int) -> int | None:
        """The subspace's one penalised margin, if that is a spline on a line or a circle."""
        design = self.layout.design
        j, *others = (part.margin for part in design.subspaces[which] if part.penalised)
        return j if not others and isinstance(design.margins[j], Interval | Periodic) else None

    def _measure(self, j: int, wanted: Sequence[int]) -> Measure:
        """The data's measure, moved to a curve's knots or else joined by the constraints' places."""
        design, data = self.layout.design, self.layout.measures[j]
        margin = design.margins[j]
        assert isinstance(margin, PenalisedMargin)
        located = (design.locations(rows).points for rows in self.places)
        given = [points[j] for points in located if j in points]
        places = margin.measure(np.vstack(given), None).sites if given else data.sites[:0]
        places = places[:: 1 + len(places) // _MOST_PLACES]
        counts = [wanted[which] for which in self.held if self._curve_of(which) == j]
        if not counts:
            mass = np.append(data.mass, np.full(len(places), 1 / max(len(data.mass), len(places))))
            return Measure.of(np.vstack([data.sites, places]), mass)
        # An interval's measure is on the unit scale already.
        length = margin.period if isinstance(margin, Periodic) else 1.0
        u = data.sites[:, 0] / length
        knots = _knots(u, data.mass, places[:, 0].clip(0, length) / length, max(counts))
        knots = knots[:-1] if isinstance(margin, Periodic) else knots
        nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, u)
        mass = (1 - _THIN) * np.bincount(nearest, data.mass, len(knots)) + _THIN / len(knots)
        return Measure(length * knots[:, None], mass)


def _knots(u: np.ndarray, mass: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """From 0 to 1: the data, or about `count` points as dense as a spline's bandwidth; and the places."""
    if len(u) > count:
        share = np.diff(u) ** 0.75 * (mass[1:] + mass[:-1]) ** 0.25
        position = np.append(0.0, np.cumsum(share))
        u = np.interp(np.linspace(0, position[-1], count), position, u)
    knots = np.unique(np.concatenate([[0.0, 1.0], u[(u > TIE) & (u < 1 - TIE)]]))
    knots = divided(knots, np.maximum(count // len(u), np.ceil(np.diff(knots) * min(count, 64) / 1.5)))
    if len(places):
        # A curve may have to level off between two places, however close they are.
        places = divided(places, np.full(len(places) - 1, np.clip(_MOST_PLACES // (2 * len(places)), 1, 3)))
        knots = np.union1d(knots, places[(places > TIE) & (places < 1 - TIE)])
    return knots[np.diff(knots, append=2.0) > TIE]
