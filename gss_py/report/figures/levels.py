"""Draws a random term: how its levels' effects are distributed, their extremes, and their curves."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from gss_py.columns.random import RandomTerm
from gss_py.inference.effects.levels import MOST_NAMED, LevelEffects, level_curves, sorted_effects
from gss_py.inference.random_effects import group_name
from gss_py.report.figures import style, terms
from gss_py.report.figures.style import BLUE, GREY, INK
from gss_py.report.numbers import approximate
from gss_py.report.outline import Drawing
from gss_py.report.prose import var
from gss_py.report.wording import Wording

_MOST_EFFECTS = 3


def level_drawings(item: RandomTerm, wording: Wording, title: str = "") -> list[Drawing]:
    model, drawings = wording.model, []
    name, start = group_name(model, item), f"{title}: " * bool(title)
    if curves := level_curves(model, item):
        count = model.design.levels_of(item)
        some = f"{len(curves.others)} of the {count:,}" if len(curves.others) < count else f"the {count}"
        drawings.append(
            Drawing(
                partial(terms.draw, panel=curves, title=f"{start}Each level's curve", wording=wording),
                f"The population's curve against {curves.axis.name}, among those of {some} levels of {name}.",
                "The blue curve is the population's, with its pointwise 95% band. Grey curves are those of "
                f"{some} levels of {var(name)}, each over its own data.",
            )
        )
    for effects in sorted_effects(model, item)[:_MOST_EFFECTS]:
        table, label = effects.table, f"{effects.name}, less the population's{wording.measure.unit}"
        extent = (
            f"They run from {approximate(table['estimate'].min())} to {approximate(table['estimate'].max())}."
        )
        if is_many := len(table) > MOST_NAMED:
            drawings.append(
                Drawing(
                    partial(
                        _distribution, effects=effects, title=f"{start}All {len(table):,} levels", label=label
                    ),
                    f"A histogram of the {effects.name} effects of the levels of {name}. {extent}",
                    "The line is the normal law that the levels are drawn from. Predicted effects are "
                    "shrunken, so they spread less than it does.",
                )
            )
        heading = "The highest and lowest levels" if is_many else "The levels in order"
        drawings.append(
            Drawing(
                partial(_ranked, effects=effects, title=start + heading, label=label),
                f"{heading} of {name}, by their {effects.name} effect, with 95% intervals. {extent}",
                "Bars are 95% intervals. Where they overlap, the order could be chance.",
            )
        )
    return drawings


def _distribution(ax: Axes, effects: LevelEffects, title: str, label: str) -> None:
    style.frame(ax, title, label, f"Levels of {effects.group.name}")
    values, deviation = effects.table["estimate"].to_numpy(), np.nan_to_num(effects.deviation)
    reach = max(np.abs(values).max(), 3 * deviation) or 1.0
    counts, edges = np.histogram(values, 2 * int(np.clip(len(values) ** 0.5, 6, 30)) + 1, (-reach, reach))
    ax.stairs(counts, edges, fill=True, color=BLUE, alpha=0.55, zorder=2)
    if deviation:
        x = np.linspace(-reach, reach, 201)
        density = np.exp(-0.5 * (x / deviation) ** 2) / (deviation * np.sqrt(2 * np.pi))
        ax.plot(x, density * len(values) * (edges[1] - edges[0]), color=INK, linewidth=1.2, zorder=3)
    style.number_ticks(ax.xaxis)
    style.number_ticks(ax.yaxis, integer=True)


def _ranked(ax: Axes, effects: LevelEffects, title: str, label: str) -> None:
    style.frame(ax, title, label, effects.group.name)
    table = effects.extremes
    rank, is_cut = np.arange(len(table)), len(table) < len(effects.table)
    if is_cut:
        ax.axhline(len(table) // 2, color=GREY, linewidth=0.8, linestyle=":")
        rank[len(table) // 2 :] += 1
    ax.hlines(rank, table["lower"], table["upper"], color=BLUE, linewidth=1.2, zorder=3)
    ax.plot(table["estimate"], rank, "o", color=BLUE, markersize=4, markeredgecolor="white", zorder=4)
    style.zero_line(ax, vertical=True)
    style.named_ticks(ax.yaxis, rank.tolist(), list(map(str, table["level"])))
    style.number_ticks(ax.xaxis, 5)
    ax.set_ylim(rank[-1] + 0.6, -0.6)
