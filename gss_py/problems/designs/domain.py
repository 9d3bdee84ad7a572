"""Works out a design's region from domain=, the formula and the points, and lays the space out over it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gss_py.columns.design import Design
from gss_py.columns.layout import lay_out
from gss_py.data import Scale, training_rows
from gss_py.data.column import cite_rows
from gss_py.data.encoding import infer_scale
from gss_py.data.table import columns_read, open_table
from gss_py.errors import DataError, FormulaError, listing, suggestion
from gss_py.formula import Formula
from gss_py.problems.designs.region import Extent, Points, Region, count_of, joined
from gss_py.spaces.interval import Interval


def is_table(domain: Any) -> bool:
    return domain is not None and not isinstance(domain, Mapping | tuple | list | np.ndarray | Real)


def columns_of(formula: Formula) -> list[str]:
    if not (names := columns_read(formula.variables)):
        raise FormulaError(
            f"{formula.text!r} has no terms, so all points are alike. Add a term such as s(x)."
        )
    return names


def refuse_gaps(name: str, index: pd.Index, gaps: np.ndarray) -> None:
    if not len(index):
        raise DataError(f"{name} has no rows. Give some, or leave it out.")
    if gaps.any():
        raise DataError(f"{name} has a missing value in {cite_rows(index, gaps)}. Drop those rows.")


def given_ranges(domain: Any, names: Sequence[str]) -> dict[str, Any]:
    """What `domain` says of each column, if it is not a table."""
    if domain is None or is_table(domain):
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
        own = pd.Series(values, dtype=object) if np.ndim(np.asarray(values, dtype=object)) == 1 else None
        if own is None or own.empty or (own.isna() | own.isin([-np.inf, np.inf])).any():
            raise DataError(
                f"domain gives {values!r:.60} for {name!r}. Give two finite ends, or a list of levels."
            )
    return dict(domain)


def declared_ranges(formula: Formula) -> dict[str, tuple[Any, Any]]:
    """The ends that domain= or the sphere give, or period= where nothing else reads its column."""
    ends: dict[str, tuple[Any, Any]] = dict(zip(_globe(formula), [(-90, 90), (-180, 180)], strict=False))
    for spec in formula.smooths:
        if (name := spec.variables[0].column) is None:
            continue
        readers = (own for own in formula.margins if name in columns_read(own.variables))
        periods = [own.options.get("period") for own in readers]
        if "domain" in spec.options:
            ends[name] = spec.options["domain"]
        elif all(isinstance(period, Real) for period in periods):
            ends[name] = 0, max(periods)  # type: ignore[type-var]
    return ends


def _globe(formula: Formula) -> list[str]:
    """The columns of latitude and longitude, if there are such."""
    pairs = ([v.column for v in spec.variables] for spec in formula.smooths if spec.kind == "sphere")
    return next(([str(name) for name in pair] for pair in pairs if None not in pair), [])


def as_table(points: Any, names: Sequence[str]) -> Any:
    """With a single column, a flat array will do for a table."""
    if len(names) > 1 or not isinstance(points, list | tuple | range | np.ndarray | pd.Series | pd.Index):
        return points
    return {names[0]: points} if np.ndim(np.asarray(points, dtype=object)) == 1 else points


def plain_frame(name: str, table: Any, names: Sequence[str]) -> pd.DataFrame:
    """Any kind of table as a plain frame."""
    opened, columns = open_table(as_table(table, names), names), {}
    for key, column in opened.columns.items():
        refuse_gaps(name, opened.index, np.zeros(1, dtype=bool) if column.gaps is None else column.gaps)
        columns[key] = _decoded(*infer_scale(column))
    return pd.DataFrame(columns)


def _decoded(values: np.ndarray, scale: Scale) -> Any:
    plain = scale.decode(values)
    return pd.Categorical(plain, scale.levels, scale.ordered) if scale.levels else plain


def scales_of(
    formula: Formula, ends: Mapping[str, Any], frames: Sequence[pd.DataFrame]
) -> Mapping[str, Scale]:
    """What each column holds, as a fit would judge it from these values."""
    pools = {}
    for name in columns_of(formula):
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


def region_of(
    formula: Formula, scales: Mapping[str, Scale], ranges: Mapping[str, Any], seen: Points, fitted: bool
) -> Region:
    """Each column spans what `ranges` says, or else what the formula declares, or else what was `seen`."""
    declared, spans = declared_ranges(formula), {}
    roles = dict(zip(_globe(formula), ("latitude", "longitude"), strict=False))
    if fitted and roles and seen:
        declared.update(zip(roles, _patch(*(seen[name] for name in roles)), strict=True))
    for name in columns_of(formula):
        scale = scales[name]
        if scale.levels:
            levels = (
                map(scale.encode, ranges[name]) if name in ranges else map(float, range(len(scale.levels)))
            )
            spans[name] = Extent(scale, levels=tuple(sorted(set(levels))))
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
            for spec in formula.margins
            if "at" in spec.options and spec.variables[0].column == name
        )
        spans[name] = Extent(scale, low, high, role=role, breaks=tuple(map(scale.encode, jumps)))
    return Region(spans)


def _is_cycle(formula: Formula, name: str) -> bool:
    own = (spec for spec in formula.smooths if spec.variables[0].column == name)
    return name in declared_ranges(formula) and any("period" in spec.options for spec in own)


def _patch(latitude: np.ndarray, longitude: np.ndarray) -> list[tuple[float, float]]:
    """The box of a fit's places. It reaches round the globe, or to a pole, unless they leave a wide gap."""
    around = np.sort((longitude + 180) % 360 - 180)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() >= 90:
        west = around[(gaps.argmax() + 1) % len(around)]
        return [(latitude.min(), latitude.max()), (west, west + 360 - gaps.max())]
    south, north = latitude.min(), latitude.max()
    return [(-90 if south < -55 else south, 90 if north > 55 else north), (-180, 180)]


def laid_out(formula: Formula, region: Region, seen: Points) -> Design:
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
    data = {name: _decoded(points[name], span.scale) for name, span in spans.items()}
    data[str(formula.response.column)] = np.zeros(count_of(points))
    training = training_rows(formula, data)
    design = lay_out(formula, training.schema, training.rows, {}).design
    fixed = {spec.variables for spec in formula.smooths if "domain" in spec.options}
    margins = [
        replace(margin, lower=float(own.min()), upper=float(own.max()))
        if isinstance(margin, Interval) and inputs not in fixed
        else margin
        for margin, inputs in zip(design.margins, design.inputs, strict=True)
        for own in [training.rows.values[inputs[0].text]]
    ]
    return replace(design, margins=tuple(margins), centre=np.zeros(design.null_size))
