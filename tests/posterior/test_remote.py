"""outside=, and the warning about predictions whose standard errors are wild."""

import warnings

import numpy as np
import pandas as pd
import pytest
from simulate import warns_of

import gss_py as gss
from gss_py.cli import main


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gss.GssWarning)
        return gss.ssanova(*arguments, **options)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(300, 4)), columns=["x", "z", "t", "w"]).assign(g=["a", "b"] * 150)
    return data.assign(y=np.sin(6 * data.x) + data.z + np.cos(2 * np.pi * data.t) + rng.normal(0, 0.2, 300))


@pytest.fixture(scope="module")
def fit(data):
    return gss.ssanova("y ~ s(x) + z + I((z - 0.7)**2) + s(t, period=1) + g + offset(w / 10)", data)


NEW = pd.DataFrame({"x": [0.5, 1.02, -3, 0.5], "z": [0.5, 0.5, 0.5, 1.2], "t": 7.3, "w": 5, "g": "a"})


def test_clamping_predicts_at_the_edge_and_lets_cycles_and_offsets_go_on(fit, data):
    edge = NEW.assign(x=NEW.x.clip(data.x.min(), data.x.max()), z=NEW.z.clip(upper=data.z.max()))
    np.testing.assert_allclose(fit.interval(NEW, outside="clamp"), fit.interval(edge))
    np.testing.assert_allclose(
        fit.predict(NEW, outside="clamp", versus={"x": 9}), fit.predict(edge, versus={"x": data.x.max()})
    )


def test_rows_beyond_the_range_can_be_blanked_or_refused(fit, data):
    assert fit.predict(NEW, outside="nan").isna().tolist() == [False, True, True, True]
    assert fit.interval(NEW, outside="nan", terms="s(x)").se.isna().tolist() == [False, True, True, False]
    assert fit.predict(NEW, outside="nan")[0] == pytest.approx(fit.predict(NEW[:1])[0])
    np.testing.assert_allclose(fit.predict(data, outside="raise"), fit.fitted)
    with pytest.raises(gss.DataError, match=r"x was fitted from .* rows 1 \(1.02\) and 2 \(-3.0\)"):
        fit.predict(NEW, outside="raise")
    with pytest.raises(gss.GssError, match="Did you mean 'clamp'"):
        fit.interval(NEW, outside="clam")
    with pytest.raises(gss.FitError, match="derivative"):
        fit.predict(NEW, outside="clamp", derivative={"x": 1})


def test_the_command_line_takes_outside_for_a_model_without_rows(fit, tmp_path):
    fit.save(model := tmp_path / "model.gss", rows=False)
    NEW.to_csv(new := tmp_path / "new.csv", index=False)
    assert main(["predict", str(model), str(new), "--outside", "clamp", "-o", str(tmp_path / "out.csv")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["fit"], fit.predict(NEW, outside="clamp"))


def test_a_model_that_has_no_record_of_its_ranges_finds_them_in_its_rows(fit):
    old = gss.Fit(fit._model.observing(footprint=None))
    assert old.predict(NEW, outside="clamp").equals(fit.predict(NEW, outside="clamp"))
    with pytest.raises(gss.FitError, match="without its rows, which are needed for outside="):
        gss.Fit(old._model.without_rows()).predict(NEW, outside="nan")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x)", {}),
        ("y ~ s(x) + s(z)", {"vcov": "robust"}),
        ("I(y > 1) ~ s(x) + z", {"family": "binomial"}),
    ],
)
def test_a_domain_that_one_outlier_stretched_is_caught_after_loading(data, tmp_path, formula, options):
    stretched = data.assign(x=data.x.where(data.index > 0, 30))
    quietly(formula, stretched, **options).save(tmp_path / "model.gss", rows=False)
    loaded = gss.load(tmp_path / "model.gss")
    loaded.predict(stretched)
    for method in (loaded.predict, loaded.interval):
        with warns_of("wild_prediction", r"1 of 2 rows .* s\(x\),"):
            method({"x": [0.5, 12], "z": 0.5})


def test_the_gaps_of_a_lognormal_predictor_are_caught_and_the_remedy_works():
    rng = np.random.default_rng(1)
    x = rng.lognormal(0, 1.5, 20_500)
    table = pd.DataFrame({"x": x, "y": np.sin(2 * np.log(x)) + rng.normal(0, 0.3, len(x))})
    old, new = table[:500], table[500:].loc[lambda new: new.x.between(x[:500].min(), x[:500].max())]
    fit = quietly("y ~ s(x)", old)
    with warns_of("wild_prediction"):
        band = fit.interval(new)
    wild = band.se > 3 * fit.interval().se.max()
    with warns_of("wild_prediction", f"^{wild.sum():,} of"):
        fit.predict(new)
    mended = quietly("y ~ s(log(x))", old).predict(new)
    assert (mended - new.y)[wild].abs().mean() < 0.5 * (band["fit"] - new.y)[wild].abs().mean()


def test_a_corner_that_two_predictors_leave_empty_is_caught():
    rng = np.random.default_rng(2)
    a = rng.uniform(size=400)
    table = pd.DataFrame({"a": a, "b": a + rng.normal(0, 0.01, 400), "y": a + rng.normal(0, 0.1, 400)})
    with warns_of("wild_prediction"):
        quietly("y ~ a + b", table).predict({"a": 0.3, "b": 0.7})


def test_ordinary_rows_raise_nothing_and_few_of_them_need_a_standard_error(fit):
    new = pd.DataFrame(np.random.default_rng(3).uniform(size=(5000, 4)), columns=["x", "z", "t", "w"])
    assert fit.predict(new.assign(g="b")).notna().all()
    x = np.random.default_rng(4).normal(size=10_000)
    large = gss.ssanova("y ~ x", {"x": x[:5000], "y": x[5000:]})._model
    [remote] = large.observed.footprint.remote(gss.data.Rows.of({"x": x[5000:]}))
    assert len(remote) < 100
