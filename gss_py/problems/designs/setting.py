"""Reads what the user gave to `design`: the space or the fit, the tables of points, and the domain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data import Scale, prediction_rows, training_rows
from gss_py.data.column import cite_rows
from gss_py.data.encoding import infer_scale
from gss_py.data.prediction import has_column
from gss_py.data.table import columns_read, open_table
from gss_py.engine.solution import ByFeatures
from gss_py.errors import DataError, FitError, FormulaError, listing, suggestion
from gss_py.formula import Formula, Smooth
from gss_py.model.design import Design
from gss_py.model.fitted import Model
from gss_py.model.fitting import fixed_theta, on_full_basis, reducer_of
from gss_py.model.layout import lay_out
from gss_py.model.options import Options
from gss_py.model.prediction import Query, predict
from gss_py.model.smooths import refuse_off_the_globe
from gss_py.problems.designs.belief import Belief
from gss_py.problems.designs.region import Points, Region, Span, count_of, joined
from gss_py.spaces.basis import KernelSections
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import Interval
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
    notes: tuple[str, ...] = ()
    labels: pd.Index | None = None

    def read(self, name: str, table: Any) -> tuple[Points, pd.Index]:
        """The user's points and their labels. Their own weights and offsets count, if they have them."""
        design, model = self.belief.design, self.model
        column = model.options.weights if model else None
        offsets = design.formula.offsets if model and not model.family.is_linear else ()
        new = prediction_rows(
            design.schema,
            design.formula.variables,
            offsets if all(has_column(table, own) for own in columns_read(offsets)) else (),
            table,
            weights=column if column and has_column(table, column) else None,
        )
        _refuse_gaps(name, new.index, ~new.complete)
        for j, points in design.locations(new.rows).points.items():
            if isinstance(uncapped(design.margins[j]), Sphere):
                refuse_off_the_globe(design.inputs[j], points)
        own = {WEIGHT: new.rows.weights, OFFSET: new.rows.offset}
        points = self.typical({name: new.rows.columns[name] for name in self.region.spans})
        return {**points, **{key: values for key, values in own.items() if values is not None}}, new.index

    def typical(self, points: Points) -> Points:
        """The points with the mean weight and the mean offset of the rows that were fitted."""
        model, weight, offset = self.model, 1.0, 0.0
        if model is not None:
            weight = model.data_weight / model.n
            if model.design.formula.offsets and not model.family.is_linear:
                offset = float(np.asarray(model.training_rows("a new point's offset").offset).mean())
        return {
            **points,
            WEIGHT: np.full(count_of(points), weight),
            OFFSET: np.full(count_of(points), offset),
        }

    def noise(self, points: Points) -> np.ndarray:
        """The variance over σ² of an observation. For a family it is that of the working response."""
        model = self.model
        if model is None or model.family.is_linear:
            return self.noisy / points[WEIGHT]
        eta = predict(model, replace(Query.of(model.design), offsets=()), self.belief.rows(points))
        return 1 / (points[WEIGHT] * model.family.information(eta + points[OFFSET])).clip(1e-100)


def from_fit(model: Model, domain: Any) -> Setting:
    if model.errors is not None:
        raise FitError(
            "The fit has correlated errors or several variances, and how new observations would share in "
            "them is not known. Design from a fit without ar1=, covariance= or variance_by=."
        )
    if getattr(model, "imposed", None) is not None:
        raise FitError("A fit under constraints has no Gaussian posterior. Design from the fit without them.")
    design, formula = model.design, model.design.formula
    names = _columns(formula)
    seen = {} if model.rows is None else {name: model.rows.columns[name] for name in names}
    table = domain if _is_table(domain) else None
    if table is not None and not seen:
        seen = dict(prediction_rows(design.schema, formula.variables, (), table).rows.columns)
    region = _region(formula, design.schema.columns, _ranges(domain, names), seen, fitted=True)
    full = on_full_basis(model)
    basis, problem = full.basis, full.problem
    if model.curve is not None and model.interpolates:
        if not model.has_data or model.n > MOST_POINTS:
            raise FitError(
                f"A design from a curve that interpolates needs its rows, and at most {MOST_POINTS:,} of "
                "them. Fit with a small positive smoothing."
            )
        reducer = reducer_of(model)
        reducer.careful, basis = True, KernelSections.at(design.locations(reducer.rows), design.subspaces)
        problem = reducer.problem(basis)
    idle = [
        item.label
        for item in design.components
        if item.subspaces and not model.theta[list(item.subspaces)].any()
    ]
    note = (
        f"The fit shrank the smooth part of {listing(idle)} to nothing, so the design does not look for it. "
        "To guard against it, design from a fit with df= or smoothing=."
    )
    belief = Belief(design, model.theta, basis, ByFeatures(problem, model.theta))
    return _over(Setting(belief, region, model, notes=(note,) * bool(idle)), table)


