"""Reads what the user gave to `design`: the space or the fit, the tables of points, and the domain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gss_py.columns.queries import Query
from gss_py.columns.smooths import refuse_off_the_globe
from gss_py.data import prediction_rows
from gss_py.data.prediction import has_column
from gss_py.data.table import columns_read
from gss_py.engine.solution import ByFeatures
from gss_py.errors import FitError, FormulaError, listing
from gss_py.fitting.holding import fixed_theta
from gss_py.fitting.refits import Refitter, on_full_basis
from gss_py.formula import Formula
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predict
from gss_py.problems.designs.belief import Belief
from gss_py.problems.designs.domain import (
    as_table,
    columns_of,
    declared_ranges,
    given_ranges,
    is_table,
    laid_out,
    plain_frame,
    refuse_gaps,
    region_of,
    scales_of,
)
from gss_py.problems.designs.region import Points, Region, count_of
from gss_py.spaces.basis import KernelSections
from gss_py.spaces.capped import uncapped
from gss_py.spaces.sphere import Sphere

MOST_POINTS = 3000
# Beside the columns, points carry these. No column can have such a name.
WEIGHT, OFFSET = "`weight`", "`offset`"


@dataclass(frozen=True, eq=False)
class Setting:
    """`model` is the fit, if there is one. From scratch, `noisy` says that observations have errors.

    `labels` are those of the region's rows, if it is a table.
    """

    belief: Belief
    region: Region
    model: Model | None = None
    noisy: bool = True
    notes: tuple[Note, ...] = ()
    labels: pd.Index | None = None

    def read(self, name: str, table: Any) -> tuple[Points, pd.Index]:
        """The user's points and their labels. Their own weights and offsets count, if they have them."""
        design, model, table = self.belief.design, self.model, as_table(table, list(self.region.spans))
        column = model.options.weights if model else None
        offsets = design.formula.offsets if model and not model.likelihood.is_least_squares else ()
        new = prediction_rows(
            design.schema,
            design.formula.variables,
            offsets if all(has_column(table, own) for own in columns_read(offsets)) else (),
            table,
            weights=column if column and has_column(table, column) else None,
        )
        refuse_gaps(name, new.index, ~new.complete)
        for j, places in design.locations(new.rows).points.items():
            if isinstance(uncapped(design.margins[j]), Sphere):
                refuse_off_the_globe(design.inputs[j], places)
        own = {WEIGHT: new.rows.weights, OFFSET: new.rows.offset}
        points = self.typical({name: new.rows.columns[name] for name in self.region.spans})
        return {**points, **{key: values for key, values in own.items() if values is not None}}, new.index

    def fitted(self) -> tuple[Points, pd.Index]:
        """The rows that the fit has, if any, and their labels."""
        rows = self.model.rows if self.model else None
        if rows is None:
            return self.typical({name: np.empty(0) for name in self.region.spans}), pd.RangeIndex(0)
        points = self.typical({name: rows.columns[name] for name in self.region.spans})
        return points if rows.weights is None else {**points, WEIGHT: rows.weights}, rows.index

    def typical(self, points: Points) -> Points:
        """The points with the mean weight and the mean offset of the rows that were fitted."""
        model, weight, offset = self.model, 1.0, 0.0
        if model is not None:
            weight = model.observed.weight / model.n
            if model.design.formula.offsets and not model.likelihood.is_least_squares:
                offset = np.asarray(model.training_rows("the offset of a new point").offset).mean()
        return {
            **points,
            WEIGHT: np.full(count_of(points), weight),
            OFFSET: np.full(count_of(points), offset),
        }

    def noise(self, points: Points) -> np.ndarray:
        """The variance over σ² of an observation. For a family it is that of the working response."""
        model = self.model
        if model is None or model.likelihood.is_least_squares:
            return self.noisy / points[WEIGHT]
        rows = replace(self.belief.rows(points), weights=points[WEIGHT].copy())
        eta = predict(model, replace(Query.of(model.design), offsets=()), rows) + points[OFFSET]
        return 1 / model.likelihood.information(rows, eta[:, None]).ravel().clip(1e-100)


