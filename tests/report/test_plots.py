"""`Fit.plot`: what each kind of term draws, held against predictions and least squares."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import dates
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy import stats
from simulate import CARD, assert_close, card, curve, ignore_notes, observed, predictors

import gss_py as gss
from gss_py.inference.effects.grids import Effects

pytestmark = ignore_notes


@pytest.fixture(scope="module")
def fit():
    return gss.ssanova(CARD, card(200))


def panels(fit, label):
    return Effects(fit._model).panels(fit.terms.index(label))


def titles(figure):
    return [ax.get_title("left").replace("\n", " ") for ax in figure.axes]


def tick_names(ruler):
    ruler.figure.figure.draw_without_rendering()
    return [text.get_text() for text in ruler.get_ticklabels()]


def predicted(fit, surface, terms, **fixed):
    """At the points of a surface's grid."""
    grid = np.meshgrid(surface.x, surface.y)
    frame = pd.DataFrame({axis.name: values.ravel() for axis, values in zip(surface.axes, grid, strict=True)})
    return fit.predict(frame.assign(**fixed), terms=terms).to_numpy().reshape(surface.values.shape)


def test_every_term_has_panels_with_the_users_names(fit):
    figure = fit.plot()
    assert titles(figure) == ["s(x1)", "s(x2)", "lin(z)", "ti(x1, x2)", "ti(x1, x2): with its main effects"]
    assert [ax.get_xlabel() for ax in figure.axes] == ["x1", "x2", "z", "x1", "x1"]
    assert figure.axes[0].get_ylabel() == "Effect on y"


def test_a_curve_is_the_term_about_its_mean_with_partial_residuals(fit):
    line, dots, *_ = fit.plot("s(x2)").axes[0].lines
    at_data = fit.predict(terms="s(x2)")
    assert_close(
        line.get_ydata(), fit.predict({"x2": line.get_xdata()}, terms="s(x2)") - at_data.mean(), 1e-9
    )
    assert_close(dots.get_ydata(), at_data - at_data.mean() + fit.residuals, 1e-9)


def test_the_bands_of_a_line_are_those_of_least_squares():
    data = card(60).assign(z=lambda d: d.z + 100)
    [panel] = panels(gss.ssanova("y ~ z", data, weights="w"), "z")
    ols = smf.wls("y ~ z", data, weights=data.w).fit()
    expected = ols.get_prediction(pd.DataFrame({"z": panel.x}))
    series, mean = panel.series[0], np.average(data.y, weights=data.w)
    assert_close(np.transpose([series.lower, series.upper]), expected.conf_int() - mean, 1e-8)
    # Working and Hotelling's band covers the whole line, so one for part of it is a little narrower.
    ratio = (panel.simultaneous[1] - series.fit) / expected.se_mean / np.sqrt(2 * stats.f.ppf(0.95, 2, 58))
    assert 0.94 < ratio.min() <= ratio.max() < 1.03


@pytest.mark.parametrize("options", [{"solver": "lowrank"}, {"solver": "exact"}, {"smoothing": 0}])
def test_a_lone_curve_has_the_band_of_the_whole_fit(options):
    data = curve(40)
    fit = gss.ssanova("y ~ s(x1)", data, **options)
    [panel] = panels(fit, "s(x1)")
    expected, [series] = fit.interval({"x1": panel.x}) - data.y.mean(), panel.series
    assert_close([series.fit, series.lower, series.upper], expected[["fit", "lower", "upper"]].T, 1e-4)


def test_a_small_effect_shows_means_of_residuals_which_would_flatten_it():
    d = predictors(5000, 1)
    [panel] = panels(gss.ssanova("y ~ s(x1)", observed(d, 0.3 * d.x1)), "s(x1)")
    assert panel.partial.grouped
    assert np.abs(panel.partial.y - 0.3 * (panel.partial.x - 0.5)).max() < 4 / np.sqrt(5000 / 30)


def test_a_map_is_centred_on_zero_and_fades_away_from_the_data():
    data = card(400).query("x1 + x2 < 1.1")
    fit = gss.ssanova(CARD, data)
    surface, slices = panels(fit, "ti(x1, x2)")
    assert_close(surface.values, predicted(fit, surface, "ti(x1, x2)"), 1e-9)
    assert (surface.support[10, 10], surface.support[-1, -1]) == (1, 0)
    assert slices.series[-1].supported[0]
    assert not slices.series[-1].supported[-1]
    ax = fit.plot("ti(x1, x2)").axes[0]
    [contours] = [item for item in ax.collections if isinstance(item, ContourSet)]
    assert contours.norm.vmin == -contours.norm.vmax
    assert ax.images[0].get_array()[-1, -1, 3] > 0.8


def test_a_factor_has_the_intervals_of_least_squares():
    data = card(80)
    [panel] = panels(gss.ssanova("y ~ g", data), "g")
    limits = smf.ols("y ~ g", data).fit().conf_int().iloc[1:]
    assert_close(np.transpose([panel.series[0].lower, panel.series[0].upper])[1:], limits, 1e-8)


