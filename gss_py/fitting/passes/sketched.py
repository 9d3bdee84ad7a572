"""The working problem of very many rows, exact to first order about a fit.

With r the working residuals at coefficients c, the sum of squares at c + Δ is r′Wr − 2Δ′X′Wr + Δ′X′WXΔ. The
first two terms cost a few operations a row, and are summed over all the rows. Only X′WX, whose cost grows
with the square of the rank, comes from a sketch. Its error shrinks each step by a factor that the next pass
measures, so a few passes reach the fit to all the rows, and a poor sketch is found out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeGuard

import numpy as np
from scipy.linalg import solve_triangular

from gss_py.columns.base import Columns
from gss_py.columns.points import PointValues, Predictor
from gss_py.columns.sampling import has_repeats
from gss_py.data import Rows
from gss_py.data.source import Resident, with_sums
from gss_py.engine.problem import Problem, gram_or_qr, joined_roots, triangle
from gss_py.engine.solution import Solution, solve
from gss_py.fitting.passes.base import RowPass, Trial
from gss_py.fitting.passes.direct import Expander, InBlocks
from gss_py.fitting.passes.strata import Sketch, Strata
from gss_py.fitting.working import ROUGH, Point, Start, WorkingProblem
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.spaces.basis import EigenProducts

# In standard errors, the length of the error that may be left: in all, and for each column. It is spread
# over all the fit's degrees of freedom, so that about a hundredth of a standard error falls on a row.
_TOLERANCE, _TOLERANCE_PER_COLUMN = 0.15, 0.012
# Pearson's χ² is summed before the last step, and unlike the deviance it is not flat there.
_PEARSON_STEP_PER_COLUMN = 0.04
# A fit that is this many standard errors from the last pass gets another before θ is searched for.
_FAR_OFF = 10.0
# A sketch that leaves more of each step than this is drawn again, this much larger.
_POOR, _ENLARGEMENT = 0.3, 4
_MOST_PASSES = 30
# Weights that have changed by less than this root mean square share leave the cross-products as they are.
_SAME_WEIGHTS = 0.02
# No feature counts as shorter than this share of the longest in its subspace.
_SHORTEST = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class SketchedProblem(WorkingProblem):
    """`products` are X′Wr, and `weights` those of the sketch's rows. It is the last of so many `passes`.

    It has `overshot` if it promises to remove far more than the whole sum of squares.
    """

    products: np.ndarray
    weights: np.ndarray
    overshot: bool = False
    passes: int = 0


class Sketched(InBlocks):
    """On columns for which a sketch would not pay, or has failed, the `direct` pass does the work."""

    def __init__(self, direct: RowPass) -> None:
        super().__init__(direct.rows, direct.likelihood, direct.budget, direct.source)
        self.direct = direct
        self._sketch: Sketch | None = None
        self._drawn_for, self._enlarged = 0, 1
        # The share of each step that the sketch got wrong.
        self._rates: list[float] = []

    def suits(self, columns: Columns) -> TypeGuard[PointValues]:
        """Whether a sketch and a few passes cost less than the cross-products of all the rows."""
        if not isinstance(columns, PointValues) or not isinstance(basis := columns.basis, EigenProducts):
            return False
        size, width = self._size(columns), columns.width
        if size >= self.n or self.budget.sketch_ratio * size > self.n:
            return False
        # In the time it takes to build one entry of [T Z]. Kernel sections take far longer than splines.
        local, bases = columns.tables, basis.eigenbases
        members = {j for component in local.dense for j in component.members if j in bases}
        sections = sum(len(bases[j].eigenvalues) for j in members if not bases[j].pieces())
        built = len(local.dense_columns) + 4 * sections
        tabled = sum(3 * np.prod(table.powers) for table in local.tables)
        ties = None if self.by_qr else columns.ties(self.rows)
        saved = (1 - size / self.n) * (ties.cost if ties else width + width**2 / 100 + 4 * sections)
        return bool(6 * built + 3 * tabled < self.budget.sketch_cost * saved)

    def _begin(self, columns: Columns, start: Start) -> WorkingProblem:
        while self.suits(columns):
            first = self._on_sketch(columns, start)
            if first is None:
                self._refuse_collinear(columns)
            working = first and super().visit(columns, replace(start, point=first.point, working=first))
            if working is not None and not _is_nearly_exact(working):
                return working
            self._give_up(for_good=working is not None)
        return self.direct._begin(columns, start)

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        if trial is None or not isinstance(last := trial.last, SketchedProblem):
            return self.direct.visit(columns, start, trial)
        working = super().visit(columns, replace(start, working=last), trial)
        if not isinstance(working, SketchedProblem):
            return None
        if last.wider is None:
            self._measure(last, working, trial)
        if working.overshot or working.passes >= _MOST_PASSES or self._rates[-1:] > [_POOR]:
            return self.retry(working, trial.theta)
        return working

    def retry(self, working: WorkingProblem, theta: np.ndarray) -> WorkingProblem | None:
        if not isinstance(working, SketchedProblem):
            return None
        self._give_up()
        point = None if self.is_quadratic else working.point
        return self._begin(working.columns, Start(working.likelihood, point, theta))

    def tolerance(self, working: WorkingProblem, precision: float) -> float:
        if not isinstance(working, SketchedProblem):
            return self.direct.tolerance(working, precision)
        width = working.widest.problem.width
        if working.overshot:
            return 0.0
        if precision >= ROUGH:
            # It is enough that the sketch's error is small beside the noise in each direction.
            return 100.0 * width
        allowed = _TOLERANCE / _POOR
        if self._rates:
            # One measurement could hide a single direction that the sketch has wrong.
            error = max(_TOLERANCE, _TOLERANCE_PER_COLUMN * width**0.5)
            allowed = min(error / (1.5 * self._rates[-1] + 1e-9), 1.5 if len(self._rates) < 2 else 5.0)
        by_pearson = not self.is_quadratic and working.likelihood.scale is None
        return min(allowed**2, _PEARSON_STEP_PER_COLUMN**2 * width if by_pearson else np.inf)

    def is_approximate(self, columns: Columns) -> bool:
        return self.suits(columns)

    def far_off(self, working: WorkingProblem, theta: np.ndarray) -> Solution | None:
        if not isinstance(working, SketchedProblem):
            return None
        held = solve(working.problem, theta)
        return held if working.distance(held.coefficients) > _FAR_OFF * self.noise(working, held) else None

    def use_qr(self) -> None:
        self.by_qr = self.direct.by_qr = True

    @property
    def planning_rows(self) -> Rows:
        return self.direct.planning_rows

    def predictors(self, point: Point, chosen: slice | np.ndarray) -> np.ndarray:
        return self.direct.predictors(point, chosen)

    def _spread(self, columns: Columns, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
        return self.direct._spread(columns, chosen)

    def _pass(
        self, columns: Columns, start: Start, expander: Expander, trial: Trial | None
    ) -> tuple[WorkingProblem | None, float]:
        """`start.working` lends its cross-products, for as long as the weights stay near its own."""
        last, point, likelihood = start.working, start.point, start.likelihood
        assert isinstance(last, SketchedProblem) and isinstance(columns, PointValues)
        assert point is not None and self._sketch is not None
        predictor = Predictor(columns, point.coefficients)
        gradient = partial(_gradient, predictor, expander)
        products, figures = self.source.total(gradient, partial(with_sums, np.add))
        if not self._is_usable(figures, trial):
            return None, 0.0
        problem, by_qr, weights = last.problem, last.by_qr, last.weights
        if last.wider is not None:
            problem = replace(problem, root=triangle(problem.root))
        if not self.is_quadratic:
            rows = self._sketch.rows
            expansion = likelihood.expand(rows, predictor(rows)[:, None])
            if _change(weights, _weights_of(expansion)) > _SAME_WEIGHTS:
                if (reduced := self._reduced(columns, expansion)) is None:
                    return None, 0.0
                (problem, by_qr), weights = reduced, _weights_of(expansion)
        root, squares = problem.root[:-1, :-1], figures[3]
        pull = solve_triangular(root, products, trans="T", check_finite=False)
        # Far from the fit, the sketch's error can exceed the noise. Such a step is never the last.
        rest = np.sqrt(max(squares - pull @ pull, 0.05 * squares))
        working = SketchedProblem(
            columns=columns,
            problem=problem.with_response(np.append(root @ point.coefficients + pull, rest)),
            likelihood=likelihood,
            point=point,
            theta=start.theta,
            deviance=figures[0],
            by_qr=by_qr,
            products=products,
            weights=weights,
            overshot=bool(pull @ pull > 4 * squares),
            passes=last.passes * (last.wider is None) + 1,
        )
        return working, figures[2]

    def _on_sketch(self, columns: PointValues, start: Start) -> SketchedProblem | None:
        """The sketch's own problem, with the point of the first pass: the start carried over, or its own fit.

        None means that the sketch cannot serve.
        """
        last, likelihood = start.point, start.likelihood
        eta: Callable[[Rows], np.ndarray] = likelihood.start
        if last is not None:
            assert isinstance(last.columns, PointValues)
            eta = partial(_predicted, Predictor(last.columns, last.coefficients))
        if self._sketch is None or self._size(columns) > 1.5 * self._drawn_for:
            self._draw(columns, partial(_weights_at, likelihood, eta))
        assert self._sketch is not None
        expansion = likelihood.expand(self._sketch.rows, eta(self._sketch.rows))
        if np.isinf(expansion.deviance):
            return None
        reduced = self._reduced(
            columns, expansion if last is None else replace(expansion, response=expansion.eta)
        )
        if reduced is None:
            return None
        problem, by_qr = reduced
        if last is None or last.columns is not columns:
            theta = 1e6 * problem.unit_theta if start.theta is None else start.theta
            # A fit carried over has no noise. The sketch's responses have that of its few rows.
            share = 1.0 if last else len(self._sketch.rows) / self.n
            last = Point(columns, solve(problem, theta * share).coefficients)
        return SketchedProblem(
            columns=columns,
            problem=problem,
            likelihood=likelihood,
            point=last,
            theta=start.theta,
            deviance=np.inf,
            by_qr=by_qr,
            products=np.zeros(columns.width),
            weights=_weights_of(expansion),
        )

    def _measure(self, before: SketchedProblem, now: SketchedProblem, trial: Trial) -> None:
        """Learn from a step by how much the sketch missed the new gradient."""
        if _change(before.weights, now.weights) > _POOR / 3:
            # The likelihood's curvature, and not the sketch, was the cause of any miss.
            self._rates = []
            return
        assert before.point is not None and now.point is not None
        fit = (
            trial.solution if trial.solution.problem is before.problem else solve(before.problem, trial.theta)
        )
        step = before.problem.fitted(now.point.coefficients - before.point.coefficients)
        missed = now.products - before.products + step @ before.problem.root[:, :-1]
        error, length = np.sqrt(fit.variance(missed[None, :])[0]), np.linalg.norm(step)
        self._rates.append(float(error / max(length, _TOLERANCE * self.noise(before, trial.solution))))

    def _give_up(self, for_good: bool = False) -> None:
        """Ask for a larger sketch the first time, and after that for none."""
        self._sketch = None
        self._enlarged *= _ENLARGEMENT ** (1 + for_good)

    def _size(self, columns: Columns) -> int:
        size = max(self.budget.sketch_rows_per_column * columns.width, self.budget.sketch_rows)
        return self._enlarged * size if self._enlarged <= _ENLARGEMENT else self.n

    def _draw(self, columns: PointValues, weigh: Callable[[Rows], np.ndarray | None]) -> None:
        source, self._drawn_for, self._rates = self.source, self._size(columns), []
        assert isinstance(columns.basis, EigenProducts)
        repeats = has_repeats(source.rows if isinstance(source, Resident) else self.rows, source.n)
        strata = Strata.of(columns.design, columns.basis, self.rows, source.n, self._drawn_for, repeats)
        self._sketch = strata.draw(source, weigh)

    def _reduced(self, columns: PointValues, expansion: Expansion) -> tuple[Problem, bool] | None:
        """The sketch's working rows, reduced. None if T is collinear there."""
        assert self._sketch is not None
        rows, expansion = self._sketch.rows, expansion.times(self._sketch.stands_for)

        def gram() -> np.ndarray:
            products = columns.gram(rows, expansion)
            # Only the coefficients are wanted, so a response that is fitted exactly does no harm.
            products[-1, -1] = 2 * products[-1, -1] + 1e-280
            products[np.diag_indices(len(products))] += _ridge(columns, np.sqrt(products.diagonal())) ** 2
            return products

        def root() -> np.ndarray:
            own = columns.triangle(rows, expansion)
            ridge = _ridge(columns, np.linalg.norm(own, axis=0)) + 1e-140
            return joined_roots(own, np.diag(ridge)[columns.null_size : -1])

        problem, self.by_qr = gram_or_qr(gram, root, columns.null_size, columns.ranks, self.n, self.by_qr)
        return None if (problem.separation() < 1e-10).any() else (problem, self.by_qr)

    def _refuse_collinear(self, columns: PointValues) -> None:
        """Check T on all the rows."""
        null = columns.null_space()
        root = self.source.total(partial(_triangle, null), joined_roots)
        null.refuse_collinear(Problem(root, null.null_size, null.ranks, self.n), self.source.total_weight)


