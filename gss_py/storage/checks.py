"""Whether the parts of a loaded model fit together, so that a bad file fails at the door."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from gss_py.columns.design import Design
from gss_py.data import Rows
from gss_py.engine.constrained import ConstrainedSolution
from gss_py.engine.curve_solution import CurveSolution
from gss_py.engine.kalman import Curve
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByRows, Solution
from gss_py.options import METHODS
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.model import Model
from gss_py.posterior.sandwich import SandwichPosterior
from gss_py.spaces.basis import EigenProducts
from gss_py.spaces.interval import SplineBasis
from gss_py.spaces.margin import PenalisedMargin
from gss_py.spaces.products import Locations
from gss_py.storage.damage import require

# Far above what any margin takes, and low enough that evaluating one stays cheap.
_HIGHEST_ORDER = 32


def check_part(part: Any) -> None:
    """The parts that it holds have been checked already."""
    match part:
        case Problem():
            _check_problem(part)
        case CurveSolution():
            require(len(part.problem.ranks) == 1, "its curve does not match its terms")
            _check_theta(part)
        case Solution():
            _check_solution(part)
        case Curve():
            _check_curve(part)
        case Model():
            _check_model(part)
        case _ if hasattr(part, "check"):
            part.check()


def _check_model(model: Model) -> None:
    require(model.options.method in METHODS, f"its method is {model.options.method!r}")
    sigmas, weights = (
        (model.sigma, vars(model).get("guarded_sigma", 0)),
        (model.search.weight, model.observed.weight),
    )
    require(
        all(0 <= sigma < np.inf for sigma in sigmas) and all(0 < weight < np.inf for weight in weights),
        "its sigma or weight is impossible",
    )
    _check_spaces(model)
    _check_design(model.design)
    _check_terms(model)
    _check_scatter(model)
    _check_likelihood(model)
    _check_random(model)
    if footprint := model.observed.footprint:
        require(footprint.suits(model.design), "the record of where its data lie does not match its terms")
    if model.rows is not None:
        _check_rows(model.rows, model)
    _try_basis(model)


def _check_likelihood(model: Model) -> None:
    family = model.likelihood
    _require_finite(family.parameters, *family.arrays.values())
    require(
        family.is_whole(model.posterior.width), f"the parameters of its family {family.name} do not match"
    )


def _check_scatter(model: Model) -> None:
    posterior, scatter, roots = model.posterior, model.observed.scatter, []
    if isinstance(posterior, SandwichPosterior):
        require(2 <= posterior.units <= model.n, "its number of clusters is impossible")
        roots += [posterior.meat, posterior.jackknife]
    if scatter is not None:
        whole = scatter.rows.ndim == 2 and scatter.sizes.sum() == len(scatter.rows)
        require(whole and (scatter.sizes > 0).all(), "its residuals do not match its rows")
        roots += [scatter.rest, scatter.rows[:, 1:]]
    matching = all(root.shape[1:] == (posterior.width,) for root in roots)
    require(matching, "its residuals do not match its terms")
    _require_finite(*roots)


def _check_random(model: Model) -> None:
    posterior, design = model.posterior, model.design
    for item in design.random:
        own, sizes = design.components[item.term], {len(item.names), len(item.labels), len(item.sizes)}
        whole = (
            sizes == {len(item.effects), len(item.subspaces or item.held)} and item.grouping in own.members
        )
        require(whole and item.subspaces == own.subspaces, f"its random effects do not match {own.label}")
    matching = design.eliminated == design.random_terms * isinstance(posterior, GroupedPosterior)
    if matching and isinstance(posterior, GroupedPosterior):
        products, grouped, width = posterior.products, posterior.grouped, posterior.width
        shapes = [array.shape for array in (products.border, products.gram, products.pulls)]
        matching = (
            products.shapes == grouped.shapes
            and shapes == [(grouped.size, width + 1), (width + 1, width + 1), (grouped.size + width,)]
            and [root.shape for root in posterior.roots]
            == [own.positions.shape[1:] * 2 for own in grouped.batches]
            and len(posterior.means) == len(posterior.squares) == len(design.random)
        )
        _require_finite(
            products.effects.data, products.border, products.gram, products.pulls, *posterior.roots
        )
    require(matching, "its random effects do not match its terms")


def _require_finite(*values: Any) -> None:
    require(
        all(np.isfinite(value).all() for value in values), "it holds an array with infinite or missing values"
    )


def _check_problem(problem: Problem) -> None:
    root, sizes = problem.root, (problem.null_size, *problem.ranks)
    require(
        root.ndim == 2 and min(sizes) >= 0 and root.shape[1] == sum(sizes) + 1,
        f"its cross-products, of shape {root.shape}, do not match its terms",
    )
    _require_finite(root)


def _check_theta(solution: Solution) -> None:
    theta = solution.theta
    require(theta.shape == (len(solution.problem.ranks),), "its theta has the wrong shape")
    require(np.isfinite(theta).all() and (theta >= 0).all(), "its theta is impossible")


def _check_solution(solution: Solution) -> None:
    _check_theta(solution)
    problem, factor = solution.problem, solution.factor
    rows, features = len(problem.root) - problem.null_size, sum(problem.ranks)
    shapes = [
        (factor, (rows if isinstance(solution, ByRows) else features,) * 2),
        (solution.coefficients, (problem.width,)),
        (solution.scaled, (features,)),
        (solution.residual, (rows,)),
        (solution.null_edf(), (problem.null_size,)),
        (solution.subspace_edf(), solution.theta.shape),
    ]
    require(all(array.shape == shape for array, shape in shapes), "its posterior does not match its terms")
    _require_finite(*(array for array, _ in shapes), solution.log_det, solution.residual_df)
    possible = (factor.diagonal() > 0).all() and 0 <= solution.rss <= solution.penalised_rss < np.inf
    require(possible, "its posterior is impossible")
    if isinstance(solution, ConstrainedSolution):
        arrays = solution.active, solution.pinned, solution._held.T, solution._pinned.T
        usable = all(array.shape[1:] == (problem.width,) and np.isfinite(array).all() for array in arrays)
        require(usable, "its constraints do not match its terms")


def _check_curve(curve: Curve) -> None:
    knots = curve.knots
    require(0 < curve.m <= _HIGHEST_ORDER, f"it has a margin of order {curve.m}")
    matching = knots.shape == curve.weights.shape == curve.means.shape == (knots.size,) and knots.size > 2
    require(matching, "the arrays of its Curve do not match")
    _require_finite(knots, curve.weights, curve.means)
    if fit := vars(curve).get("fit"):
        _require_finite(
            fit.states, fit.high_derivatives, fit.rss, fit.penalty, fit.residual_df, curve.intercept
        )
        for side in (curve.level.ahead, curve.level.behind):
            _require_finite(side.precision, side.pull)


def _check_spaces(model: Model) -> None:
    for part in _parts([model.design.margins, model.design.centre, model.design.random, model.basis]):
        if isinstance(part, np.ndarray):
            _require_finite(part)
        for order in (getattr(part, name, 0) for name in ("m", "order")):
            require(0 <= order <= _HIGHEST_ORDER, f"it has a margin of order {order}")
        require(_shapes_agree(part), f"the arrays of its {type(part).__name__} do not match")


def _shapes_agree(part: Any) -> bool:
    """The relations that evaluation takes on trust, for speed."""
    match part:
        case SplineBasis(margin=margin, knots=knots, coefficients=coefficients):
            shape = len(knots) - 2 * margin.m, len(part.eigenvalues)
            ordered = knots.ndim == 1 and (np.diff(knots) >= 0).all()
            return bool(ordered and shape[0] >= 2 * margin.m and coefficients.shape == shape)
        case EigenProducts():
            return all(
                row.min(initial=0) >= 0
                and (not item.penalised or (row < len(part.eigenbases[item.margin].eigenvalues)).all())
                for subspace, pick in zip(part.subspaces, part.picks, strict=True)
                for item, row in zip(subspace, pick, strict=True)
            )
    return True


def _parts(pending: list[Any]) -> Iterator[Any]:
    """Everything that these values hold, each once."""
    seen = set()
    while pending:
        if id(value := pending.pop()) in seen:
            continue
        seen.add(id(value))
        yield value
        if isinstance(value, tuple | dict):
            pending += value.values() if isinstance(value, dict) else value
        elif is_dataclass(value):
            pending += (getattr(value, field.name) for field in fields(value))


def _check_design(design: Design) -> None:
    formula, components = design.formula, design.components
    labels = [term.label for term in formula.terms]
    require([item.label for item in components] == labels, "its terms are not those of its formula")
    read = {name for variable in (*formula.variables, *formula.offsets) for name in variable.columns}
    require(read == design.schema.columns.keys(), "its columns are not those of its formula")
    null, subspaces = design.parts(range(len(components)))
    require(
        design.centre.ndim == 1
        and null == list(range(design.null_size))
        and subspaces == list(range(len(design.subspaces)))
        and len(design.subspace_labels) == len(subspaces),
        "its terms do not account for its columns and subspaces",
    )
    for margin, variables in zip(design.margins, design.inputs, strict=True):
        levels = [len(design.schema.variables[variable.text].levels) for variable in variables]
        if isinstance(margin, PenalisedMargin) and margin.levels:
            require(margin.levels in levels, f"the levels of {variables[0].text} do not match its effects")


def _check_terms(model: Model) -> None:
    design, problem = model.design, model.problem
    matching = model.likelihood.predictors == design.predictors
    if design.formula.parts:
        matching &= len(model.likelihood.parameters) == design.predictors
    require(matching, "its family does not match its terms")
    for own in (problem, model.observed.reduced or problem):
        require(
            (own.null_size, own.ranks) == (design.null_size, model.basis.ranks)
            and model.basis.subspaces == design.subspaces
            and design.null_size < min(len(problem.root), problem.n),
            f"its cross-products, of shape {own.root.shape}, do not match its terms",
        )
    for name in ("fixed", "left_out"):
        shape = getattr(model.search, name).shape
        require(shape == (len(design.subspaces),), f"its {name} has the wrong shape")


def _check_rows(rows: Rows, model: Model) -> None:
    schema = model.design.schema
    require(
        rows.values.keys() == schema.variables.keys()
        and rows.columns.keys() == schema.columns.keys()
        and rows.response is not None
        and (rows.weights is not None) == model.observed.weighted
        and (rows.offset is not None) == bool(model.design.formula.offsets),
        "its rows lack some columns",
    )
    # A fit that was read in blocks keeps only a sample.
    count = model.n if model.observed.totals is None else min(len(rows), model.n)
    require(rows.index.size == count > 0, f"its index does not have {model.n:,} labels")
    for array in _parts([dict(rows.values), dict(rows.columns), rows.response, rows.weights, rows.offset]):
        if isinstance(array, np.ndarray):
            require(array.shape == (count,), f"a column of its rows does not have {count:,} values")
            require(np.isfinite(array).all(), "its rows have infinite or missing values")
    for arrays, scales in ((rows.values, schema.variables), (rows.columns, schema.columns)):
        for name, scale in scales.items():
            known = scale.kind != "factor" or 0 <= arrays[name].min() <= arrays[name].max() < len(
                scale.levels
            )
            require(known, f"its rows have a level that {name} lacks")


def _try_basis(model: Model) -> None:
    """Evaluating everything at one point shows any mismatch among a margin's own arrays."""
    design = model.design
    if any(callable(part) for part in _parts([design.margins])):
        # A user's kernel need not be defined at an arbitrary point; `check_functions` tries it.
        return
    points = {j: np.zeros((1, len(variables))) for j, variables in enumerate(design.inputs)}
    at = Locations(design.margins, points, 1)
    with np.errstate(all="ignore"):
        require(design.null_columns(at).shape == (1, design.null_size), "its margins do not match its terms")
        for which, rank in enumerate(model.basis.ranks):
            model.basis.write(which, at, {}, np.empty((1, rank), order="F"))