def test_an_ordered_factor_keeps_its_order():
    data = card(80).assign(g=lambda d: pd.Categorical(d.g, list("dbac"), ordered=True))
    assert tick_names(gss.ssanova("y ~ s(g)", data).plot().axes[0].xaxis) == list("dbac")


def test_many_levels_are_ranked_and_few_are_named():
    d = predictors(1200, 2).assign(id=[f"p{k % 300}" for k in range(1200)])
    fit = gss.ssanova("y ~ s(id)", observed(d, np.sin(np.arange(1200) % 300)), average="domain")
    ax = fit.plot().axes[0]
    effects = ax.lines[0].get_xdata()
    assert len(effects) == 300
    assert (np.diff(effects) <= 0).all()
    assert len(ax.get_yticks()) < 12


def test_two_levels_have_a_curve_each_and_their_difference():
    d = predictors(200, 3).assign(g=lambda d: np.where(d.z > 0, "b", "a"))
    fit = gss.ssanova("y ~ s(x1, by=g)", observed(d, np.sin(5 * d.x1) * (d.g == "b"), 0.3))
    curves, difference = panels(fit, "s(x1, by=g)")
    a, b = (fit.predict({"x1": curves.x, "g": [level] * len(curves.x)}, terms=fit.terms) for level in "ab")
    assert_close([series.fit for series in curves.series], [a, b], 1e-9)
    [series] = difference.series
    assert_close(series.fit, b - a, 1e-9)
    assert np.mean((series.lower < np.sin(5 * curves.x)) & (np.sin(5 * curves.x) < series.upper)) > 0.8
    assert [text.get_text() for text in fit.plot().axes[0].get_legend().get_texts()] == ["a", "b"]


def test_a_varying_coefficient_is_drawn_as_a_slope():
    d = predictors(200, 4)
    fit = gss.ssanova("y ~ z + s(x1, by=z)", observed(d, (2 + np.sin(4 * d.x1)) * d.z, 0.3))
    ax = fit.plot("s(x1, by=z)").axes[0]
    x, slope = ax.lines[0].get_data()
    assert ax.get_ylabel() == "Change in y per unit of z"
    assert_close(slope, fit.predict({"x1": x, "z": np.zeros(len(x))}, derivative={"z": 1}), 1e-9)


def test_a_jump_is_sharp_and_is_shown_with_its_curve():
    d = predictors(200, 5)
    fit = gss.ssanova("y ~ s(x1) + jump(x1, at=0.4)", observed(d, np.sin(4 * d.x1) + (d.x1 > 0.4), 0.2))
    alone, total = panels(fit, "jump(x1)")
    for panel in (alone, total):
        k = panel.x.searchsorted(0.4)
        assert np.diff(panel.series[0].fit)[k - 1] == pytest.approx(fit.coefficients.estimate["jump(x1)"])
    assert np.ptp(total.series[0].fit - fit.predict({"x1": total.x})) < 1e-9


@pytest.mark.parametrize("option", ["", ', kind="matern", range=0.5'])
def test_a_spatial_term_has_a_true_map_and_one_of_its_uncertainty(option):
    fit = gss.ssanova(f"y ~ s(x1, x2{option})", card(120))
    surface, error = panels(fit, "s(x1, x2)")
    assert_close(surface.values, predicted(fit, surface, None) - fit.fitted.mean(), 1e-8)
    corner = fit.interval({"x1": error.x[:1], "x2": error.y[:1]}).iloc[0]
    assert error.values[0, 0] == pytest.approx(corner.upper - corner.fit, rel=1e-6)
    assert [ax.get_aspect() for ax in fit.plot().axes] == [1, 1]


@pytest.mark.parametrize("term", ["s(x1, x2, x3)", "ti(s(x1, x2), x3)", "ti(x1, x2, x3)"])
def test_three_variables_make_maps_on_one_scale(term):
    d = predictors(120, 6)
    fit = gss.ssanova(f"y ~ {term}", observed(d, 20 * (d.x1 - 0.5) * (d.x2 - 0.5) * (d.x3 - 0.5), 0.2))
    surfaces = panels(fit, term)
    assert len({surface.limit for surface in surfaces}) == 1
    assert [surface.held[0][1] for surface in surfaces] == pytest.approx(
        d.x3.quantile([0.1, 0.5, 0.9]), abs=0.03
    )
    for surface in surfaces:
        assert np.ptp(surface.values - predicted(fit, surface, term, x3=surface.held[0][1])) < 1e-8


