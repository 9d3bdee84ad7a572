"""`density` and `histospline`: from the input, through cells and axes, to a result."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from gss_py.arguments import entry_point, flag, number
from gss_py.data import Scale, Schema
from gss_py.data.rows import refuse_extreme_size
from gss_py.errors import DataError, FitError, listing
from gss_py.formula import Formula
from gss_py.inference.effects.axes import name_of
from gss_py.notes import Note
from gss_py.problems.densities.areas import AreaSpline
from gss_py.problems.densities.axes import Coordinate
from gss_py.problems.densities.cells import Bins, UnivariateSample
from gss_py.problems.densities.log_spline import LogSpline
from gss_py.problems.densities.record import DensityRecord
from gss_py.problems.densities.result import Density
from gss_py.problems.densities.sample import one_sided, read_histogram, read_sample, read_stated, shown
from gss_py.problems.densities.scaling import Stated, choose_axis

# By the number of variables: cells along each are this multiple of n^(1/5), within these limits.
_CELLS = {1: (64, 192, 1024), 2: (12, 32, 112), 3: (5, 14, 32)}
_FEWEST_VALUES = 3
_ON_A_LINE = 0.9995
# The unseen mass that earns a note, and that for which the fit is made smoother.
_UNRESOLVED, _MISLEADING = 0.03, 0.1


@entry_point
def density(
    sample_or_formula: Any,
    data: Any = None,
    *,
    domain: Any = None,
    df: float | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Density:
    """Estimate a density of one to three variables, by penalised likelihood for its logarithm.

    Args:
        sample_or_formula: The observations, or a formula such as "~ s(x) + s(y) + ti(x, y)", in which an
            interaction is dependence. '~ s(x, shape="unimodal")' may also be "increasing" or "decreasing".
        data: The formula's columns, in any form that `ssanova` takes.
        domain: The support: two ends, or a mapping from variables to theirs. An end may be infinite. One
            that is not given, or is None, is infinite unless the sample stops abruptly.
        df: A target for the effective degrees of freedom, in place of smoothing by GML.
        missing: "drop" rows with gaps, or "raise" an error.
        context: Functions and constants that the formula may use.
    """
    df = None if df is None else number("df", df, 0)
    formula, training = read_sample(sample_or_formula, data, context, missing)
    stated, schema = read_stated(formula, training, domain), training.schema
    names = [name_of(variable) for variable in formula.variables]
    scales = [schema.variables[variable.text] for variable in formula.variables]
    columns = [
        Coordinate(own.widest, periodic=own.periodic).wrapped(training.rows.values[variable.text])
        for variable, own in zip(formula.variables, stated, strict=True)
    ]
    values = [_checked_values(name, x) for name, x in zip(names, columns, strict=True)]
    axes, cells = _counted(columns, values, stated)
    _refuse_a_line(names, axes, columns)
    shape, notes = _fitted(formula, schema, axes, cells, df)
    notes = [*filter(None, map(_tie_note, names, scales, values)), *notes]
    given = repr(shown(formula)) + ", data" if data is not None else "sample"
    options = {"domain": domain, "df": df, "context": formula.context or None}
    dropped = training.dropped.total - len(training.rows)
    call = _call("density", given, options)
    return Density(
        DensityRecord(shape, tuple(names), tuple(scales), call, tuple(notes), dropped)
    )._announced()


@entry_point
def histospline(edges: Any, counts: Any, *, exact: bool = False, df: float | None = None) -> Density:
    """Turn a histogram into a smooth, non-negative density on the range of its bins.

    Args:
        edges: The bins' increasing edges, one more than the counts, or an index of intervals. The first and
            the last may be infinite.
        counts: The number of observations in each bin.
        exact: Give every bin exactly its share of the area, and smooth nothing away. Proportions will then
            do as counts.
        df: A target for the effective degrees of freedom, in place of smoothing by GML.
    """
    df = None if df is None else number("df", df, 0)
    cells = read_histogram(edges, counts)
    ends = float(cells.edges[0][0]), float(cells.edges[0][-1])
    shape: LogSpline | AreaSpline
    notes: list[Note] = []
    if flag("exact", exact):
        if df is not None:
            raise FitError("exact=True leaves no smoothing for df= to set. Leave one of them out.")
        if np.isinf(ends).any():
            raise DataError(
                "exact=True needs bins of finite width. Give the open bin an end, or leave exact out."
            )
        shape = AreaSpline(cells)
    else:
        _check_smoothable(cells)
        scales = {"x": Scale()}
        axis = choose_axis(cells, Stated(ends))
        shape, notes = _fitted(one_sided("~ s(x)"), Schema(scales, scales), [axis], cells, df)
        if _has_fractions(cells):
            notes.append(
                Note(
                    "fractional_counts",
                    "The counts are not whole numbers. They were smoothed as if they were "
                    f"{cells.total:.4g} observations. If they are percentages or heights, give the numbers "
                    "observed, or exact=True.",
                )
            )
    call = _call("histospline", "edges, counts", {"exact": exact or None, "df": df})
    record = DensityRecord(shape, ("x",), (Scale(),), call, tuple(notes), from_histogram=True)
    return Density(record)._announced()


def _call(function: str, given: str, options: Mapping[str, Any]) -> str:
    """Values that have no plain spelling appear as names to be supplied."""

    def spelt(name: str, value: Any) -> str:
        text = repr(value)
        return text if set(text) <= set("0123456789.e+-, ()[]") or value is True else name

    words = [f"{name}={spelt(name, value)}" for name, value in options.items() if value is not None]
    return f"estimate = gss.{function}({', '.join([given, *words])})"


def _checked_values(name: str, x: np.ndarray) -> UnivariateSample:
    values = UnivariateSample(x)
    if len(values.distinct) < _FEWEST_VALUES:
        raise DataError(
            f"{name} has only {len(values.distinct)} distinct value{'s' * (len(values.distinct) > 1)}, and a "
            f"density needs at least {_FEWEST_VALUES}. Give their proportions instead."
        )
    refuse_extreme_size(name, x)
    if np.ptp(x) < 1e-11 * np.abs(x).max():
        raise DataError(f"{name} varies only in its last digits. Subtract a value near {x[0]:.6g} from it.")
    return values


def _counted(
    columns: Sequence[np.ndarray], values: Sequence[UnivariateSample], stated: Sequence[Stated]
) -> tuple[list[Coordinate], Bins]:
    """Each axis is chosen on fine cells of its variable alone. Several variables then get coarser ones."""

    def count(dimensions: int) -> int:
        multiple, least, most = _CELLS[dimensions]
        return int(np.clip(multiple * len(columns[0]) ** 0.2, least, most))

    axes, edges = [], []
    for x, own, given in zip(columns, values, stated, strict=True):
        lower, median, upper = np.quantile(own.distinct, [0.25, 0.5, 0.75]).tolist()
        scales = [Coordinate(given.widest), Coordinate(given.widest, (median, (upper - lower) / 2))]
        cells = Bins.of([x], [own.edges(given.widest, scales, count(1), given.breaks)])
        axes.append(choose_axis(cells, given))
        edges.append(own.edges(axes[-1].support, axes[-1:] * 2, count(len(columns)), given.breaks))
    return axes, Bins.of(columns, edges)


def _fitted(
    formula: Formula, schema: Schema, axes: Sequence[Coordinate], cells: Bins, df: float | None
) -> tuple[LogSpline, list[Note]]:
    if df is not None and df > (filled := np.count_nonzero(cells.counts)):
        raise FitError(f"df={df:g} is out of reach: the data fill {filled:,} cells. Give fewer than that.")
    shape = first = LogSpline.fitted(formula, schema, axes, cells, df)
    names = listing(name_of(variable) for variable in formula.variables)
    while _unseen_mass(shape) > _MISLEADING:
        fewer = shape.model.edf / 2
        if df is not None or fewer <= shape.model.design.null_size:
            raise FitError(
                f"With {shape.model.edf:.3g} degrees of freedom, the density of {names} has spikes between "
                "the points that it is fitted on. Give a smaller df=, fit clusters apart, or transform the "
                "variables to spread the sample out."
            )
        shape = LogSpline.fitted(formula, schema, axes, cells, fewer)
    return shape, list(_fit_notes(shape, names, shape is not first))


def _fit_notes(shape: LogSpline, names: str, made_smoother: bool) -> Iterator[Note]:
    model = shape.model
    if not model.search.converged:
        yield Note(
            "not_converged",
            f"The search for the smoothing of the density of {names} did not converge, as happens with "
            "spikes and cliffs. Check the plot, and give df=, or exact=True for a histogram.",
        )
    yield from (note for note in model.notes if note.code in ("constraints_contradicted", "df_missed"))
    cut_short = model.search.left_out.sum() > 5 + model.edf / 5
    if made_smoother or _unseen_mass(shape) > _UNRESOLVED or cut_short:
        yield Note(
            "finer_than_grid",
            f"The density of {names} has detail finer than the grid that it is fitted on, so it is "
            "inaccurate there. Fit clusters apart, or transform the variables to spread the sample out.",
        )


def _unseen_mass(shape: LogSpline) -> float:
    """By how much the cells and the fine quadrature differ on the log of the total."""
    return float(abs(shape.log_total - np.log(shape.cells.total)))


def _tie_note(name: str, scale: Scale, values: UnivariateSample) -> Note | None:
    if values.has_copies():
        return Note(
            "copied_values",
            f"Most values of {name} repeat, though they do not look rounded. Copies pass for evidence of "
            "spikes, so the density is too rough. Drop the repeated rows, or give df=.",
        )
    if (atom := values.atom()) is None:
        return None
    return Note(
        "point_mass",
        f"{name} is exactly {scale.decode(np.array(atom[:1]))[0]} in {atom[1]:,} rows, far more than "
        "rounding explains. A density can only show that as a spike, which roughens the rest. Give the "
        "share of that value apart, and estimate the density of the others.",
    )


def _refuse_a_line(names: Sequence[str], axes: Sequence[Coordinate], columns: Sequence[np.ndarray]) -> None:
    for j, k in combinations(range(len(names)), 2):
        correlation = np.corrcoef(axes[j].to_u(columns[j]), axes[k].to_u(columns[k]))[0, 1]
        if abs(correlation) > _ON_A_LINE:
            raise DataError(
                f"{names[j]} and {names[k]} lie almost on a line (their correlation is {correlation:.5f}), "
                "which is too narrow a ridge to fit. Replace one of them by its residual from that line."
            )


def _has_fractions(cells: Bins) -> bool:
    return not np.allclose(cells.counts, cells.counts.round(), rtol=0, atol=1e-6) or cells.total < 1


def _check_smoothable(cells: Bins) -> None:
    if _has_fractions(cells) and cells.total < np.count_nonzero(cells.counts):
        raise DataError(
            f"The counts add up to {cells.total:.4g}, so they look like proportions or heights. Smoothing "
            "depends on the sample's size: give the numbers observed, or exact=True."
        )
    if len(cells.counts) < 3 or np.count_nonzero(cells.counts) < 2:
        raise DataError(
            f"The histogram has {np.count_nonzero(cells.counts)} of {len(cells.counts)} bins filled. "
            "Smoothing needs at least 3 bins, of which 2 are filled. Use finer bins, or exact=True."
        )
