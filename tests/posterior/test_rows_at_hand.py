"""Values by row use the new rows' trials, and only the data that were fitted."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulate import curve

import gss_py as gss
from gss_py.data.files import blocks
from gss_py.data.large import sample


@pytest.fixture(scope="module")
def games():
    rng, data = np.random.default_rng(0), curve(150)
    played = rng.integers(5, 200, 150)
    return data[["x1"]].assign(played=played, won=rng.binomial(played, expit(data.truth)), twice=2)


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.parametrize("weights", [None, "twice"])
@pytest.mark.parametrize("source", ["frame", "file", "streamed", "dask"])
def test_observation_limits_read_the_trials_of_new_rows(games, weights, source, tmp_path, monkeypatch):
    fit = gss.ssanova("cbind(won, played - won) ~ s(x1)", games, family="binomial", weights=weights)
    given = games
    if source == "dask":
        given = pytest.importorskip("dask.dataframe").from_pandas(games, 3)
    elif source != "frame":
        monkeypatch.setattr(blocks, "LARGEST_WHOLE", 100 if source == "streamed" else 10**6)
        games.to_csv(given := tmp_path / "games.csv", index=False)
    found = fit.interval(given, kind="observation")
    np.testing.assert_allclose(
        found.compute() if source == "dask" else found, fit.interval(kind="observation")
    )


def test_rows_without_counts_have_one_trial_and_given_weights_win(games):
    fit = gss.ssanova("cbind(won, played - won) ~ s(x1)", games, family="binomial")
    new = pd.DataFrame({"x1": [None, 0.5, 0.5, 0.5], "won": [1, 0, None, 0], "played": [9, 50, None, 0]})
    expected = fit.interval(new[["x1"]], kind="observation", weights=[1, 50, 1, 1])
    pd.testing.assert_frame_equal(fit.interval(new, kind="observation"), expected)
    for single in (
        fit.interval(new[["x1"]], kind="observation"),
        fit.interval(new, kind="observation", weights=[1] * 4),
    ):
        assert single.loc[1, ["lower", "upper"]].tolist() == [0, 1]


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(y=d.y.mask(d.index == d.index[3], 0.0)),
        lambda d: d.assign(y=d.y.to_numpy()[::-1]),
        lambda d: d.assign(g=d.g.replace("a", "b")),
        lambda d: d[1:],
    ],
)
@pytest.mark.parametrize("sample_rows", [2100, 10_000])
def test_lazy_values_refuse_files_that_changed_since_the_fit(change, sample_rows, tmp_path, monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(sample, "SAMPLE_ROWS", sample_rows)
    data = curve(3000)
    parts = [data[start : start + 500] for start in range(0, 3000, 500)]
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{number}.parquet")
    frame = dd.read_parquet(tmp_path / "*.parquet")
    fit = gss.ssanova("y ~ s(x1) + g", frame)
    early = fit.residuals
    np.testing.assert_allclose(frame.assign(e=early).e.compute(), data.y - fit.predict(data), atol=1e-9)
    change(parts[4]).to_parquet(tmp_path / "4.parquet")
    for values in (early, fit.fitted, fit.leverage, fit.residuals_of("pearson")):
        with pytest.raises(gss.DataError, match="changed since the fit"):
            values.compute()
