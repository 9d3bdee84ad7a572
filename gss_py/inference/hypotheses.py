"""Tests of some terms beside the others, by reduction to the one-parameter problem of Wahba 6.3.

The null model is fitted by GML, and its marginal covariance whitens the data. The tested subspaces, each
scaled to a set trace after whitening, add up to one kernel, which is diagonalised.

The traces are 1, except in a product of curves such as ti(a, b). With equal traces its four lowest functions
take nearly all the weight, and the tests are weak against a plain product and a local feature alike. So its
unpenalised columns get more, its mixed subspaces ¼ each, and its eigenvalues are tempered.

For a family this is done on the working problem at the null model's fit, as in a score test. That keeps its
power where the full fit's weights vanish. On many rows, or without them, the full fit's weights serve.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gss_py.columns.design import Design
from gss_py.engine.criteria import by_likelihood
from gss_py.engine.problem import Problem
from gss_py.engine.scatter import Scatter, least_p_value
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution
from gss_py.engine.submodels import Scores, alternative, set_apart
from gss_py.errors import FitError, listing, option, warn
from gss_py.fitting.refits import Refitter, for_testing
from gss_py.fitting.sandwiches import FEW_CLUSTERS
from gss_py.fitting.scattering import WorkingRows, scatter_of
from gss_py.fitting.variance_refits import VarianceRefitter
from gss_py.inference.canonical import TESTS, Canonical, NullScores, monte_carlo
from gss_py.inference.constrained import refuse_test
from gss_py.inference.flips import Flips
from gss_py.inference.random_effects import likelihood_ratio
from gss_py.inference.resampling import flipped_responses, responses
from gss_py.inference.variables import columns_by_term
from gss_py.likelihoods.spread import Spread
from gss_py.posterior.model import Model

NULLS = ("absent", "parametric")
_MIXED = 0.25
_OVERDISPERSED = 1.1
# For a product of curves: the trace of its unpenalised columns, and the powers of its spectrum. LMP weighs
# each score by its eigenvalue, so a steep spectrum blinds it most. Side conditions over the data make the
# spectrum steeper, and take the plain product out of the penalised parts.
_PRODUCTS = {"domain": (2.0, (0.5, 0.7)), "data": (3.0, (0.42, 0.62))}
# The most degrees of freedom that an alternative may have for each unit of information, and in any case.
_DF_PER_EVENT, _LEAST_DF = 0.25, 2.0
# So many draws give a p-value above 0.025 to within a fifth of itself.
_FEW_DRAWS, _ROUGH_P = 999, 0.025


@dataclass(frozen=True, eq=False)
class Outcome:
    """Arrays over (LMP, GCV, GML); `null` holds their simulated values, (3, draws)."""

    statistics: np.ndarray
    p_values: np.ndarray
    mc_errors: np.ndarray
    null: np.ndarray

    def table(self) -> pd.DataFrame:
        columns = {"statistic": self.statistics, "p_value": self.p_values, "mc_error": self.mc_errors}
        return pd.DataFrame(columns, index=pd.Index(TESTS, name="test"))


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`joint` has the null model's T, then as subspaces the null model's, the tested T's, the tested ones.

    `start` is a guess at the null model's θ. `traces` weigh the rest; the first `unpenalised` are T's.
    `information` is Σw, for a family with a link like the log or the logit. `scatter`, for a robust null, has
    the columns of `joint`. If `sigma_is_given` by the user, its residuals tell only how the errors vary.
    """

    joint: Problem
    start: np.ndarray
    unpenalised: int
    traces: tuple[float, ...]
    powers: tuple[float, float]
    known_sigma: float | None = None
    information: float = np.inf
    scatter: Scatter | None = None
    sigma_is_given: bool = False

    @cached_property
    def null_problem(self) -> Problem:
        return self.joint.restricted(range(self.joint.null_size), range(len(self.start)))

    def joint_with_orthonormal_columns(self) -> Problem:
        """`joint`, with a prior on the tested unpenalised columns that ignores their units and coding."""
        return self.joint.orthonormalised(range(len(self.start), len(self.start) + self.unpenalised))

    def fit_null(self, problem: Problem, start: np.ndarray) -> Solution:
        return Tuning.by_gml(problem, self.known_sigma).local(problem, start).solution

    def scores(self, null_fit: Solution) -> Scores | None:
        """None if the null model leaves nothing to test or nothing to explain."""
        return alternative(self.joint, null_fit, self.traces, self.unpenalised)

    def reduced(self, scores: Scores, null_fit: Solution) -> Canonical:
        size, squares = self.joint.n - self.joint.null_size, scores.values**2
        remainder = max(null_fit.penalised_rss - squares.sum(), 1e-16 * null_fit.penalised_rss)
        remainder *= size > len(squares)
        known = self.known_sigma is not None
        squares /= (self.known_sigma or 1.0) ** 2
        # φ·edf/Σw is the mean posterior variance of η, and the working problem stands for the likelihood only
        # while that is small. Even where φ is known, Pearson's estimate shows whether some scores are huge.
        dispersion = max(null_fit.penalised_rss / size, (self.known_sigma or 0.0) ** 2)
        most_df = max(_DF_PER_EVENT * self.information / dispersion, _LEAST_DF)
        return Canonical(scores.eigenvalues, squares, remainder, size, self.powers, known, most_df)

    def unit(self, null_fit: Solution) -> float:
        """The residual that counts as one σ under a robust null."""
        estimate = (null_fit.penalised_rss / (self.joint.n - self.joint.null_size)) ** 0.5
        return estimate if self.sigma_is_given else self.known_sigma or estimate


