"""Tables whose `plot()` draws what they hold. Whatever is derived from one is a plain DataFrame."""

from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from gss_py.arguments import entry_point
from gss_py.errors import FitError
from gss_py.inference.effects.axes import Axis
from gss_py.posterior.model import Model
from gss_py.report.outline import Drawing
from gss_py.report.scales import event_name, response_name
from gss_py.report.wording import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _quantity(model: Model, on_response: bool) -> str:
    family = model.likelihood
    if on_response or not family.link.scale:
        return Wording(model).fitted
    return f"{event_name(model)}, on the {family.link.scale} scale"


class _Plotted(pd.DataFrame):
    _metadata: ClassVar[list[str]] = ["_about"]

    @property
    def _constructor(self) -> type:
        return pd.DataFrame

    def _figure(self, draw: Any, ax: Any) -> "Figure":
        from gss_py.report.figures.sheet import plot

        return plot([Drawing(draw, "")], ax)


class EffectTable(_Plotted):
    @classmethod
    def of(cls, frame: pd.DataFrame, model: Model, x: str, on_response: bool) -> "EffectTable":
        schema, table = model.design.schema, cls(frame)
        levels = schema.factors().get(x)
        scale = schema.columns[x]
        scale = scale if not levels or scale.levels else type(scale)("factor", levels)
        by_class = on_response and model.likelihood.is_read_by_class
        table._about = (
            scale,
            f"Probability of {response_name(model)}" if by_class else _quantity(model, on_response),
        )
        return table

    @entry_point
    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The estimates with their intervals, in a colour for each level of `by`."""
        from gss_py.report.figures.averages import draw_effect

        scale, quantity = self._about
        x = pd.Series([scale.encode(value) for value in self.iloc[:, 0]], self.index)
        axis = Axis("", str(self.columns[0]), scale, x.min(), x.max(), x.to_numpy())
        return self._figure(lambda ax: draw_effect(ax, self, axis, quantity), ax)


class Explanation(_Plotted):
    @classmethod
    def of(cls, frame: pd.DataFrame, model: Model) -> "Explanation":
        table = cls(frame)
        table._about = _quantity(model, False)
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
        return self._figure(lambda ax: draw_parts(ax, chosen.iloc[0], self._about), ax)
