"""Tables whose `plot()` draws what they hold. Whatever is derived from one is a plain DataFrame."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from gss_py.arguments import entry_point
from gss_py.errors import FitError
from gss_py.inference.effects.axes import Axis
from gss_py.posterior.model import Model
from gss_py.report.outline import Drawing
from gss_py.report.prose import capital, plain
from gss_py.report.scales import event_name, response_name
from gss_py.report.wording import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _quantity(model: Model, on_response: bool, part: int = 0) -> str:
    family = model.likelihood
    if on_response or not family.link.scale:
        return Wording(model).fitted
    if family.has_mean:
        return plain(capital(Wording(model).predictor.removeprefix("the ")))
    return f"{event_name(model, part)}, on the {family.link.scale} scale"


class _Plotted(pd.DataFrame):
    _metadata: ClassVar[list[str]] = ["_about"]

    @property
    def _constructor(self) -> type:
        return pd.DataFrame

    def _figure(self, draws: Iterable[Any], ax: Any) -> "Figure":
        from gss_py.report.figures.sheet import plot

        return plot([Drawing(draw, "") for draw in draws], ax)


class EffectTable(_Plotted):
    @classmethod
    def of(cls, frame: pd.DataFrame, model: Model, x: str, on_response: bool) -> "EffectTable":
        schema, table = model.design.schema, cls(frame)
        levels = schema.factors().get(x)
        scale = schema.columns[x]
        scale = scale if not levels or scale.levels else type(scale)("factor", levels)
        quantity = _quantity(model, on_response)
        if "class" in table and model.likelihood.is_read_by_class:
            quantity = f"{'Probability' if on_response else 'Log odds'} of {response_name(model)}"
        table._about = scale, quantity
        return table

    @entry_point
    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The estimates with their intervals, in a colour for each level of `by`."""
        from gss_py.report.figures.averages import draw_effect

        scale, quantity = self._about
        x = pd.Series([scale.encode(value) for value in self.iloc[:, 0]], self.index)
        axis = Axis("", str(self.columns[0]), scale, x.min(), x.max(), x.to_numpy())
        return self._figure([partial(draw_effect, table=self, axis=axis, quantity=quantity)], ax)


class Explanation(_Plotted):
    @classmethod
    def of(cls, frame: pd.DataFrame, model: Model) -> "Explanation":
        table = cls(frame)
        count = 1 if model.likelihood.has_mean else model.design.predictors
        table._about = [_quantity(model, False, part) for part in range(count)]
        return table

    @entry_point
    def plot(self, row: Any = None, *, ax: "Axes | None" = None) -> "Figure":
        """The steps from the average row's prediction to that of the `row` with this label."""
        from gss_py.report.figures.averages import draw_parts

        chosen = self if row is None else self[self.index.isin([row])]
        if len(chosen) != 1:
            raise FitError(
                f"plot() draws one row, and {'this table has' if row is None else f'row={row!r} names'} "
                f"{len(chosen):,}. Give one's label as row=, or explain that row alone."
            )
        if chosen.isna().any(axis=None):
            raise FitError("This row has a gap in a predictor, so it has no prediction to explain.")
        parts = chosen.iloc[0]
        panels = [parts[own] for own in parts.index.unique(0)] if parts.index.nlevels > 1 else [parts]
        pairs = zip(panels, self._about, strict=True)
        return self._figure((partial(draw_parts, parts=own, quantity=name) for own, name in pairs), ax)
