"""Chooses the low-rank basis from θ.

A feature whose weighted sum of squares is e has the signal-to-noise ratio s = θe. Leaving it out moves
the fit by about s noise standard deviations along it, so features are dropped from the tail for as long
as Σs² stays below tolerance² × edf. The fit then lies about `tolerance` standard errors from the exact one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.layout import MOST_COLUMNS, Layout
from gss_py.columns.sampling import with_extremes
from gss_py.data import Rows
from gss_py.errors import FitError, either
from gss_py.fitting.allowance import LADDER, UNLIMITED, Allowance
from gss_py.spaces.basis import EigenProducts
from gss_py.spaces.margin import Eigenbasis
from gss_py.spaces.products import Subspace

_FIRST_SIZES = 42, 72
_FINER_SIZES = 96, 192, 384, 768, 1536
# Products of three or more margins are built from this many of the leading products of the first ones.
_PARTIAL_PRODUCTS = 1536
# The search runs on a basis that would suit a θ this much larger, so that it seldom starts again.
_HEADROOM, _SPARE_ALLOWANCE = 1.4, 1.15
# A subspace that is cut short anyway needs only this share of its features to be accurate.
_SHORT_SLACK = 0.72


@dataclass(frozen=True, eq=False)
class _Candidates:
    """A subspace's products in order of their mean squares. Only the first `trusted` are accurate."""

    moments: np.ndarray
    picks: np.ndarray
    trusted: int


@dataclass(frozen=True, eq=False)
class Plan:
    """A basis. Each subspace may have less than θ asks for: `capped` by a limit, or `short` of allowance."""

    basis: EigenProducts
    capped: np.ndarray
    short: np.ndarray