@dataclass(eq=False)
class _NullModel:
    """What tests against the same `parts`, columns of T and subspaces, share. The first fills the rest."""

    parts: tuple[list[int], list[int]]
    problem: Problem
    start: np.ndarray
    scatter: Scatter | None
    fit: Solution | None = None
    errors: np.ndarray | None = None


class Tester:
    """Tests on one model. They share its GML fit, as a starting point, and their random draws."""

    def __init__(self, model: Model, draws: int = 9999, seed: int = 0, robust: bool | None = None) -> None:
        """Unless `robust` says otherwise, the null is the model's default."""
        self.model, self.scores = for_testing(model), NullScores(draws, seed)
        self._given, self.robust = model, not model.is_version_1 if robust is None else robust
        self._sigma = None if model.is_version_1 and robust is None else model.options.sigma
        self._absent: dict[tuple[int, ...], Outcome] = {}
        self._null: _NullModel | None = None
        self._few = NullScores(_FEW_DRAWS, seed)
        if model.options.clusters and not self.robust:
            raise FitError(
                f"robust=False takes the rows to be independent, and {option('clusters')} says that they are "
                "not. Leave it out."
            )
        if model.options.clusters and not model.has_data and self._units < FEW_CLUSTERS:
            warn(
                f"This model no longer has its rows, and without them tests on {self._units:.0f} clusters "
                "are too bold. Use the tests of a model that was saved with its rows."
            )
        if self.robust and not model.has_data and model.observed.scatter is None:
            self.robust = False
            warn(
                "This model no longer has all its rows, so its tests assume even, Gaussian errors. For "
                "robust tests, fit it again and keep it with save(). Or give robust=False."
            )

    @property
    def _units(self) -> float:
        """The number of clusters, or of rows."""
        return min(self._given.posterior.variance_df + 1, self._given.n)

    def _outcome(
        self, statistics: np.ndarray, p: np.ndarray, errors: np.ndarray, null: np.ndarray
    ) -> Outcome:
        """Restored residuals do not give back the data exactly, so every draw may fall just short of them."""
        least = least_p_value(self._units) if self.robust else 0.0
        return Outcome(statistics, np.maximum(p, least), errors * (p >= least), null)

    @cached_property
    def scatter(self) -> Scatter | None:
        """Of the model's own working problem, if its rows or a summary of them are at hand."""
        model = self.model
        if not model.has_data:
            return model.observed.scatter
        fit = model.gml_solution
        return scatter_of(model, WorkingRows.at_fit(model), fit, fit.coefficients)

    @cached_property
    def known_sigma(self) -> float | None:
        """The user's, or the family's. A robust null estimates it if the rows are overdispersed.

        Otherwise the null model would follow the noise, and the alternative would look for the roughest.
        """
        model = self.model
        known = model.likelihood.known_sigma
        if not self.robust or known is None:
            return known or self._sigma
        # One event at a tiny mean can make Pearson's χ² huge, but not the deviance.
        misfit = min(model.posterior.rss, model.deviance)
        return None if misfit > _OVERDISPERSED * known**2 * model.posterior.residual_df else known

    def hypothesis(self, terms: Sequence[int], null: str, among: Iterable[int] | None = None) -> Hypothesis:
        """That `terms` are absent, or no more than parametric, in the model of the terms `among`."""
        refuse_test(self._given, terms)
        design = self.model.design
        among = range(len(design.components)) if among is None else among
        null_columns, kept = design.parts(term for term in among if term not in terms)
        tested = design.parts(terms)[1]
        groups = [design.components[term].null for term in terms if design.components[term].null]
        products = [term for term in terms if _is_product_of_curves(design, term)]
        plain, powers = _PRODUCTS[self.model.options.average]
        traces = [plain if term in products else 1.0 for term in terms if design.components[term].null]
        if null == "parametric":
            if not tested:
                raise FitError(
                    f"{listing(design.components[term].label for term in terms)} has no penalised part, so "
                    "null='parametric' leaves nothing to test. Use null='absent'."
                )
            null_columns, groups, traces = null_columns + [j for group in groups for j in group], [], []
        traces += [
            _MIXED if term in products and not all(part.penalised for part in design.subspaces[b]) else 1.0
            for term in terms
            for b in design.components[term].subspaces
        ]
        if self._null is None or self._null.parts != (null_columns, kept):
            self._null = _NullModel((null_columns, kept), *self._under_null(null_columns, kept))
        problem, start, scatter = self._null.problem, self._null.start, self._null.scatter
        kept_features, tested_features = ([problem.columns([], [b]) for b in own] for own in (kept, tested))
        parts = [*kept_features, *groups, *tested_features]
        joint = problem.regrouped(null_columns, parts)
        scatter = scatter and scatter.on(np.concatenate([null_columns, *parts]).astype(int))
        if scatter and groups:
            for group, parents in _built_on(design, terms):
                joint, scatter = set_apart(
                    joint, scatter, len(kept) + group, [len(kept) + k for k in parents]
                )
        if joint.residual_length <= 2 * self.model.rounding:
            traces = []
        likelihood = self.model.likelihood
        information = self.model.search.weight if likelihood.link.is_unitless else np.inf
        return Hypothesis(
            joint=joint,
            start=start,
            unpenalised=len(groups),
            traces=tuple(traces),
            powers=powers if products else (1.0, 1.0),
            known_sigma=self.known_sigma,
            information=information,
            scatter=scatter,
            sigma_is_given=self._sigma is not None,
        )

    def _under_null(self, null: list[int], kept: list[int]) -> tuple[Problem, np.ndarray, Scatter | None]:
        """The problem to test on, a start for the null model's θ, and the scatter for a robust null."""
        model, mean = self.model, self.model.design.parts(self.model.design.terms_of(0))
        if model.design.eliminated:
            return VarianceRefitter(model, self.known_sigma).under_null(null, kept, self.robust)
        # A null model's spread would take up the very signal that is being tested, so it keeps the fit's.
        holds = isinstance(model.likelihood, Spread) and not ({*mean[0]} <= {*null} and {*mean[1]} <= {*kept})
        if self._refitter is None or (holds and model.likelihood.link.is_identity):
            return model.problem, model.gml_solution.theta[kept], self.scatter if self.robust else None
        estimate, scatter = self._refitter.under_null(null, kept, self.known_sigma, holds), None
        working = estimate.working
        if self.robust:
            rows = WorkingRows(working.likelihood, working.point or self._refitter.point)
            scatter = scatter_of(model, rows, estimate.solution, estimate.choice.coefficients)
        return working.problem, estimate.choice.theta[kept], scatter

    @cached_property
    def _refitter(self) -> Refitter | None:
        """None where the weights do not depend on the fit, or the full fit's must serve."""
        model, likelihood = self.model, self.model.likelihood
        if likelihood.is_least_squares or model.rows is None or model.is_sampled:
            return None
        # Without an intercept, a null model may have no mean within range.
        in_range = likelihood.link.is_unitless or model.design.formula.intercept
        return Refitter(model) if in_range and model.n <= model.budget.null_refit_rows else None

    def test(
        self,
        terms: Sequence[int],
        null: str = "absent",
        among: Iterable[int] | None = None,
        level: float = 1.0,
    ) -> Outcome:
        """A GML p-value that is far above `level` rests on fewer draws."""
        if {*terms} & {*self.model.design.eliminated}:
            return self._of_variances(terms, null, among)
        hypothesis, shared = self.hypothesis(terms, null, among), self._null
        assert shared is not None
        null_fit = shared.fit = shared.fit or hypothesis.fit_null(hypothesis.null_problem, hypothesis.start)
        if (scores := hypothesis.scores(null_fit)) is None:
            return Outcome(np.ones(3), np.ones(3), np.zeros(3), np.ones((3, self.scores.draws)))
        canonical = hypothesis.reduced(scores, null_fit)
        flips, observed = None, canonical.statistics(fine=False)
        if scatter := hypothesis.scatter:
            if shared.errors is None:
                shared.errors = scatter.on(np.arange(null_fit.problem.width)).restored(null_fit, 0.5)[0]
            flips = Flips.of(canonical, scores, shared.errors, scatter, hypothesis.unit(null_fit))
        for draws in [self._few] * (3 * level < 1) + [self.scores]:
            simulated = canonical.null_statistics(
                flips.blocks(draws) if flips else draws.blocks(len(scores.kept), canonical.spare_df)
            )
            p_values, errors = monte_carlo(observed, simulated)
            if p_values[2] > max(3 * level, _ROUGH_P):
                break
        if not flips:
            p_values[0], errors[0] = canonical.lmp_p_value(), 0.0
        elif p_values[0] * (draws.draws + 1) < 1.5 and (bound := flips.lmp_bound()) < p_values[0]:
            p_values[0], errors[0] = bound, 0.0
        return self._outcome(canonical.statistics(), p_values, errors, simulated)

    def _of_variances(self, terms: Sequence[int], null: str, among: Iterable[int] | None) -> Outcome:
        """Eliminated terms have only the GML test. Any others are tested apart, and joined by Bonferroni."""
        design = self.model.design
        among = list(range(len(design.components)) if among is None else among)
        random, fixed = ([k for k in terms if (k in design.eliminated) == own] for own in (True, False))
        refitter = VarianceRefitter(self.model, self.known_sigma)
        drop, p = likelihood_ratio(refitter, random, [k for k in among if k not in random])
        if fixed and (null == "absent" or design.parts(fixed)[1]):
            p = min(2 * p, 2 * self.test(fixed, null, among).p_values[2], 1.0)
        statistics, p_values, errors = np.full((3, 3), np.nan)
        statistics[2], p_values[2], errors[2] = np.exp(-drop / (self.model.n - design.null_size)), p, 0.0
        return Outcome(statistics, p_values, errors, np.empty((3, 0)))

    def bootstrap(self, terms: Sequence[int], null: str) -> Outcome:
        """Simulate from the null fit, by flipped or Gaussian errors, and repeat the whole test each time."""
        if {*terms} & {*self.model.design.eliminated}:
            raise FitError(
                "The test of these random effects estimates the null model already. Leave out refit=."
            )
        given, draws, seed = self.hypothesis(terms, null), self.scores.draws, self.scores.seed
        hypothesis = replace(given, joint=given.joint.with_spare_row())
        problem = hypothesis.null_problem

        def statistics(null_fit: Solution) -> np.ndarray:
            scores = hypothesis.scores(null_fit)
            return np.ones(3) if scores is None else hypothesis.reduced(scores, null_fit).statistics()

        fit = hypothesis.fit_null(problem, hypothesis.start)
        mean, sigma = problem.fitted(fit.coefficients), by_likelihood(hypothesis.known_sigma).sigma(fit)
        if hypothesis.scatter is None:
            drawn = responses(mean, sigma, problem.n, draws, seed, "Refitting")
        else:
            factor = sigma / hypothesis.unit(fit)
            drawn = flipped_responses(
                hypothesis.joint, fit, hypothesis.scatter, factor, draws, seed, "Refitting"
            )
        simulated = np.column_stack(
            [statistics(hypothesis.fit_null(problem.with_response(own), fit.theta)) for own in drawn]
        )
        observed = statistics(fit)
        return self._outcome(observed, *monte_carlo(observed, simulated), simulated)

    def together(self, terms: tuple[int, ...]) -> Outcome:
        """That these terms are absent. The outcome is kept."""
        if terms not in self._absent:
            self._absent[terms] = self.test(terms)
        return self._absent[terms]

    def every_term(self) -> dict[tuple[int, str], Outcome]:
        """Both questions for each term; a parametric term has only the first, and a constrained one none."""
        outcomes = {}
        for term, component in enumerate(self.model.design.components):
            if term in self._given.imposed.terms:
                continue
            outcomes[term, "absent"] = self.together((term,))
            if component.subspaces:
                outcomes[term, "parametric"] = (
                    self.test([term], "parametric") if component.null else outcomes[term, "absent"]
                )
        return outcomes


