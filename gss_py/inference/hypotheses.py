"""Tests of some terms beside the others, by reduction to the one-parameter problem of Wahba 6.3.

The null model is fitted by GML, and its marginal covariance whitens the data. The tested subspaces, each
scaled to a set trace after whitening, add up to one kernel, which is diagonalised.

The traces are 1, except in a product of curves such as ti(a, b). With equal traces its four lowest functions
take nearly all the weight, and the tests are weak against a plain product and a local feature alike. So its
unpenalised columns get 2, its mixed subspaces ¼ each, and its eigenvalues are tempered.

For a family this is done on the working problem at the null model's fit, as in a score test. That keeps its
power where the full fit's weights vanish. On many rows, or without them, the full fit's weights serve.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gss_py.columns.design import Design
from gss_py.engine.criteria import by_likelihood
from gss_py.engine.lines import Line
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution
from gss_py.errors import FitError, listing
from gss_py.fitting.regression import for_testing, reducer_of
from gss_py.fitting.reweighting import Reweighter
from gss_py.fitting.rows.reduction import rounding_of_response
from gss_py.inference.canonical import TESTS, Canonical, NullScores, monte_carlo
from gss_py.inference.constrained import held_terms, refuse_test
from gss_py.inference.resampling import responses, with_spare_row
from gss_py.posterior.model import Model

NULLS = ("absent", "parametric")
_RESOLVED = 1e-11
_REFITTED_ROWS = 50_000
_PLAIN_PRODUCT, _MIXED = 2.0, 0.25
# The most degrees of freedom that an alternative may have for each unit of information, and in any case.
_DF_PER_EVENT, _LEAST_DF = 0.25, 2.0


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
    `information` is Σw, for a family with a link like the log or the logit.
    """

    joint: Problem
    start: np.ndarray
    unpenalised: int
    traces: tuple[float, ...]
    tempered: bool
    known_sigma: float | None = None
    information: float = np.inf

    @cached_property
    def null_problem(self) -> Problem:
        return self.joint.restricted(range(self.joint.null_size), range(len(self.start)))

    def joint_with_orthonormal_columns(self) -> Problem:
        """`joint`, with a prior on the tested unpenalised columns that ignores their units and coding."""
        joint, root = self.joint, self.joint.root.copy()
        for block in joint.blocks[len(self.start) : len(self.start) + self.unpenalised]:
            root[joint.null_size :, joint.null_size :][:, block] = np.linalg.qr(joint.features[:, block])[0]
            root[: joint.null_size, joint.null_size :][:, block] = 0.0
        return Problem(root, joint.null_size, joint.ranks, joint.n)

    def fit_null(self, problem: Problem, start: np.ndarray) -> Solution:
        return Tuning.by_gml(problem, self.known_sigma).local(problem, start).solution

    def reduced(self, null_fit: Solution) -> Canonical | None:
        """The canonical problem, or None if the null model leaves nothing to test or nothing to explain."""
        joint, kept = self.joint, len(self.start)
        directions = []
        for which, share in enumerate(self.traces, kept):
            columns = joint.features[:, joint.blocks[which]]
            if which < kept + self.unpenalised:
                # Made orthonormal after whitening, so that units and contrasts do not matter.
                line = Line.along(null_fit, np.linalg.qr(columns)[0])
                directions.append(line.directions / np.sqrt(line.eigenvalues * len(line.eigenvalues) / share))
            elif joint.traces[which] > 0:
                trace = np.vdot(columns, null_fit.residuals_of(columns))
                if trace > 1e-13 * joint.traces[which]:
                    directions.append(columns * np.sqrt(share / trace))
        if not sum(columns.shape[1] for columns in directions):
            return None
        line, size = Line.along(null_fit, np.hstack(directions)), joint.n - joint.null_size
        resolved = np.flatnonzero(line.eigenvalues > _RESOLVED * line.eigenvalues[-1])[::-1][:size]
        squares = line.scores[resolved] ** 2 / line.eigenvalues[resolved]
        remainder = max(null_fit.penalised_rss - squares.sum(), 1e-16 * null_fit.penalised_rss)
        remainder *= size > len(resolved)
        known = self.known_sigma is not None
        squares /= (self.known_sigma or 1.0) ** 2
        # φ·edf/Σw is the mean posterior variance of η, and the working problem stands for the likelihood only
        # while that is small. Even where φ is known, Pearson's estimate shows whether some scores are huge.
        dispersion = max(null_fit.penalised_rss / size, float(known))
        most_df = max(_DF_PER_EVENT * self.information / dispersion, _LEAST_DF)
        return Canonical(line.eigenvalues[resolved], squares, remainder, size, self.tempered, known, most_df)