class RankPlanner:
    """`plan(θ, …)` depends on the data and its arguments alone, so fixing θ reproduces a fit."""

    def __init__(self, layout: Layout, rows: Rows, budget: Budget, n: int | None = None) -> None:
        """`rows` may be a sample of the n."""
        self.budget = budget
        self.design, self.measures, self.n = layout.design, layout.measures, n or len(rows)
        # A surface's eigenvalues fall so slowly that half the error, or twice the θ, doubles the work.
        is_surface = self.n > self.budget.many_rows and any(len(inputs) > 1 for inputs in self.design.inputs)
        self.tolerance = 0.065 if is_surface else 0.02 if self.n <= self.budget.few_rows else 0.045
        self.tolerance *= budget.coarseness
        # On many rows a change of fine basis costs another pass, so the first one is larger.
        self._first_size = _FIRST_SIZES[self.n > self.budget.few_rows]
        size = self.budget.moment_rows if self.n > self.budget.few_rows else self.n
        chosen, mass = with_extremes(rows, size)
        sample = rows.take(chosen)
        mass = mass if sample.weights is None else mass * sample.weights
        self._at, self._mass = self.design.locations(sample), mass / mass.sum()
        # When the sample is all the rows, the margins evaluated here serve the passes over them too.
        self.all_rows = self._at if len(sample) == self.n else None
        self._eigenbases: dict[tuple[int, int], Eigenbasis] = {}
        self._kept_sizes: dict[int, int] = {}
        self._candidates: dict[tuple[int, tuple[Eigenbasis, ...]], _Candidates] = {}
        self.least = np.array([self._least_rank(subspace) for subspace in self.design.subspaces], dtype=int)
        self._refuse_too_wide(self.least)

    def allowance(self, effort: str, is_quadratic: bool) -> Allowance:
        found = Allowance.of(self.budget, effort, self.n, self.design.null_size, self.least, is_quadratic)
        # Several predictors take about five times as many passes as one, and have no sketch.
        return (
            replace(found, most=max(found.features, found.most / 2)) if self.design.predictors > 1 else found
        )

    def plan(
        self,
        strength: np.ndarray,
        at_least: np.ndarray,
        at_most: np.ndarray | None = None,
        allowance: Allowance = UNLIMITED,
    ) -> Plan:
        """The basis for `strength` = θ × the total weight of the rows."""
        limits = np.maximum(self.least, min(self.budget.features, 2 * MOST_COLUMNS // max(len(strength), 4)))
        limits = limits if at_most is None else np.minimum(limits, at_most)
        sizes = dict.fromkeys(self.measures, self._first_size) | self._kept_sizes
        while True:
            bases = {j: self._eigenbasis(j, size) for j, size in sizes.items()}
            offers = [self._offer(which, bases) for which in range(len(strength))]
            ratios = [value * offer.moments for value, offer in zip(strength, offers, strict=True)]
            wanted = np.maximum([self._rank_for(own) for own in ratios], at_least).astype(int)
            complete = [
                len(own) if offer.trusted == len(own) else np.inf
                for own, offer in zip(ratios, offers, strict=True)
            ]
            wanted = np.minimum(wanted, complete).astype(int)
            granted = allowance.ranks(ratios, self.least, np.minimum(wanted, limits))
            short = granted < np.minimum(wanted, limits)
            is_cut = (granted < wanted) & (allowance.features < np.inf)
            coarse = {
                margin
                for own in zip(self.design.subspaces, offers, granted, is_cut, strict=True)
                for margin in self._coarse_margins(sizes, *own)
            }
            if not coarse:
                break
            sizes.update({j: min(size for size in _FINER_SIZES if size >= 2 * sizes[j]) for j in coarse})
        picks, capped = [], []
        for offer, rank, own, limit in zip(offers, wanted, granted, limits, strict=True):
            kept = min(own, len(offer.moments))
            # Cutting between equal moments would leave the choice to rounding.
            kept = int(np.count_nonzero(offer.moments >= offer.moments[kept - 1] * (1 - 1e-6)))
            picks.append(offer.picks[:, : min(kept, limit)])
            capped.append(min(rank, len(offer.moments)) > min(limit, offer.trusted))
        basis = EigenProducts(self.design.subspaces, bases, tuple(picks))
        return Plan(basis, np.array(capped, dtype=bool) & ~short, short)

    def with_headroom(
        self, strength: np.ndarray, at_least: np.ndarray, at_most: np.ndarray | None, allowance: Allowance
    ) -> Plan:
        """A basis to search on, with room for θ to grow."""
        roomy, is_small = allowance.times(_SPARE_ALLOWANCE), self.n <= self.budget.many_rows
        bare = self.plan(
            strength * (_HEADROOM if is_small else 1.0),
            at_least if is_small else self.least,
            at_most,
            allowance,
        )
        if is_small and not bare.short.any():
            return bare
        # On many rows the θ of a large subspace is well known. Room is cheap for the others, which need it.
        needed = np.array(bare.basis.ranks)
        ranks = needed + np.minimum(0.6 * needed, max(0.12 * needed.mean(), 12)).astype(int)
        # Room alone is seldom worth a finer set of knots.
        trusted = np.array([self._offer(b, bare.basis.eigenbases).trusted for b in range(len(ranks))])
        trusted = np.where(bare.short, np.maximum(trusted, needed), trusted)
        ranks = np.maximum(np.where(trusted >= needed, np.minimum(ranks, trusted), ranks), at_least)
        ranks = ranks if at_most is None else np.minimum(ranks, at_most)
        plan = self.plan(strength, ranks, ranks, roomy)
        return replace(plan, short=plan.short | bare.short)

    def keep_fine_bases(self, basis: EigenProducts) -> None:
        """Let no later plan have coarser ones, so that it can be cut from this basis."""
        self._kept_sizes = {
            j: size for (j, size), own in self._eigenbases.items() if own is basis.eigenbases[j]
        }

    def suffices(self, basis: EigenProducts, strength: np.ndarray, allowance: Allowance) -> bool:
        """Whether the basis has the features that this strength asks for, or most of those it can afford."""
        ratios = [value * self._offer(b, basis.eigenbases).moments for b, value in enumerate(strength)]
        wanted = np.array([min(self._rank_for(own), len(own)) for own in ratios], dtype=int)
        granted = allowance.ranks(ratios, self.least, wanted)
        return bool((np.array(basis.ranks) >= (0.7 if (granted < wanted).any() else 1) * granted).all())

    def tails(self, basis: EigenProducts) -> list[np.ndarray]:
        """For each subspace, the mean squares of the features that the basis lacks."""
        return [self._offer(b, basis.eigenbases).moments[rank:] for b, rank in enumerate(basis.ranks)]

    def left_out(self, basis: EigenProducts, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ s/(1 + s) and Σ s over each subspace's tail, (q,). The first is the edf that truncation cost."""
        tails = [value * tail for value, tail in zip(strength, self.tails(basis), strict=True)]
        return np.array([np.sum(tail / (1 + tail)) for tail in tails]), np.array([*map(np.sum, tails)])

    def _rank_for(self, ratios: np.ndarray) -> int:
        if ratios[0] <= 1e-4:
            return int(LADDER[0])
        # The far tail, below a thousandth of any threshold, changes nothing.
        ratios = ratios[: np.count_nonzero(ratios > 1e-4)].clip(max=1e6)
        edf, tail = (ratios / (1 + ratios)).sum(), ratios[::-1]
        rank = np.count_nonzero(np.square(tail).cumsum() > self.tolerance**2 * (1 + edf))
        if self.n <= self.budget.few_rows:
            # At rows of high leverage, the variance added back for the tail is an overestimate.
            allowed = (0.2 + 0.025 * edf) * min(max(self.n, 150) / 500, 1.0) * self.budget.coarseness
            rank = max(rank, np.count_nonzero(tail.cumsum() > allowed))
        return int(LADDER[LADDER.searchsorted(rank)])

    def _least_rank(self, subspace: Subspace) -> int:
        """Enough features to test a subspace even when its θ is zero."""
        width, curved, surface = 1, 0, False
        for part in subspace:
            margin = self.design.margins[part.margin]
            levels = self._at.penalised(part.margin).levels if part.penalised else 0
            surface |= part.penalised and len(self.design.inputs[part.margin]) > 1
            curved += part.penalised and not levels
            width *= (
                self._at.penalised(part.margin).dimension
                if levels
                else 1
                if part.penalised
                else margin.null_size
            )
        if curved == 0:
            return width
        if len(subspace) == 1:
            if self.n <= 150 and len(self.design.subspaces) == 1:
                # A lone curve on few rows is cheap to have whole.
                return self.n
            return 50 if surface else int(np.clip(800 // len(self.design.components), 10, 20))
        depth = (8 if curved == 1 else 12 * curved) * (2 if surface else 1)
        return width * max(2, min(depth, 200 // width))

    def _refuse_too_wide(self, ranks: np.ndarray) -> None:
        if self.design.null_size + ranks.sum() > MOST_COLUMNS:
            widest = self.design.term_of(int(ranks.argmax())).label
            raise FitError(
                f"The {len(self.design.components)} terms need at least "
                f"{self.design.null_size + ranks.sum():,} columns, {widest} the most; the limit is "
                f"{MOST_COLUMNS:,}. Merge rare levels, drop terms, or let "
                f"{either('gss.select', 'gss-py select')} screen the interactions."
            )

    def _coarse_margins(
        self, sizes: Mapping[int, int], subspace: Subspace, offer: _Candidates, rank: int, is_cut: bool
    ) -> Iterator[int]:
        """Those whose fine basis, of these `sizes`, is too small for so many of the subspace's features."""
        rank = int(_SHORT_SLACK * rank) if is_cut else rank
        for part, pick in zip(subspace, offer.picks[:, :rank], strict=True):
            if part.penalised and rank > offer.trusted:
                highest = min(pick.max(), rank) if is_cut else pick.max()
                if self._is_coarse(part.margin, sizes[part.margin], highest):
                    yield part.margin

    def _is_coarse(self, margin: int, size: int, highest: int) -> bool:
        basis = self._eigenbasis(margin, size)
        unfinished = basis.trusted < len(basis.eigenvalues)
        return unfinished and highest >= basis.trusted and size < _FINER_SIZES[-1]

    def _eigenbasis(self, margin: int, size: int) -> Eigenbasis:
        measure = self.measures[margin]
        key = margin, min(size, max(len(measure.mass), self._first_size))
        if key not in self._eigenbases:
            self._eigenbases[key] = self._at.penalised(margin).eigenbasis(measure, key[1])
        return self._eigenbases[key]

    def _offer(self, which: int, bases: Mapping[int, Eigenbasis]) -> _Candidates:
        subspace = self.design.subspaces[which]
        key = which, tuple(bases[part.margin] for part in subspace if part.penalised)
        if key not in self._candidates:
            moments, picks = self._products(subspace, bases)
            shaky = np.zeros(len(moments), dtype=bool)
            for part, pick in zip(subspace, picks, strict=True):
                if part.penalised:
                    shaky |= pick >= bases[part.margin].trusted
            self._candidates[key] = _Candidates(moments, picks, int(np.append(shaky, True).argmax()))
        return self._candidates[key]

    def _products(self, subspace: Subspace, bases: Mapping[int, Eigenbasis]) -> tuple[np.ndarray, np.ndarray]:
        """Mean squares of the products, largest first, and the picks that make them.

        The product of the margins' eigenvalues is far too small where predictors are extreme together,
        so the mean square over a sample of rows is used when it is larger.
        """
        if len(subspace) == 1:
            eigenvalues = bases[subspace[0].margin].eigenvalues
            return eigenvalues, np.arange(len(eigenvalues))[None, :]
        squares, means = [], []
        for part in subspace:
            if part.penalised:
                basis = bases[part.margin]
                squares.append(
                    np.square(self._at.eigenfunctions(part.margin, basis, len(basis.eigenvalues), {}))
                )
                means.append(basis.eigenvalues)
            else:
                squares.append(np.square(self._at.null(part.margin, {})))
                means.append(self._mass @ squares[-1])
        first, *rest = sequence = np.argsort([len(mean) for mean in means], kind="stable")
        square, mean, picks = squares[first], means[first], np.arange(len(means[first]))[None, :]
        for step in rest:
            joint = np.outer(mean, means[step])
            moments = np.maximum(joint, (square * self._mass[:, None]).T @ squares[step]).ravel()
            order = np.argsort(-moments)[: 4 * MOST_COLUMNS if step == rest[-1] else _PARTIAL_PRODUCTS]
            left, right = np.divmod(order, len(means[step]))
            mean, picks = joint.ravel()[order], np.vstack([picks[:, left], right])
            if step != rest[-1]:
                square = square[:, left] * squares[step][:, right]
        return moments[order], picks[np.argsort(sequence)]