def _built_on(design: Design, terms: Sequence[int]) -> Iterator[tuple[int, list[int]]]:
    """Each parametric term that is built on others, with those, by position among the groups from T.

    Far from x's origin g:x is nearly a multiple of g, and x² of x, so their joint test would look only that
    way. The textbook null keeps that weakness, and so the p-values of earlier versions.
    """
    columns, terms = columns_by_term(design), [term for term in terms if design.components[term].null]
    for position, term in enumerate(terms):
        parents = [
            k
            for k, other in enumerate(terms)
            if columns[other] < columns[term] or (columns[other] == columns[term] and other < term)
        ]
        if parents and not design.components[term].subspaces:
            yield position, parents


def _is_product_of_curves(design: Design, term: int) -> bool:
    component = design.components[term]
    penalised = [sum(part.penalised for part in design.subspaces[b]) for b in component.subspaces]
    return bool(component.null) and max(penalised, default=0) > 1


def anova_table(model: Model, outcomes: dict[tuple[int, str], Outcome]) -> pd.DataFrame:
    """p-values for "absent" under the tests' own names, and for "parametric" with that suffix."""
    components, table = model.design.components, {"edf": model.posterior.term_edf}
    for null, suffix in zip(NULLS, ("", "_parametric"), strict=True):
        found = [outcomes.get((term, null)) for term in range(len(components))]
        for position, name in enumerate(TESTS):
            table[name + suffix] = [np.nan if item is None else item.p_values[position] for item in found]
    return pd.DataFrame(table, index=pd.Index([item.label for item in components], name="term"), dtype=float)