def test_the_whole_sphere_is_drawn_as_a_globe():
    d = predictors(150, 7).assign(
        lat=lambda d: np.degrees(np.arcsin(2 * d.x1 - 1)), lon=lambda d: 360 * d.x2 - 180
    )
    fit = gss.ssanova('y ~ s(lat, lon, kind="sphere")', observed(d, d.lat / 45, 0.3))
    surface = panels(fit, "s(lat, lon)")[0]
    assert (surface.x[0], surface.x[-1], surface.y[0], surface.y[-1]) == (-180, 180, -90, 90)
    assert np.ptp(surface.values - predicted(fit, surface, None)) < 1e-8
    assert_close(surface.support[:, 0], surface.support[:, -1], 1e-9)
    figure = fit.plot()
    assert tick_names(figure.axes[0].xaxis) == ["120°W", "0°", "120°E"]
    for ax in figure.axes:
        assert all(figure.bbox.contains(*corner) for corner in ax.get_tightbbox().corners())


def test_a_region_on_the_date_line_stays_whole():
    d = predictors(100, 8).assign(lat=lambda d: -30 + 20 * d.x1, lon=lambda d: (350 + 20 * d.x2) % 360 - 180)
    fit = gss.ssanova('y ~ s(lat, lon, kind="sphere")', observed(d, d.x2, 0.1))
    surface = panels(fit, "s(lat, lon)")[0]
    assert [surface.x[0], surface.x[-1], *np.sort(surface.sites[0])[[0, -1]]] == pytest.approx(
        [170 + 20 * d.x2.min(), 170 + 20 * d.x2.max()] * 2
    )
    assert "180°" in tick_names(fit.plot().axes[0].xaxis)


def test_dates_are_dates_and_a_cycle_follows_the_local_clock():
    d = predictors(150, 9)
    when = pd.Timestamp("2021-03-01", tz="Asia/Tokyo") + pd.to_timedelta(900 * d.x1, "D")
    data = observed(d, np.sin(2 * np.pi * when.dt.hour / 24) + d.x1).assign(when=when, clock=when)
    trend, cycle = gss.ssanova('y ~ s(when) + s(clock, period="24h")', data).plot().axes
    assert abs(dates.num2date(trend.lines[0].get_xdata()[0]) - when.min()) < pd.Timedelta("1s")
    assert "2022" in tick_names(trend.xaxis)
    assert "12:00" in tick_names(cycle.xaxis)
    start, end = (pd.Timestamp(dates.num2date(x)).round("min") for x in cycle.lines[0].get_xdata()[[0, -1]])
    assert (start.tz_convert("Asia/Tokyo").hour, end - start) == (0, pd.Timedelta("1D"))


def test_a_changing_cycle_shows_its_swing():
    d = predictors(500, 10).assign(month=lambda d: np.ceil(12 * d.x2))
    data = observed(d, 30 * d.x1 + (1 + d.x1) * np.sin(2 * np.pi * d.month / 12), 0.2)
    fit = gss.ssanova("y ~ s(x1) * s(month, period=12)", data)
    _, cycles, swing = panels(fit, "ti(x1, month)")
    assert max(np.abs(series.fit).max() for series in cycles.series) < 2.2
    assert_close(swing.series[0].fit, 2 + 2 * swing.x, 0.06)
    assert swing.change[1] < 2 < swing.change[2] < 2.6
    assert panels(fit, "s(month)")[0].partial.x.max() == 12


def test_it_draws_on_the_users_axes(fit):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert fit.plot(["ti(x1, x2)", "lin(z)"], ax=[left, right]) is figure
    assert set(titles(figure)) == {"ti(x1, x2)", "lin(z)"}
    with pytest.raises(gss.GssError, match="1 axes for 4 terms"):
        fit.plot(ax=left)
    with pytest.raises(gss.GssError, match="ax='left'"):
        fit.plot(ax="left")
    with pytest.raises(gss.GssError, match=r"s\(x9\)"):
        fit.plot("s(x9)")


def test_global_state_is_left_alone(fit):
    from matplotlib import pyplot

    before = dict.copy(matplotlib.rcParams), pyplot.get_fignums()
    assert fit.plot("s(x1)")._repr_png_().startswith(b"\x89PNG")
    assert (dict.copy(matplotlib.rcParams), pyplot.get_fignums()) == before


def test_dollar_signs_are_not_mathematics():
    name, level = r"cost $ per $m \frac", r"_$\oops$"
    data = card(100).assign(g=lambda d: d.g.replace("a", level)).rename(columns={"x1": name})
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        gss.ssanova(f"y ~ g + s(`{name}`, by=g)", data).plot().savefig(picture, format="svg")
    assert f">{name}</text>" in picture.getvalue()
    assert picture.getvalue().count(f">{level}</text>") == 3


def test_a_model_without_its_rows_draws_the_same_curves(fit, tmp_path):
    fit.save(tmp_path / "model.gss", rows=False)
    [panel] = panels(gss.load(tmp_path / "model.gss"), "s(x1)")
    expected = fit.predict({"x1": panel.x}, terms="s(x1)") - fit.predict(terms="s(x1)").mean()
    assert_close(panel.series[0].fit, expected, 1e-9)
    assert panel.partial is None


def test_a_model_without_terms_says_so():
    with pytest.raises(gss.GssError, match="no terms"):
        gss.ssanova("y ~ 1", curve(20)).plot()
