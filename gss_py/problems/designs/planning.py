"""`design`: where to observe, and how to weigh the observations (Wahba chapter 12)."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gss_py.errors import DataError, FitError, FormulaError, listing, warn
from gss_py.fit import Fit
from gss_py.formula import Formula, parse
from gss_py.model.indirect.functional import Functional, is_functional, read
from gss_py.model.indirect.operator import Operator
from gss_py.model.indirect.space import Space
from gss_py.model.options import entry_point, whole_number
from gss_py.problems.designs.belief import Belief, Linear, Reading
from gss_py.problems.designs.record import PlanRecord
from gss_py.problems.designs.region import Points, count_of, joined, taken, thinned
from gss_py.problems.designs.result import SamplingPlan
from gss_py.problems.designs.search import ROUNDING, Kriging, Search, standardiser, undetermined
from gss_py.problems.designs.setting import MOST_POINTS, Setting, from_fit, from_formula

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
        given: A table of points that are settled already, beyond those that a Fit has.
        n: How many new points to choose.
        target: What is to be learnt: the "function", by its mean variance over the domain; its "integral"
            over the domain; or a `Functional`, by the mean variance of its rows.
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
    if not count and given is None:
        raise FitError("Give n=, the number of points to choose, or a table of points to weigh and assess.")
    if not count and candidates is not None:
        raise FitError("candidates= are places to choose from. Give n=, the number to choose.")
    if not is_functional(target) and not (isinstance(target, str) and target in ("function", "integral")):
        raise FitError(f"target={target!r:.60} will not do: give 'function', 'integral' or a gss.Functional.")
    setting = _setting(space, domain, given, candidates, smoothing, context, count)
    planner = _Planner(setting, target, given, count)
    record = planner.record(*planner.choose(candidates))
    for note in record.notes:
        warn(note)
    return SamplingPlan(record)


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
    """The terms under a response that no column can be mistaken for."""
    if not isinstance(text, str):
        raise FormulaError(f'The space is a string such as "s(x)", or a Fit, not {type(text).__name__}.')
    if re.match(r"[^`'\"]*~|\s*`[^`]*`\s*~", text):
        text = text.partition("~")[2].strip()
    name = "f"
    while re.search(rf"\b{name}\b", text):
        name += "f"
    return parse(f"{name} ~ {text}", context)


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
        self.linear: Linear | None = None
        if self.kind == "functional":
            self.linear = self._functional(target)
        elif self.kind == "integral" or setting.model is None:
            self.linear = self.belief.integral(self.region, int(np.clip(16 * self.total, 2048, 8192)))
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
        search = Search(self.belief, targets, setting.noise, self.given, pool, repeats=labels is None)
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

        maps = np.array([variances(kriging, everywhere) for kriging in (before, after)])
        own = (
            maps
            if targets is everywhere
            else np.array([variances(kriging, targets) for kriging in (before, after)])
        )
        weights, errors = self._rule(after, points, labels) if model is None else (None, None)
        if not setting.noisy and own[1].mean() < ROUNDING * after.values.prior.max() * (
            targets is everywhere
        ):
            self.notes.append(
                "The points leave so little variance that it is lost in rounding, and with it the "
                "differences between good designs. Use a lower m, or fewer points."
            )
        text = self.belief.design.formula.text
        return PlanRecord(
            space=text if model else text.partition("~")[2].strip(),
            target=self.kind,
            source="fit" if model else "noisy" if setting.noisy else "exact",
            domain=self.region.described(),
            given=self._frame(self.given, self.labels),
            new=self._frame(new, labels),
            variance=float(own[1].mean()),
            variance_before=float(own[0].mean()),
            weights=weights,
            errors=errors,
            nodes=self._frame(self.nodes, pd.RangeIndex(count_of(self.nodes))),
            deviations=np.sqrt(maps),
            on_globe=any(span.role == "latitude" for span in self.region.spans.values()),
            notes=tuple(self.notes),
        )

    def _functional(self, target: Any) -> Linear:
        for name, span in self.region.spans.items():
            if span.scale.kind != "number":
                raise FitError(
                    f"A Functional is of numbers, but {name} is a {span.scale.kind}. Use target='integral', "
                    "or give the places that matter as a data frame in domain=."
                )
        space = Space(replace(self.belief.design.formula, offsets=()))
        # The domain stands in for limits that a Functional leaves out.
        spans = [self.region.spans[name] for name in space.columns]
        vars(space)["declared"] = np.array([[span.low, span.high] for span in spans]).T
        combination = read(target, space)
        if combination.size > _NODES:
            raise DataError(
                f"target= has {combination.size:,} rows, and the limit is {_NODES:,}. Give fewer."
            )
        cells = (
            int(np.clip(2 * self.total, 128, 1024))
            if len(spans) == 1
            else int(np.clip(self.total**0.5, 10, 22))
        )
        operator = Operator.of(combination, space, cells)
        self.notes += operator.notes
        return self.belief.operator(operator)

    def _candidates(self, pool: Points, labels: pd.Index) -> tuple[Points, pd.Index]:
        if self.count > len(labels):
            raise DataError(
                f"n={self.count} is more than the {len(labels):,} places to choose from. Repeat the rows "
                "that may be observed more than once."
            )
        if len(labels) > _MOST_CANDIDATES:
            self.notes.append(
                f"Only an even spread of {_MOST_CANDIDATES:,} of the {len(labels):,} places was searched. To "
                "choose that subset yourself, give fewer candidates."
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
        assert self.linear is not None and self.estimated is not None
        weights = kriging.on(self.estimated).weights
        plain = Belief.from_scratch(self.belief.design, np.sign(self.belief.theta))
        values, targets = (
            plain.values(points),
            plain.read(self.linear) if self.setting.noisy else self.estimated,
        )
        cross = 2 * targets.covariance(values).T - values.covariance(values) @ weights
        squares = targets.prior - np.einsum("ij,ij->j", weights, cross)
        rounding = 1e-15 * (targets.prior + np.square(np.sqrt(values.prior) @ np.abs(weights)))
        index = labels if not len(self.labels) else self.labels
        if self.count and len(self.labels):
            index = pd.RangeIndex(self.total)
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
