"""`cross_validate`, against fits made by hand and scikit-learn's scores."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics

import gss_py as gss
from gss_py.inference.held_out import dealt

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")


def table(n=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.uniform(size=n), "g": rng.choice(list("abc"), n), "w": rng.uniform(1, 3, n)}
    )
    data = data.assign(year=2000 + np.arange(n) % 3, site=np.arange(n) // 6)
    eta = 2 * np.sin(6 * data.x) + (data.g == "b")
    return data.assign(
        y=eta + rng.normal(size=n) / data.w**0.5, event=rng.uniform(size=n) < stats.norm.cdf(eta)
    )


def by_hand(formula, data, **options):
    for year, held in data.groupby("year"):
        yield gss.ssanova(formula, data[data.year != year], **options), held


@pytest.mark.parametrize("options", [{}, {"method": "gcv", "vcov": "robust"}, {"bounds": (-1.5, None)}])
def test_a_fold_is_scored_by_a_fresh_fit_to_the_others(options):
    data, formula, expected = table(), "y ~ s(x) + g", []
    data.loc[0, "g"] = "rare"
    for fit, held in by_hand(formula, data, weights="w", **options):
        band = fit.interval(held, kind="observation", unseen="population")
        expected.append(
            {
                "rows": 80,
                "rmse": metrics.mean_squared_error(held.y, band.fit, sample_weight=held.w) ** 0.5,
                "mae": metrics.mean_absolute_error(held.y, band.fit, sample_weight=held.w),
                "log_loss": -stats.norm.logpdf(held.y, band.fit, fit.sigma / held.w**0.5).mean(),
                "coverage": held.y.between(band.lower, band.upper).mean(),
            }
        )
    expected = pd.DataFrame(expected, pd.Index([2000, 2001, 2002], name="fold"))
    fit = gss.ssanova(formula, data, weights="w", **options)
    pd.testing.assert_frame_equal(fit.cross_validate("year"), expected, rtol=1e-6)


@pytest.mark.parametrize("formula", ["event ~ s(x) + g", "event ~ g"])
def test_outcomes_get_log_loss_and_auc(formula, tmp_path):
    data = table()
    gss.ssanova(formula, data, family="binomial").save(tmp_path / "model.gss")
    scores = gss.load(tmp_path / "model.gss").cross_validate(data.year)
    expected = [
        [score(held.event, fit.predict(held)) for score in (metrics.log_loss, metrics.roc_auc_score)]
        for fit, held in by_hand(formula, data, family="binomial")
    ]
    assert list(scores.columns) == ["rows", "rmse", "mae", "log_loss", "auc"]
    assert_allclose(scores[["log_loss", "auc"]], expected, rtol=1e-6)


def test_a_known_covariance_is_cut_to_each_fold():
    data = table(90)
    known = gss.ssanova("y ~ s(x)", data, covariance=np.diag(1 / data.w)).cross_validate("year")
    weighted = gss.ssanova("y ~ s(x)", data, weights="w").cross_validate("year")
    assert_allclose(known, weighted, rtol=0.01)


def test_folds_depend_on_the_seed_and_not_on_the_order():
    data = table()
    fit, backwards = (gss.ssanova("y ~ s(x)", rows) for rows in (data, data[::-1]))
    scores = fit.cross_validate(4)
    assert scores.rows.tolist() == [60] * 4
    assert_allclose(backwards.cross_validate(4), scores, rtol=1e-7)
    assert not np.allclose(fit.cross_validate(4, seed=1), scores)


def test_dependent_rows_stay_together():
    data = table()
    clustered, serial = (gss.ssanova("y ~ s(x)", data, **o) for o in ({"clusters": "site"}, {"ar1": 0.2}))
    assert (pd.Series(dealt(clustered._model.rows, 5, 0)).groupby(data.site).nunique() == 1).all()
    assert_allclose(serial.cross_validate(3), serial.cross_validate(np.arange(240) // 80))


@pytest.mark.parametrize(
    ("options", "folds", "message"),
    [
        ({}, 1, "from 2 to 100"),
        ({}, "x", "factorize"),
        ({}, "yr", "Did you mean 'year'"),
        ({}, table().g == "a", "without fold False"),
        ({"clusters": "year"}, 5, "more than the 3"),
        ({"variance_by": "year"}, "year", "every row of a level"),
        ({"constraints": gss.Constraint({"x": 0.5, "g": "a"}, equal=0)}, 5, "constraints="),
    ],
)
def test_impossible_folds_are_refused(options, folds, message):
    with pytest.raises(gss.GssError, match=message):
        gss.ssanova("y ~ s(x) + g", table(), **options).cross_validate(folds)