def from_fit(model: Model, domain: Any) -> Setting:
    if not model.errors.is_independent:
        raise FitError(
            "The fit has correlated errors or several variances, and how new observations would share in "
            "them is not known. Design from a fit without ar1=, covariance= or variance_by=."
        )
    if model.is_constrained:
        raise FitError("A fit under constraints has no Gaussian posterior. Design from the fit without them.")
    design, formula = model.design, model.design.formula
    names = columns_of(formula)
    seen = {} if model.rows is None else {name: model.rows.columns[name] for name in names}
    table = domain if is_table(domain) else None
    if table is not None and not seen:
        seen = dict(prediction_rows(design.schema, formula.variables, (), table).rows.columns)
    region = region_of(formula, design.schema.columns, given_ranges(domain, names), seen, fitted=True)
    full = on_full_basis(model)
    basis, problem = full.basis, full.problem
    if model.posterior.outruns_basis and model.interpolates:
        if not model.has_data or model.n > MOST_POINTS:
            raise FitError(
                f"A design from a curve that interpolates needs its rows, and at most {MOST_POINTS:,} of "
                "them. Fit with a small positive smoothing."
            )
        refitter = Refitter(model)
        basis = KernelSections.at(design.locations(refitter.rows), design.subspaces)
        problem = refitter.working(basis).problem
    belief = Belief(design, model.theta, basis, ByFeatures(problem, model.theta))
    return _over(Setting(belief, region, model, notes=tuple(_cautions(full))), table)


def _cautions(model: Model) -> Iterator[Note]:
    terms = (item for item in model.design.components if item.subspaces)
    if idle := [item.label for item in terms if not model.theta[list(item.subspaces)].any()]:
        yield Note(
            "smooth_part_ignored",
            f"The fit shrank the smooth part of {listing(idle)} to nothing, so the design does not look "
            "for it. To guard against it, design from a fit with df= or smoothing=.",
        )
    if model.posterior.outruns_basis and not model.interpolates:
        yield Note(
            "variance_overstated",
            f"With {model.edf:,.0f} degrees of freedom, the curve has finer detail than a design can "
            "follow, so variances are overstated. Fit a part of the range, and design from that.",
        )


def from_formula(
    formula: Formula, domain: Any, given: Any, candidates: Any, smoothing: Any, count: int
) -> Setting:
    """`count` is the number of new points."""
    _refuse_what_needs_data(formula)
    names, options = columns_of(formula), Options.checked(smoothing=smoothing)
    ranges, declared = given_ranges(domain, names), declared_ranges(formula)
    tables = {"given": given, "candidates": candidates, "domain": domain if is_table(domain) else None}
    frames = [plain_frame(name, table, names) for name, table in tables.items() if table is not None]
    scales = scales_of(formula, {**declared, **ranges}, frames)
    seen = {
        name: np.array([scales[name].encode(value) for frame in frames for value in frame[name].unique()])
        if scales[name].kind != "number"
        else np.concatenate([frame[name] for frame in frames])
        for name in (names if frames else ())
    }
    region = region_of(formula, scales, ranges, seen, fitted=False)
    design = laid_out(formula, region, seen)
    theta = np.ones(len(design.subspaces))
    noisy = smoothing is not None and not options.interpolates
    if smoothing is not None:
        belief = Belief.from_scratch(design, theta)
        held = fixed_theta(
            design, belief.rows(region.even(64)), options, count + (given is not None and len(frames[0]))
        )
        if np.isnan(held).any():
            absent = listing(
                label for label, own in zip(design.subspace_labels, held, strict=True) if np.isnan(own)
            )
            raise FitError(f"smoothing= lacks {absent}, and there are no data to estimate it from. Give it.")
        theta = held if noisy else np.sign(held)
    # Without a smooth part, exact observations would leave nothing to choose between designs.
    setting = Setting(Belief.from_scratch(design, theta), region, noisy=noisy or not theta.any())
    if domain is None and any(not scales[name].levels and name not in declared for name in names):
        return _over(setting, candidates)
    return _over(setting, tables["domain"])


def _over(setting: Setting, table: Any) -> Setting:
    """With the rows of a table as the region, if there is one."""
    if table is None:
        return setting
    points, labels = setting.read("domain", table)
    return replace(setting, region=Region(setting.region.spans, points), labels=labels)


def _refuse_what_needs_data(formula: Formula) -> None:
    for spec in formula.smooths:
        if spec.options.get("m") == "auto" or (spec.kind == "matern" and "range" not in spec.options):
            wanted = "m=" if spec.options.get("m") == "auto" else "range="
            raise FormulaError(
                f"{spec.label} has no data to choose its {wanted} from. Give a number, or a Fit."
            )
        if "shape" in spec.options:
            raise FormulaError(f"shape= of {spec.label} has no part in a design. Leave it out.")
    if formula.offsets:
        raise FormulaError("An offset is known, so it has no part in a design from a formula. Leave it out.")
