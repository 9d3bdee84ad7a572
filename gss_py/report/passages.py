"""How the average prediction changes along a column, in a sentence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gss_py.inference.effects.axes import Axis
from gss_py.inference.effects.passages import Passage
from gss_py.report.numbers import position
from gss_py.report.prose import capital, var
from gss_py.report.scales import EffectScale


def of_column(axis: Axis, passage: Passage, measure: EffectScale, subject: str) -> str:
    most = ", where most of the data lie" * (not axis.is_factor and not axis.periodic)
    return capital(f"{_opening(axis, passage, most)}{subject} {_does(axis, passage, measure)}.")


def of_groups(axis: Axis, by: Axis, passages: Sequence[Passage], measure: EffectScale, subject: str) -> str:
    is_shared = len({passage.span for passage in passages}) == 1
    clauses = [
        f"{_among(by, own.group)}, {'' if is_shared else _opening(axis, own)}{'it' if k else subject} "
        + ("is about flat" if _is_flat(own) else _does(axis, own, measure))
        for k, own in enumerate(passages)
    ]
    some = len(passages) < len(by.scale.levels)
    closing = f" Of the {len(by.scale.levels)} levels of {var(by.name)}, these differ most." * some
    return capital(f"{_opening(axis, passages[0]) * is_shared}{'; '.join(clauses)}.{closing}")


def of_means(passage: Passage, means: np.ndarray, measure: EffectScale, where: str) -> str:
    """The same stops on the response's own scale."""
    first, *rest = map(measure.write_mean, np.sort(means) if passage.kind == "extremes" else means)
    verb = "ranges" if passage.kind == "extremes" else "goes"
    return (
        f"Averaged over the rows, {measure.mean} {verb} from {first} to {', then to '.join(rest)}{where}."
        * ({first} != set(rest))
    )


def stretch(axis: Axis, passage: Passage) -> str:
    return " " + _opening(axis, passage).removesuffix(", ")


def _opening(axis: Axis, passage: Passage, remark: str = "") -> str:
    if axis.is_factor or axis.periodic:
        return "within the cycle, " * axis.periodic
    start, end = (position(axis, value) for value in passage.span)
    return f"as {var(axis.name)} goes from {start} to {end}{remark}, "


def _among(by: Axis, group: object) -> str:
    if by.is_factor:
        return f"for {var(str(group))}"
    if not isinstance(group, pd.Interval):
        return f"where {var(by.name)} is {position(by, by.scale.encode(group))}"
    low, high = (position(by, by.scale.encode(end)) for end in (group.left, group.right))
    return f"where {var(by.name)} is {low if low == high else f'from {low} to {high}'}"


def _is_flat(passage: Passage) -> bool:
    return bool(((passage.changes[:, 1] <= 0) & (passage.changes[:, 2] >= 0)).all())


def _does(axis: Axis, passage: Passage, measure: EffectScale) -> str:
    places = [position(axis, stop) for stop in passage.stops]
    if not passage.changes[:, 0].any():
        return "is flat"
    if passage.kind == "extremes":
        lowest, highest = (f"for {var(place)}" if axis.is_factor else f"near {place}" for place in places)
        noun = "swing" if axis.periodic else "difference"
        size = (
            measure.change(*passage.changes[0])
            if measure.ratio
            else f"a {noun} of {_size(measure, passage.changes[0])}"
        )
        varies = "goes both up and down, and " * (not axis.is_factor and not axis.periodic)
        return f"{varies}is highest {highest} and lowest {lowest}, {size}"
    legs = []
    for k, change in enumerate(passage.changes, 1):
        rises = change[0] > 0
        size = f"with {measure.change(*change)}" if measure.ratio else f"by {_size(measure, change)}"
        turn = f" to a {'peak' if rises else 'low'} near {places[k]}" * (k < len(passage.changes))
        legs.append(
            f"{'rises' if rises else 'falls'}{turn} {size}"
            if measure.ratio
            else f"{'rises' if rises else 'falls'} {size}{turn}"
        )
    return ", and then ".join(legs) + ", with ups and downs on the way" * (passage.kind == "ends")


def _size(measure: EffectScale, change: np.ndarray) -> str:
    estimate, *limits = change if change[0] > 0 else -change
    return measure.interval(estimate, *sorted(limits)) + measure.unit