class Tester:
    """Tests on one model. They share its GML fit, as a starting point, and their random draws."""

    def __init__(self, model: Model, draws: int = 9999, seed: int = 0) -> None:
        self.model, self.scores = for_testing(model), NullScores(draws, seed)
        self._given = model

    def hypothesis(self, terms: Sequence[int], null: str, among: Iterable[int] | None = None) -> Hypothesis:
        """That `terms` are absent, or no more than parametric, in the model of the terms `among`."""
        refuse_test(self._given, terms)
        design = self.model.design
        among = range(len(design.components)) if among is None else among
        null_columns, kept = design.parts(term for term in among if term not in terms)
        tested = design.parts(terms)[1]
        groups = [design.components[term].null for term in terms if design.components[term].null]
        products = [term for term in terms if _is_product_of_curves(design, term)]
        traces = [
            _PLAIN_PRODUCT if term in products else 1.0 for term in terms if design.components[term].null
        ]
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
        unpenalised = [j for group in groups for j in group]
        problem, start = self._under_null(null_columns, kept)
        columns = [problem.columns(null_columns, kept), problem.columns(unpenalised, tested), np.array([-1])]
        ranks = [*(problem.ranks[b] for b in kept), *map(len, groups), *(problem.ranks[b] for b in tested)]
        joint = Problem.from_rows(
            problem.root[:, np.concatenate(columns)], len(null_columns), ranks, problem.n
        )
        if np.linalg.norm(joint.response) <= 2 * rounding_of_response(
            design, problem, self.model.total_weight
        ):
            traces = []
        family = self.model.family
        information = self.model.total_weight if family.power is None else np.inf
        return Hypothesis(
            joint, start, len(groups), tuple(traces), bool(products), family.known_sigma, information
        )

    def _under_null(self, null_columns: list[int], kept: list[int]) -> tuple[Problem, np.ndarray]:
        """The problem to test on, and a start for the null model's θ."""
        model, full = self.model, self.model.gml_solution.theta
        if self._reweighter is None:
            return model.problem, full[kept]

        def advance(problem: Problem, theta: np.ndarray | None) -> tuple[Optimum, np.ndarray, np.ndarray]:
            restricted = problem.restricted(null_columns, kept)
            tuning = Tuning.by_gml(restricted, model.family.known_sigma)
            optimum = tuning.local(restricted, None if theta is None else theta[kept])
            coefficients, theta = np.zeros(problem.root.shape[1] - 1), np.zeros(len(full))
            coefficients[problem.columns(null_columns, kept)] = optimum.solution.coefficients
            theta[kept] = optimum.solution.theta
            return optimum, coefficients, theta

        optimum, problem = replace(self._reweighter).iterate(model.basis, advance, full, 1e-3)
        return problem, optimum.solution.theta

    @cached_property
    def _reweighter(self) -> Reweighter | None:
        model = self.model
        if model.likelihood is None or model.rows is None or model.is_sampled or model.n > _REFITTED_ROWS:
            return None
        # Without an intercept, a null model may have no mean within range.
        if model.family.power is not None and not model.design.formula.intercept:
            return None
        reducer = reducer_of(model)
        assert isinstance(reducer, Reweighter)
        reducer.problem(model.basis)
        return reducer

    def test(self, terms: Sequence[int], null: str = "absent", among: Iterable[int] | None = None) -> Outcome:
        hypothesis = self.hypothesis(terms, null, among)
        canonical = hypothesis.reduced(hypothesis.fit_null(hypothesis.null_problem, hypothesis.start))
        if canonical is None:
            return Outcome(np.ones(3), np.ones(3), np.zeros(3), np.ones((3, self.scores.draws)))
        simulated = canonical.null_statistics(self.scores)
        p_values, errors = monte_carlo(canonical.statistics(fine=False), simulated)
        p_values[0], errors[0] = canonical.lmp_p_value(), 0.0
        return Outcome(canonical.statistics(), p_values, errors, simulated)

    def bootstrap(self, terms: Sequence[int], null: str) -> Outcome:
        """The parametric bootstrap: simulate from the null fit, and repeat the whole test on each draw."""
        given = self.hypothesis(terms, null)
        hypothesis = replace(given, joint=with_spare_row(given.joint))
        problem = hypothesis.null_problem

        def statistics(null_fit: Solution) -> np.ndarray:
            canonical = hypothesis.reduced(null_fit)
            return np.ones(3) if canonical is None else canonical.statistics()

        fit = hypothesis.fit_null(problem, hypothesis.start)
        mean, sigma = (
            problem.root[:, :-1] @ fit.coefficients,
            by_likelihood(hypothesis.known_sigma).sigma(fit),
        )
        simulated = np.column_stack(
            [
                statistics(hypothesis.fit_null(problem.with_response(response), fit.theta))
                for response in responses(
                    mean, sigma, problem.n, self.scores.draws, self.scores.seed, "Refitting"
                )
            ]
        )
        observed = statistics(fit)
        return Outcome(observed, *monte_carlo(observed, simulated), simulated)

    def every_term(self) -> dict[tuple[int, str], Outcome]:
        """Both questions for each term; a parametric term has only the first, and a constrained one none."""
        outcomes = {}
        for term, component in enumerate(self.model.design.components):
            if term in held_terms(self._given):
                continue
            outcomes[term, "absent"] = self.test([term])
            if component.subspaces:
                outcomes[term, "parametric"] = (
                    self.test([term], "parametric") if component.null else outcomes[term, "absent"]
                )
        return outcomes


def _is_product_of_curves(design: Design, term: int) -> bool:
    component = design.components[term]
    penalised = [sum(part.penalised for part in design.subspaces[b]) for b in component.subspaces]
    return bool(component.null) and max(penalised, default=0) > 1


def anova_table(model: Model, outcomes: dict[tuple[int, str], Outcome]) -> pd.DataFrame:
    """p-values for "absent" under the tests' own names, and for "parametric" with that suffix."""
    components, table = model.design.components, {"edf": model.term_edf}
    for null, suffix in zip(NULLS, ("", "_parametric"), strict=True):
        found = [outcomes.get((term, null)) for term in range(len(components))]
        for position, name in enumerate(TESTS):
            table[name + suffix] = [np.nan if item is None else item.p_values[position] for item in found]
    return pd.DataFrame(table, index=pd.Index([item.label for item in components], name="term"), dtype=float)
