"""Draws averages.png: one main effect beside an interaction, under each kind of side condition.

python docs/draw_averages.py
"""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gss_py as gss

warnings.simplefilter("ignore", gss.GssWarning)
rng = np.random.default_rng(0)
x, z = rng.lognormal(0, 1, 300), rng.uniform(size=300)
y = np.tanh(np.log(x)) + np.sin(4 * z) * (1 + np.log(x) / 3) + rng.normal(0, 0.3, 300)
grid = np.linspace(z.min(), z.max(), 100)
truth = (np.sin(4 * grid) - np.sin(4 * z).mean()) * (1 + np.log(x).mean() / 3)

figure = Figure(figsize=(8.4, 2.6), layout="constrained")
rows, *panels = figure.subplots(1, 3)
rows.plot(z, x, ".", color="0.4", markersize=3)
rows.set(title="The rows", xlabel="z", ylabel="x")
panels[1].sharey(panels[0])
for panel, average in zip(panels, ("data", "domain"), strict=True):
    fit = gss.ssanova("y ~ s(x) + s(z) + ti(x, z)", {"x": x, "z": z, "y": y}, average=average)
    band = fit.interval({"z": grid}, terms="s(z)")
    panel.fill_between(grid, band["lower"], band["upper"], alpha=0.25, linewidth=0)
    panel.plot(grid, band["fit"])
    panel.plot(grid, truth, "k--", linewidth=1)
    panel.set(title=f'average="{average}"', xlabel="z", ylabel="s(z)")
for panel in figure.axes:
    panel.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("averages.png"), dpi=100)