def _is_nearly_exact(working: WorkingProblem) -> bool:
    """Whether T may fit y to rounding, which only all the rows can tell."""
    problem = working.problem
    return working.likelihood.scale is None and problem.residual_length < 1e-6 * problem.response_length


def _ridge(columns: PointValues, lengths: np.ndarray) -> np.ndarray:
    """For each column, lest one that vanishes on the sketch's rows turn rounding into a step."""
    ridge = np.zeros(len(lengths))
    for block in columns.design.blocks(columns.ranks):
        ridge[block] = _SHORTEST * lengths[block].max(initial=0.0)
    return ridge


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """The root mean square of the share by which weights have changed."""
    return float(np.sqrt(np.mean(np.square(2 * (after - before) / (after + before + 1e-300)))))


def _weights_of(expansion: Expansion) -> np.ndarray:
    return np.ones(len(expansion.eta)) if expansion.sizes is None else expansion.sizes


# What is sent to the blocks.


def _gradient(predictor: Predictor, expander: Expander, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """X′Wr, and the expander's figures followed by r′Wr."""

    def scores_of(some: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        expansion, figures = expander(some, eta)
        return expansion.scores, np.append(figures, np.vdot(expansion.scores, expansion.residuals))

    return predictor.columns.transpose_times(scores_of, predictor, rows)


def _predicted(predictor: Predictor, rows: Rows) -> np.ndarray:
    return predictor(rows)[:, None]


def _weights_at(likelihood: Likelihood, eta: Callable[[Rows], np.ndarray], rows: Rows) -> np.ndarray | None:
    if likelihood.is_least_squares:
        return rows.weights
    expansion = likelihood.expand(rows, eta(rows))
    return None if np.isinf(expansion.deviance) else np.nan_to_num(_weights_of(expansion), posinf=1e200)


def _triangle(columns: Columns, rows: Rows) -> np.ndarray:
    return columns.triangle(rows, Expansion.of_responses(rows))
