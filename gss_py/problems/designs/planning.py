"""`design`: where to observe, and how to weigh the observations (Wahba chapter 12)."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import entry_point, whole_number
from gss_py.errors import DataError, FitError, FormulaError, listing
from gss_py.fit import Fit
from gss_py.formula import Formula, parse
from gss_py.functionals.functional import Functional, is_functional
from gss_py.functionals.space import with_unused_response
from gss_py.notes import Note
from gss_py.problems.designs.belief import Belief, Linear, Reading
from gss_py.problems.designs.record import MOST_WEIGHED, PlanRecord
from gss_py.problems.designs.region import Points, count_of, joined, taken, thinned
from gss_py.problems.designs.result import SamplingPlan
from gss_py.problems.designs.search import ROUNDING, ExchangeSearch, Kriging, standardiser, undetermined
from gss_py.problems.designs.setting import MOST_POINTS, Setting, from_fit, from_formula
from gss_py.problems.designs.targets import summed

_MOST_NEW = 1000
_NODES = 4096
_MOST_CANDIDATES = 5000


@entry_point
def design(
    space: "str | Fit",
    given: Any = None,
    *,
    n: int = 0,
    target: "str | Functional | Sequence[Functional]" = "function",
    domain: Any = None,
    candidates: Any = None,
    smoothing: float | Mapping[str, float] | pd.Series | None = None,
    context: Mapping[str, Any] | None = None,
) -> SamplingPlan:
    """Choose where to observe a function, or find the optimal quadrature weights of given points.

    Args:
        space: The terms of a formula, such as "s(x, domain=(0, 1))", or a Fit to continue from.
        given: A table of points that are settled already, beyond those that a Fit has. For a single
            column, an array will do.
        n: How many new points to choose.
        target: What is to be learnt: the "function", by its mean variance over the domain; its "integral"
            over the domain; or a `Functional`, by the mean variance of its rows at each level of any factors.
        domain: Ranges and levels by column, such as {"x": (0, 1), "g": ["a", "b"]}, or a data frame over
            whose rows to average. By default it is what the formula declares, or else the range of the data.
        candidates: A table of the places that may be chosen, each once. By default the whole domain.
        smoothing: With a formula, the λ/θ that `ssanova` would use on all the points. By default
            observations are exact.
        context: Functions and constants that the formula may use.
    """
    if isinstance(given, Real):
        raise DataError(
            f"The second argument is a table of points. To choose {given!r} points, write n={given!r}."
        )
    count = whole_number("n", n, 0, _MOST_NEW)
    if not count and given is None and not isinstance(space, Fit):
        raise FitError("Give n=, the number of points to choose, or a table of points to weigh and assess.")
    if not count and candidates is not None:
        raise FitError("candidates= are places to choose from. Give n=, the number to choose.")
    if not is_functional(target) and not (isinstance(target, str) and target in ("function", "integral")):
        raise FitError(f"target={target!r:.60} will not do: give 'function', 'integral' or a gss.Functional.")
    setting = _setting(space, domain, given, candidates, smoothing, context, count)
    planner = _Planner(setting, target, given, count)
    return SamplingPlan(planner.record(*planner.choose(candidates)))._announced()


def _setting(
    space: Any, domain: Any, given: Any, candidates: Any, smoothing: Any, context: Any, count: int
) -> Setting:
    if isinstance(space, Fit):
        for name, value in (("smoothing", smoothing), ("context", context)):
            if value is not None:
                raise FitError(f"A Fit brings its own {name}. Leave {name}= out, or pass a formula.")
        return from_fit(space._model, domain)
    return from_formula(_formula(space, context), domain, given, candidates, smoothing, count)


def _formula(text: Any, context: Any) -> Formula:
    """Any response that the text has is ignored."""
    if not isinstance(text, str):
        raise FormulaError(f'The space is a string such as "s(x)", or a Fit, not {type(text).__name__}.')
    if re.match(r"[^`'\"]*~|\s*`[^`]*`\s*~", text):
        text = text.partition("~")[2].strip()
    return parse(with_unused_response(text), context)


class _Planner:
    """One request: the target under the belief, the given points, and how many to add."""

    def __init__(self, setting: Setting, target: Any, given: Any, count: int) -> None:
        self.setting, self.belief, self.region, self.count = setting, setting.belief, setting.region, count
        self.notes = list(setting.notes)
        self.nodes = self.region.even(_NODES)
        self.given, self.labels = taken(setting.typical(self.nodes), slice(0)), pd.RangeIndex(0)
        if given is not None:
            self.given, self.labels = setting.read("given", given)
        self.total = count + count_of(self.given)
        if self.total > MOST_POINTS:
            raise DataError(
                f"A design takes at most {MOST_POINTS:,} points, not {self.total:,}. Fit the ones that have "
                "been observed, and design from the Fit."
            )
        self.kind = target if isinstance(target, str) else "functional"
        self.fitted, self.fitted_labels = setting.fitted()
        model, weighed = setting.model, self.total + count_of(self.fitted)
        # The weights of a fit's rows cost more than a design, so they are found only for a target of theirs.
        self.weighs = model is None or (
            model.likelihood.is_least_squares
            and count_of(self.fitted) == model.n
            and weighed <= MOST_WEIGHED
            and (self.kind != "function" or not count)
        )
        size = weighed if self.weighs else self.total
        self.linear: Linear | None = None
        self.reached = [self.nodes] * (self.kind != "functional")
        if self.kind == "functional":
            sums, notes = summed(target, self.belief.design.formula, self.region, size)
            self.notes += notes
            self.reached += [own.points for own in sums]
            self.linear = self.belief.functionals(sums)
        elif self.kind == "integral" or self.weighs:
            self.linear = self.belief.integral(self.region, int(np.clip(16 * size, 2048, 8192)))
        self.estimated = None if self.linear is None else self.belief.read(self.linear)

    def choose(self, candidates: Any) -> tuple[Points, pd.Index]:
        """The new points and their labels."""
        setting, region, count = self.setting, self.region, self.count
        if not count:
            return taken(self.given, slice(0)), pd.RangeIndex(0)
        size = int(np.clip(32 * count, 1024, _NODES))
        labels: pd.Index | None = None
        if candidates is not None:
            pool, labels = self._candidates(*setting.read("candidates", candidates))
        elif region.table is not None:
            pool, labels = self._candidates(region.table, setting.labels)
        else:
            pool = setting.typical(region.even(size, to_the_edges=True))
        targets = self.belief.values(region.even(size)) if self.kind == "function" else self.estimated
        assert targets is not None
        search = ExchangeSearch(self.belief, targets, setting.noise, self.given, pool, repeats=labels is None)
        if search.lacking < 0:
            raise self._undetermined(
                "The places to choose from", "Widen them, or drop terms that repeat others."
            )
        if search.lacking > count:
            raise self._undetermined(f"n={count} points", f"Give n={search.lacking} or more.")
        picks = search.among_pool(count)
        points = taken(pool, picks)
        if labels is None and region.continuous:
            points = search.polished(points, region.only(region.continuous).spans)
        order = np.lexsort([points[name] for name in region.spans][::-1])
        return taken(points, order), pd.RangeIndex(count) if labels is None else labels[picks[order]]

    def record(self, new: Points, labels: pd.Index) -> PlanRecord:
        setting, model = self.setting, self.setting.model
        everywhere = self.belief.values(self.nodes)
        targets = everywhere if self.kind == "function" else self.estimated
        assert targets is not None
        points = joined(self.given, new)
        after = self._kriging(points, everywhere)
        if after is None:
            raise self._undetermined(f"The {self.total:,} points", "Add points, or use a lower order m.")
        before = self._kriging(self.given if self.count else taken(new, slice(0)), everywhere)
        scale = 1.0 if model is None else model.sigma**2

        def variances(kriging: Kriging | None, reading: Reading) -> np.ndarray:
            return np.full(len(reading), np.inf) if kriging is None else scale * kriging.on(reading).variance

        maps = own = np.array([variances(kriging, everywhere) for kriging in (before, after)])
        if targets is not everywhere:
            own = np.array([variances(kriging, targets) for kriging in (before, after)])
        elif self.count and not setting.noisy and maps[1].mean() < ROUNDING * after.values.prior.max():
            self.notes.append(
                Note(
                    "variance_lost_in_rounding",
                    "Exact observations leave so little variance that it is lost in rounding, and with it "
                    "the differences between designs. Give smoothing= for noisy ones, a lower m, or fewer "
                    "points.",
                )
            )
        self._note_continuation(points)
        weights, errors = self._rule(after, points, labels) if self.weighs else (None, None)
        shown = thinned(self.fitted, MOST_WEIGHED)
        text = self.belief.design.formula.text
        return PlanRecord(
            space=text if model else text.partition("~")[2].strip(),
            target=self.kind,
            source="fit" if model else "noisy" if setting.noisy else "exact",
            domain=self.region.described(),
            fitted=self._frame(taken(self.fitted, shown), self.fitted_labels[shown]),
            given=self._frame(self.given, self.labels),
            new=self._frame(new, labels),
            variance=float(own[1].mean()),
            variance_before=float(own[0].mean()),
            weights=weights,
            errors=errors,
            nodes=self._frame(self.nodes, pd.RangeIndex(count_of(self.nodes))),
            deviations=np.sqrt(maps),
            on_globe=any(span.role == "latitude" for span in self.region.spans.values()),
            from_table=self.region.table is not None,
            notes=tuple(self.notes),
        )

    def _note_continuation(self, points: Points) -> None:
        places = (own for own in (*self.reached, points) if count_of(own))
        if names := dict.fromkeys(name for own in places for name in self.belief.continued(own)):
            self.notes.append(
                Note(
                    "design_beyond_domain",
                    f"The design reaches beyond the domain of the spline in {listing(names)}. The curve "
                    "cannot bend there, so its variance is understated. Write a wider domain= inside s().",
                )
            )

    def _candidates(self, pool: Points, labels: pd.Index) -> tuple[Points, pd.Index]:
        if self.count > len(labels):
            raise DataError(
                f"n={self.count} is more than the {len(labels):,} places to choose from. Repeat the rows "
                "that may be observed more than once."
            )
        if len(labels) > _MOST_CANDIDATES:
            self.notes.append(
                Note(
                    "candidates_thinned",
                    f"Only an even spread of {_MOST_CANDIDATES:,} of the {len(labels):,} places was "
                    "searched. To choose that subset yourself, give fewer candidates.",
                )
            )
        kept = thinned(pool, _MOST_CANDIDATES)
        return taken(pool, kept), labels[kept]

    def _kriging(self, points: Points, everywhere: Reading) -> Kriging | None:
        """None if the points leave some unpenalised function undetermined."""
        values = self.belief.values(points)
        if undetermined(values.flat @ standardiser(np.vstack([everywhere.flat, values.flat]))).size:
            return None
        return Kriging(values, self.setting.noise(points))

    def _rule(self, kriging: Kriging, points: Points, labels: pd.Index) -> tuple[pd.DataFrame, np.ndarray]:
        """The weights, and the norm of their error as a functional (Wahba 12.2), with every θ at 1."""
        assert self.linear is not None
        design, theta, model = self.belief.design, self.belief.theta, self.setting.model
        prior = Belief.from_scratch(design, theta)
        if model is not None:
            points = joined(self.fitted, points)
            kriging = Kriging(prior.values(points), self.setting.noise(points))
        targets = prior.read(self.linear)
        weights, values = kriging.on(targets).weights, kriging.values
        unit = np.sign(theta) if model is None else np.ones(len(theta))
        values, targets = replace(values, theta=unit), replace(targets, theta=unit)
        cross = 2 * targets.covariance(values).T - values.covariance(values) @ weights
        squares = targets.prior - np.einsum("ij,ij->j", weights, cross)
        rounding = 1e-15 * (targets.prior + np.square(np.sqrt(values.prior) @ np.abs(weights)))
        indexes = [own for own in (self.fitted_labels, self.labels, labels) if len(own)]
        index = indexes[0] if len(indexes) == 1 else pd.RangeIndex(len(weights))
        return pd.DataFrame(weights, index), np.sqrt(np.maximum(squares, rounding))

    def _frame(self, points: Points, index: pd.Index) -> pd.DataFrame:
        columns = {name: span.scale.decode(points[name]) for name, span in self.region.spans.items()}
        return pd.DataFrame(columns).infer_objects().set_axis(index)

    def _undetermined(self, subject: str, remedy: str) -> FitError:
        design = self.belief.design
        terms = listing(
            ["the intercept"] * design.formula.intercept + [c.label for c in design.components if c.null]
        )
        return FitError(
            f"{subject} cannot determine the {design.null_size} unpenalised functions of {terms}. {remedy}"
        )
