"""The bootstrap from residuals. At fixed smoothing its variance has a closed form."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from budgets import fit_within
from dense import Dense, Spline
from dense_sandwich import members, residual_maker, restored
from simulate import assert_close, curve, ignore_notes

import gss_py as gss
from gss_py.budget import Budget

pytestmark = ignore_notes
DATA = curve(80, 1).assign(c=np.arange(80) // 4, y=lambda d: d.truth + d.e * (0.05 + d.x1**2))
KIND = {"kind": "residual_bootstrap"}


@pytest.mark.parametrize("options", [{}, {"vcov": "robust"}, {"clusters": "c"}], ids=str)
def test_at_fixed_smoothing_the_variance_is_the_dense_one(options):
    fit = gss.ssanova("y ~ s(x1)", DATA, weights="w", smoothing=1e-4, average="domain", **options)
    dense = Dense({"s(x1)": [Spline(DATA, "x1")]}, DATA, "w").at(fit.subspaces().theta)
    smoother = (np.eye(80) - residual_maker(dense)) / np.sqrt(dense.model.w)[:, None]
    labels = DATA.c if "clusters" in options else DATA.index
    errors = restored(dense, labels, 0.5)
    parts = smoother * errors @ members(labels).T if options else smoother * errors.std()
    np.testing.assert_allclose(fit.interval(draws=1200, **KIND).se, np.linalg.norm(parts, axis=1), rtol=0.08)


def test_the_limits_follow_skewed_residuals():
    data = DATA.assign(y=np.exp(DATA.e), g=np.where(DATA.index < 2, "rare", "common"))
    row = gss.ssanova("y ~ g", data).interval(data[:1], draws=1000, **KIND).iloc[0]
    assert row.upper - row.fit > 1.5 * (row.fit - row.lower)


@pytest.mark.parametrize(("vcov", "theirs"), [("model", "nonrobust"), ("robust", "HC2")])
def test_many_rows_are_summed_up(vcov, theirs):
    data = curve(600, 2).assign(y=lambda d: d.x1 + d.e * d.x1**2)
    fit = fit_within(Budget(flipped_rows=50), "y ~ x1", data, vcov=vcov)
    expected = smf.ols("y ~ x1", data).fit(cov_type=theirs).get_prediction(data[:9]).se_mean
    np.testing.assert_allclose(fit.interval(data[:9], draws=1200, **KIND).se, expected, rtol=0.08)


@pytest.mark.parametrize("options", [{"vcov": "robust"}, {"clusters": "c"}], ids=str)
def test_a_level_without_residuals_is_not_taken_for_certain(options):
    data = DATA.assign(g=np.where(DATA.index == 0, "alone", "others"))
    fit = gss.ssanova("y ~ g", data, **options)
    assert fit.interval(data[:1], **KIND).se.item() == pytest.approx(fit.sigma, rel=0.12)


def test_neither_order_nor_units_nor_labels_matter():
    data = DATA.assign(c="id" + DATA.c.astype(str))
    other = data.assign(y=1e3 * data.y).sample(frac=1, random_state=0)
    for options in ({}, {"clusters": "c"}):
        first, second = (
            gss.ssanova("y ~ s(x1)", each, **options).interval(DATA, draws=40, **KIND)
            for each in (data, other)
        )
        assert_close(second / 1e3, first, 1e-4)


def test_a_sandwich_fit_is_never_simulated_with_even_errors():
    fit = gss.ssanova("y ~ s(x1)", DATA, vcov="robust")
    assert fit.interval(kind="bootstrap", draws=40).equals(fit.interval(draws=40, **KIND))


def test_refusals(tmp_path):
    for options, reason in [({"smoothing": 0}, "has none"), ({"bounds": (0, 0.5)}, "constraints")]:
        with pytest.raises(gss.FitError, match=reason):
            gss.ssanova("y ~ s(x1)", DATA, **options).interval(**KIND)
    gss.ssanova("y ~ s(x1) + z", DATA).save(tmp_path / "fit.gss", rows=False)
    with pytest.raises(gss.FitError, match="without its rows"):
        gss.load(tmp_path / "fit.gss").interval(DATA, **KIND)