def from_formula(
    formula: Formula, domain: Any, given: Any, candidates: Any, smoothing: Any, count: int
) -> Setting:
    """`count` is the number of new points."""
    _refuse_what_needs_data(formula)
    names, options = _columns(formula), Options.checked(smoothing=smoothing)
    ranges, declared = _ranges(domain, names), _declared(formula)
    tables = {"given": given, "candidates": candidates, "domain": domain if _is_table(domain) else None}
    frames = [_frame(name, table, names) for name, table in tables.items() if table is not None]
    scales = _scales(formula, {**declared, **ranges}, frames)
    seen = {
        name: np.array([scales[name].encode(value) for frame in frames for value in frame[name].unique()])
        if scales[name].kind != "number"
        else np.concatenate([frame[name] for frame in frames])
        for name in (names if frames else ())
    }
    region = _region(formula, scales, ranges, seen, fitted=False)
    design = _laid_out(formula, region, seen)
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


def _is_table(domain: Any) -> bool:
    return domain is not None and not isinstance(domain, Mapping | tuple | list)


def _columns(formula: Formula) -> list[str]:
    if not (names := columns_read(formula.variables)):
        raise FormulaError(
            f"{formula.text!r} has no terms, so all points are alike. Add a term such as s(x)."
        )
    return names


def _smooths(formula: Formula) -> list[Smooth]:
    return [spec for term in formula.terms for spec in term.margins if isinstance(spec, Smooth)]


def _refuse_what_needs_data(formula: Formula) -> None:
    for spec in _smooths(formula):
        if spec.options.get("m") == "auto" or (spec.kind == "matern" and "range" not in spec.options):
            wanted = "m=" if spec.options.get("m") == "auto" else "range="
            raise FormulaError(
                f"{spec.label} has no data to choose its {wanted} from. Give a number, or a Fit."
            )
        if "shape" in spec.options:
            raise FormulaError(f"shape= of {spec.label} has no part in a design. Leave it out.")
    if formula.offsets:
        raise FormulaError("An offset is known, so it has no part in a design from a formula. Leave it out.")


def _refuse_gaps(name: str, index: pd.Index, gaps: np.ndarray) -> None:
    if not len(index):
        raise DataError(f"{name} has no rows. Give some, or leave it out.")
    if gaps.any():
        raise DataError(f"{name} has a missing value in {cite_rows(index, gaps)}. Drop those rows.")


def _ranges(domain: Any, names: Sequence[str]) -> dict[str, Any]:
    """What `domain` says of each column, if it is not a table."""
    if domain is None or _is_table(domain):
        return {}
    if not isinstance(domain, Mapping):
        if len(names) > 1:
            raise DataError(
                f"domain={domain!r:.60} must name its columns, as in domain={{{names[0]!r}: (0, 1)}}."
            )
        domain = {names[0]: domain}
    for name, values in domain.items():
        if name not in names:
            raise DataError(
                f"domain names {name!r}, which the terms do not use.{suggestion(name, names)} Their columns "
                f"are {listing(names, 10)}."
            )
        if np.ndim(np.asarray(values, dtype=object)) != 1 or not len(values) or pd.isna(list(values)).any():
            raise DataError(f"domain gives {values!r:.60} for {name!r}. Give two ends, or a list of levels.")
    return dict(domain)


def _declared(formula: Formula) -> dict[str, tuple[Any, Any]]:
    """The ends that domain= or the sphere give, or period= where nothing else reads its column."""
    ends: dict[str, tuple[Any, Any]] = dict(zip(_globe(formula), [(-90, 90), (-180, 180)], strict=False))
    specs = [spec for term in formula.terms for spec in term.margins]
    for spec in _smooths(formula):
        if (name := spec.variables[0].column) is None:
            continue
        periods = [own.options.get("period") for own in specs if name in columns_read(own.variables)]
        if "domain" in spec.options:
            ends[name] = spec.options["domain"]
        elif all(isinstance(period, Real) for period in periods):
            ends[name] = 0, max(periods)  # type: ignore[type-var]
    return ends


def _globe(formula: Formula) -> list[str]:
    """The columns of latitude and longitude, if there are such."""
    pairs = ([v.column for v in spec.variables] for spec in _smooths(formula) if spec.kind == "sphere")
    return next(([str(name) for name in pair] for pair in pairs if None not in pair), [])


def _frame(name: str, table: Any, names: Sequence[str]) -> pd.DataFrame:
    """Any kind of table as a plain frame."""
    opened, columns = open_table(table, names), {}
    for key, column in opened.columns.items():
        _refuse_gaps(name, opened.index, np.zeros(1, dtype=bool) if column.gaps is None else column.gaps)
        values, scale = infer_scale(column)
        plain = scale.decode(values)
        columns[key] = pd.Categorical(plain, scale.levels, scale.ordered) if scale.levels else plain
    return pd.DataFrame(columns)


def _scales(formula: Formula, ends: Mapping[str, Any], frames: Sequence[pd.DataFrame]) -> Mapping[str, Scale]:
    """What each column holds, as a fit would judge it from these values."""
    pools = {}
    for name in _columns(formula):
        own = [frame[name].drop_duplicates() for frame in frames]
        if name in ends and (not own or own[0].dtype == "category"):
            own.append(pd.Series(ends[name]))
        if not own:
            raise DataError(_no_range(name))
        ordered = [item for item in own if item.dtype == "category" and item.cat.ordered]
        pools[name] = pd.concat(own, ignore_index=True)
        if ordered and pools[name].isin(ordered[0].cat.categories).all():
            pools[name] = pools[name].astype(ordered[0].dtype)
    size = max(map(len, pools.values()))
    data = {name: pool.array.take(np.arange(size) % len(pool)) for name, pool in pools.items()}
    return training_rows(formula, {**data, str(formula.response.column): np.zeros(size)}).schema.columns


def _no_range(name: str) -> str:
    return (
        f"Nothing tells the range of {name}. Give domain={{{name!r}: (low, high)}}, or its levels as a list "
        "if it is a factor."
    )


def _region(
    formula: Formula, scales: Mapping[str, Scale], ranges: Mapping[str, Any], seen: Points, fitted: bool
) -> Region:
    """Each column spans what `ranges` says, or else what the formula declares, or else what was `seen`."""
    declared, spans = _declared(formula), {}
    roles = dict(zip(_globe(formula), ("latitude", "longitude"), strict=False))
    if fitted and roles and seen:
        declared.update(zip(roles, _patch(*(seen[name] for name in roles)), strict=True))
    margins = [spec for term in formula.terms for spec in term.margins]
    for name in _columns(formula):
        scale = scales[name]
        if scale.levels:
            levels = (
                map(scale.encode, ranges[name]) if name in ranges else map(float, range(len(scale.levels)))
            )
            spans[name] = Span(scale, levels=tuple(sorted(set(levels))))
            continue
        own = declared.get(name) if scale.kind == "number" or not _is_cycle(formula, name) else None
        ends = ranges.get(name, own)
        if ends is None and not (name in seen and np.ptp(seen[name])):
            raise DataError(_no_range(name))
        limits = [seen[name].min(), seen[name].max()] if ends is None else [scale.encode(end) for end in ends]
        if len(limits) != 2 or limits[0] >= limits[1]:
            raise DataError(
                f"domain gives {ends!r:.60} for {name!r}. Give its lower and upper end, or pass a data "
                "frame to average over its rows."
            )
        low, high = map(float, limits)
        role = roles.get(
            name, "cycle" if _is_cycle(formula, name) and high - low == declared[name][1] else ""
        )
        if (role == "latitude" and max(-low, high) > 90) or (role == "longitude" and high - low > 360):
            raise DataError(f"domain gives {ends!r} for {name!r}, the {role}. That is more than the globe.")
        jumps = (
            spec.options["at"]
            for spec in margins
            if "at" in spec.options and spec.variables[0].column == name
        )
        spans[name] = Span(scale, low, high, role=role, breaks=tuple(map(scale.encode, jumps)))
    return Region(spans)


def _is_cycle(formula: Formula, name: str) -> bool:
    own = (spec for spec in _smooths(formula) if spec.variables[0].column == name)
    return name in _declared(formula) and any("period" in spec.options for spec in own)


def _patch(latitude: np.ndarray, longitude: np.ndarray) -> list[tuple[float, float]]:
    """The box of a fit's places. It reaches round the globe, or to a pole, unless they leave a wide gap."""
    around = np.sort((longitude + 180) % 360 - 180)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() >= 90:
        west = around[(gaps.argmax() + 1) % len(around)]
        return [(latitude.min(), latitude.max()), (west, west + 360 - gaps.max())]
    south, north = latitude.min(), latitude.max()
    return [(-90 if south < -55 else south, 90 if north > 55 else north), (-180, 180)]


def _laid_out(formula: Formula, region: Region, seen: Points) -> Design:
    """The margins that a fit to data spread evenly over the region would have, but with no widening."""
    spans = {
        name: replace(span, levels=tuple(map(float, range(len(span.scale.levels)))))
        if span.levels
        else replace(span, low=seen[name].min(initial=span.low), high=seen[name].max(initial=span.high))
        if name in seen
        else span
        for name, span in region.spans.items()
    }
    hull = Region(spans)
    size = max(128, 16 * sum(len(span.levels) for span in spans.values()))
    points = joined(hull.even(size), {name: span.at(np.array([0.0, 1.0])) for name, span in spans.items()})
    data: dict[str, Any] = {str(formula.response.column): np.zeros(count_of(points))}
    for name, span in spans.items():
        plain, scale = span.scale.decode(points[name]), span.scale
        data[name] = pd.Categorical(plain, scale.levels, scale.ordered) if scale.levels else plain
    training = training_rows(formula, data)
    design = lay_out(formula, training.schema, training.rows, {}).design
    fixed = {spec.variables for spec in _smooths(formula) if "domain" in spec.options}
    margins = [
        replace(margin, lower=float(own.min()), upper=float(own.max()))
        if isinstance(margin, Interval) and inputs not in fixed
        else margin
        for margin, inputs in zip(design.margins, design.inputs, strict=True)
        for own in [training.rows.values[inputs[0].text]]
    ]
    return replace(design, margins=tuple(margins), centre=np.zeros(design.null_size))
