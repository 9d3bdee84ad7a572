"""Fits to Dask frames and large files agree with the fit in memory, however the rows are divided."""

import pickle
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import gss_py as gss
from gss_py.cli import main
from gss_py.data.files import blocks
from gss_py.data.large import open_blocks, sample, streamed_training
from gss_py.data.training import Recipe, training_rows
from gss_py.formula import parse

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

N, SAMPLE = 6000, 2100
FORMULA = "y ~ s(x) + g + scale(z) + poly(u, 2) + offset(0.1 * z)"


@pytest.fixture(scope="module", autouse=True)
def _small_limits():
    limits = {"LARGEST_WHOLE": 50_000, "BLOCK_CHARACTERS": 200_000, "BLOCK_CELLS": 12_000}
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(sample, "SAMPLE_ROWS", SAMPLE)
        for name, value in limits.items():
            patch.setattr(blocks, name, value)
        yield


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x, z, u, w = rng.uniform(size=N), rng.normal(5, 2, N), rng.exponential(size=N), rng.uniform(0.5, 2, N)
    g = np.where(np.arange(N) < 4, "rare", rng.choice(["a", "b"], N))
    y = np.sin(7 * x) + (g == "b") + 0.3 * z + 0.2 * u + rng.normal(size=N) / np.sqrt(w)
    frame = pd.DataFrame({"y": y, "x": x, "z": z, "u": u, "g": g, "w": w})
    frame.loc[100:149, "x"], frame.loc[140:159, "w"] = np.nan, 0.0
    return frame


@pytest.fixture(scope="module")
def whole(data):
    return gss.ssanova(FORMULA, data, weights="w")


@pytest.fixture(scope="module")
def spread(data):
    return gss.ssanova(FORMULA, dd.from_pandas(data, 3), weights="w")


def of_parts(*parts):
    """Unlike `from_pandas`, this lets partitions be empty, or differ in their types."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[0].iloc[:0], verify_meta=False)


def cut(frame, *ends):
    return of_parts(*(frame.iloc[a:b] for a, b in zip((0, *ends), (*ends, None), strict=True)))


def surveyed(formula, frame, **options):
    return streamed_training(open_blocks(frame), Recipe(parse(formula), **options))


def assert_agrees(fit, reference, data):
    expected = reference.interval(data[:1000]).dropna()
    assert ((fit.predict(data[:1000]) - expected["fit"]).abs() / expected["se"]).max() < 0.1
    assert (fit.nobs, fit.ndropped) == (reference.nobs, reference.ndropped)
    assert (fit.sigma, fit.edf) == (pytest.approx(reference.sigma, 1e-4), pytest.approx(reference.edf, 0.01))
    found, due = fit.coefficients, reference.coefficients
    assert ((found["estimate"] - due["estimate"]).abs() < 0.05 * due["se"]).all()
    np.testing.assert_allclose(found["se"], due["se"], rtol=2e-3)


def test_a_dask_fit_agrees_with_the_fit_in_memory(data, whole, spread):
    assert spread._model.is_sampled
    assert_agrees(spread, whole, data)
    assert spread._model.observed.dropped == whole._model.observed.dropped


@pytest.mark.parametrize("by", ["x", "g"])
def test_neither_order_nor_partitions_change_the_fit(data, spread, by):
    fit = gss.ssanova(FORMULA, cut(data.sort_values(by), 0, 1, 2500, 2500, N - 50), weights="w")
    np.testing.assert_allclose(fit.predict(data), spread.predict(data), atol=1e-7)


@pytest.mark.parametrize("kind", ["csv", "parquet", "folder"])
def test_a_streamed_fit_is_the_same_fit(data, spread, tmp_path, kind):
    path = tmp_path / f"data.{kind}"
    if kind == "folder":
        data.to_parquet(path, partition_cols=["g"])
    elif kind == "parquet":
        data.to_parquet(path)
    else:
        data.to_csv(path, index=False, sep=";", decimal=",", na_rep="NA")
    fit = gss.ssanova(FORMULA.replace("g +", "G +"), path, weights="w")
    assert fit._model.is_sampled
    expected, found = spread.predict(data), fit.predict(path)
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-7)
    assert fit.fitted.index.is_unique and len(fit.fitted) == fit.nobs
    np.testing.assert_allclose(fit.fitted, found[fit.fitted.index])


def test_a_small_folder_is_fitted_in_memory(data, tmp_path):
    for number in range(2):
        data[200 + 50 * number :][:50].to_csv(tmp_path / f"{number}.csv", index=False)
    fit, reference = (gss.ssanova("y ~ s(x)", rows, method="loocv") for rows in (tmp_path, data[200:300]))
    np.testing.assert_array_equal(fit.fitted, reference.fitted)
    assert fit.fitted.index[-1] == ("1.csv", 49)
    with pytest.raises(gss.DataError, match=r"no column 'v'.* The columns are 'y', 'x', 'z'"):
        gss.ssanova("y ~ s(v)", tmp_path)


def test_a_dask_frame_within_the_sample_is_fitted_exactly(data):
    fit, reference = (gss.ssanova("y ~ s(x)", rows) for rows in (cut(data[:500], 100, 150), data[:500]))
    pd.testing.assert_series_equal(fit.fitted.compute(), reference.fitted)


@pytest.mark.parametrize(
    ("formula", "family"),
    [("outcome", "binomial"), ("cbind(count, trials - count)", "binomial"), ("count", "poisson")],
)
def test_families_agree(data, formula, family):
    rng, chance = np.random.default_rng(0), 1 / (1 + np.exp(-np.sin(7 * data["x"].fillna(0))))
    trials = rng.integers(0, 40, N) if family == "binomial" else np.full(N, 10**6)
    frame = data.assign(
        outcome=np.where(rng.random(N) < chance, "yes", "no"),
        trials=trials,
        count=rng.binomial(trials, chance) if family == "binomial" else rng.poisson(3 * chance),
    )
    parts = cut(frame.sort_values("outcome"), 1000)
    fit, reference = (gss.ssanova(f"{formula} ~ s(x)", rows, family=family) for rows in (parts, frame))
    assert_agrees(fit, reference, frame)
    assert (fit.outcomes, fit.deviance) == (reference.outcomes, pytest.approx(reference.deviance, 1e-4))


def test_tests_comparison_and_selection_agree(data, whole, spread):
    found, due = (fit.test("s(x)", draws=99)["statistic"] for fit in (spread, whole))
    np.testing.assert_allclose(found, due, rtol=0.01)
    formula, frame = "y ~ s(x) + z + u + I(u**2) + g + s(w)", dd.from_pandas(data, 2)
    chosen, reference = (gss.select(formula, rows, weights="w") for rows in (frame, data))
    assert chosen.terms == reference.terms and "s(w)" not in chosen.terms
    found, due = gss.compare(spread, chosen.fit, whole), gss.compare(whole, reference.fit, whole)
    np.testing.assert_allclose(found[["aic", "gcv", "gml"]], due[["aic", "gcv", "gml"]], rtol=2e-5)
    with pytest.raises(gss.FitError, match="differ in their response or weights"):
        gss.compare(spread, gss.ssanova("z ~ x", frame, weights="w"))


def test_results_by_row_are_lazy_and_right(data, whole, spread):
    calls = []
    frame = dd.from_map(lambda k: calls.append(k) or data[k::2], range(2), meta=data[:0])
    lazy = spread.predict(frame, terms="s(x)"), spread.interval(frame, kind="observation")
    assert (type(lazy[0]), type(lazy[1]), type(spread.leverage), calls) == (
        dd.Series,
        dd.DataFrame,
        dd.Series,
        [],
    )
    pd.testing.assert_series_equal(lazy[0].compute().sort_index(), spread.predict(data, terms="s(x)"))
    with pytest.raises(gss.DataError, match=r"In partition 0: Column 'w' is zero in rows 150 "):
        lazy[1].partitions[0].compute()
    weighted = data[data["w"] > 0]
    found = spread.interval(dd.from_pandas(weighted, 2), kind="observation").compute()
    pd.testing.assert_frame_equal(found, spread.interval(weighted, kind="observation"))
    for name in ("fitted", "residuals", "leverage"):
        pd.testing.assert_series_equal(getattr(spread, name).compute(), getattr(whole, name), atol=5e-3)
    pd.testing.assert_frame_equal(spread.interval().compute(), whole.interval(), atol=5e-3)
    assigned = frame.assign(fit=spread.predict(frame)).compute()
    np.testing.assert_allclose(assigned["fit"], spread.predict(assigned))


def test_mistakes_in_a_lazy_prediction_are_raised_at_once(data, spread):
    frame = dd.from_pandas(data, 2)
    with pytest.raises(gss.DataError, match="no column 'x'"):
        spread.predict(frame.drop(columns="x"))
    with pytest.raises(gss.DataError, match="versus names 'v'"):
        spread.predict(frame, versus={"v": 1})
    with pytest.raises(gss.FitError, match="needs all its rows at once"):
        spread.interval(frame, kind="simultaneous")


def test_one_warning_counts_the_extrapolated_rows_of_a_file(data, spread, tmp_path):
    data.assign(x=np.where(data.index % 1000, 0.5, 2.0)).to_csv(tmp_path / "new.csv")
    with pytest.warns(gss.GssWarning, match="^6 of 6,000 rows lie outside") as raised:
        spread.predict(tmp_path / "new.csv")
    assert len(raised) == 1


def test_a_saved_fit_keeps_the_sample_alone(data, spread, tmp_path):
    spread.save(tmp_path / "fit.gss")
    for copy in (gss.load(tmp_path / "fit.gss"), pickle.loads(pickle.dumps(spread))):
        assert len(copy._model.rows) < 1.3 * SAMPLE
        pd.testing.assert_frame_equal(copy.interval(data), spread.interval(data))
        assert gss.compare(copy, spread)["delta_aic"].max() < 1e-6
        with pytest.raises(gss.FitError, match=r"only a sample of .* Pass the data to predict"):
            _ = copy.residuals


def test_the_report_says_that_it_draws_on_a_sample(data):
    fit = gss.ssanova("y ~ s(x)", dd.from_pandas(data, 2))
    assert "Rows: 5,950 used" in str(fit.summary())
    assert f"sample of {len(fit._model.rows):,}" in fit.report()


@pytest.mark.parametrize(
    "option",
    [
        {"solver": "exact"},
        {"method": "loocv"},
        {"method": "kfold"},
        {"smoothing": 0},
        {"ar1": 0.5},
        {"variance_by": "g"},
        {"covariance": np.eye(2)},
        {"weights": np.ones(N)},
    ],
    ids=lambda option: next(iter(option)),
)
def test_what_needs_all_rows_is_refused_before_any_is_read(data, option):
    frame = dd.from_map(lambda k: pytest.fail("It was read."), [0], meta=data[:0])
    with pytest.raises(gss.FitError, match=rf"^{next(iter(option))}=.* needs all the rows in memory"):
        gss.ssanova("y ~ s(x)", frame, **option)


ORDER = ["low", "mid", "high"]
STORED = {
    "integers and floats": ([1, 2], [0.5, 3.0], [1, 2, 0.5, 3]),
    "a partition of gaps": ([None, None], ["b", "a"], [None, None, "b", "a"]),
    "numerals before words": (["1", "2", "2", "a"], list("bcdef"), list("122abcdef")),
    "codes as numbers and as text": ([7, 8], list("7abcd"), list("787abcd")),
    "categories that differ": (pd.Categorical(["c", "b"]), pd.Categorical(["a", "b"]), list("cbab")),
    "an order": (
        pd.Categorical(["high"], ORDER, True),
        pd.Categorical(["low"], ["low", "high"], True),
        pd.Categorical(["high", "low"], ORDER, True),
    ),
    "dates and text": (pd.to_datetime(["2021-01-02"]), ["2021-03-04"], ["2021-01-02", "2021-03-04"]),
    "booleans with gaps": ([True, True], pd.array([False, None]), [True, True, False, None]),
}


@pytest.mark.parametrize("name", STORED)
def test_partitions_may_store_a_column_differently(name):
    *parts, joined = (
        pd.DataFrame({"x": x, "y": 1.0}).iloc[np.tile(range(len(x)), 400)] for x in STORED[name]
    )
    found, due = surveyed("y ~ x", of_parts(*parts)), training_rows(parse("y ~ x"), joined)
    assert (found.schema, found.dropped) == (due.schema, due.dropped)
    values = found.stream.total(lambda rows: rows.values["x"], np.append)
    np.testing.assert_array_equal(np.sort(values), np.sort(due.rows.values["x"]))


@pytest.mark.parametrize("copies", ["within", "across"])
def test_identical_rows_are_sampled_in_proportion(copies):
    rng = np.random.default_rng(0)
    part = pd.DataFrame({"x": rng.uniform(size=1000), "y": rng.normal(size=1000)})
    if copies == "within":
        part[:900] = 0.0
    x = surveyed("y ~ s(x)", of_parts(*[part] * 20)).rows.values["x"]
    assert len(x) < 1.15 * SAMPLE
    if copies == "within":
        assert 0.87 < np.mean(x == 0) < 0.93
    else:
        # Were copies sampled together, a row would come 20 times. By chance it comes about twice.
        assert np.quantile(np.unique(x, return_counts=True)[1], 0.99) < 10


def test_the_sample_holds_whatever_is_rare():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({name: rng.uniform(1, 2, 30_000) for name in "xvy"}).assign(a="p", b="r", k=0)
    frame.loc[:9999, "a"], frame.loc[9999:19999, "b"] = "q", "s"
    frame.loc[[5, 25_000], "x"], frame.loc[7, "k"], frame.loc[8, "k"] = [40.0, 100.0], 1, 2
    frame.loc[20_000:20_099, "x"] = 99.0
    rows = surveyed("y ~ s(x) + s(I(x / v)) + a:b + k", cut(frame, 9, 15_000)).rows
    assert {5, 7, 8, 9999, 25_000} <= set(rows.index) and len(rows) < 1.3 * SAMPLE
    for values, every in zip(rows.values.values(), (frame["x"], frame["x"] / frame["v"]), strict=False):
        assert (values.min(), values.max()) == (every.min(), every.max())
    assert (rows.response.min(), rows.response.max()) == (frame["y"].min(), frame["y"].max())


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (np.inf, {}, r"In partition 1: Column 'x' is infinite in row 5000"),
        ("n.d.", {}, r"In partition 1: .* mostly numbers, but not in row 5000 \('n.d.'\)"),
        (None, {"missing": "raise"}, r"In partition 1: Column 'x' is missing in row 5000"),
    ],
)
def test_errors_name_the_partition_and_the_row(data, value, options, message):
    first, second = data[200:3000], data[3000:].astype({"x": object})
    second.loc[5000, "x"] = value
    with pytest.raises(gss.DataError, match=message):
        gss.ssanova("y ~ s(x)", of_parts(first, second), **options)


def test_faults_that_no_single_partition_shows(data):
    with pytest.raises(gss.DataError, match=r"mostly numbers, but not in row 7 of partition 1 \('n.d.'\)"):
        gss.ssanova("y ~ s(x)", of_parts(data, data[7:8].assign(x="n.d.")))
    with pytest.raises(gss.DataError, match="No rows are left to fit: of 50, 'x' is missing in 50"):
        gss.ssanova("y ~ s(x)", cut(data[100:150], 20))
    with pytest.raises(gss.DataError, match="depends on the other rows"):
        gss.ssanova("y ~ f(x)", cut(data[:3], 1, 2), context={"f": lambda x: x - x.mean()})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[1:], "5,950 usable rows in the Dask frame, and now 5,949"),
        (lambda frame: frame.assign(y=frame["y"] + 1e-3), "values of the response .* have changed"),
        (lambda frame: frame.assign(g="new"), "partition 0: .* not so when the rows were first read"),
    ],
)
def test_data_that_change_between_passes_are_noticed(data, change, message):
    reads = []
    frame = dd.from_map(lambda k: change(data) if reads else reads.append(k) or data, [0], meta=data[:0])
    with pytest.raises(gss.DataError, match=message):
        gss.ssanova("y ~ s(x) + g", frame)


def test_a_file_that_changes_is_noticed(data, tmp_path):
    data.to_csv(tmp_path / "data.csv")
    fit = gss.ssanova("y ~ x", tmp_path / "data.csv")
    data[1:].to_csv(tmp_path / "data.csv")
    with pytest.raises(gss.DataError, match=r"data\.csv has changed"):
        _ = fit.fitted


def test_the_command_line_streams(data, spread, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.assign(code="007").to_csv("data.csv", index=False)
    assert main(["fit", "data.csv", FORMULA, "--weights", "w", "--save", "fit.gss"]) == 0
    assert main(["predict", "fit.gss", "data.csv", "-o", "out.csv"]) == 0
    found = pd.read_csv("out.csv", dtype={"code": str})
    assert list(found) == [*data, "code", "fit"] and set(found["code"]) == {"007"}
    np.testing.assert_allclose(found["fit"], spread.predict(data), atol=1e-7)
    data.assign(y=data["y"].mask(data.index == 5000, np.inf)).to_csv("data.csv", index=False)
    assert main(["fit", "data.csv", "y ~ x"]) == 2
    assert "In data.csv: Column 'y' is infinite in row 5002" in capsys.readouterr().err
    assert main(["predict", "fit.gss", ".", "-o", "out.csv"]) == 2
    assert "would become part of the folder" in capsys.readouterr().err


def test_files_are_streamed_without_dask(data, tmp_path, monkeypatch):
    for name in [name for name in sys.modules if name.partition(".")[0] in ("dask", "distributed")]:
        monkeypatch.setitem(sys.modules, name, None)
    data.to_csv(tmp_path / "data.csv")
    fit = gss.ssanova("y ~ z", tmp_path / "data.csv")
    np.testing.assert_allclose(fit.coefficients["estimate"], np.polyfit(data["z"], data["y"], 1)[::-1])


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_fit_on_a_cluster_survives_the_loss_of_a_worker(data, spread):
    distributed = pytest.importorskip("distributed")

    class Stopper(distributed.SchedulerPlugin):
        """Closes the worker that holds the second result of the first pass, without saving its results."""

        done, lost = 0, None

        def transition(self, key, start, finish, *_, worker=None, **__):
            self.done += finish == "memory" and key[0].startswith("pass")
            if self.done == 2 and self.lost is None:
                self.lost = worker
                stop = partial(cluster.scheduler.remove_worker, worker, stimulus_id="stopped", close=True)
                cluster.scheduler.loop.add_callback(stop)

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "silence_logs": 50}
    small = {"n_workers": 2, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(threads_per_worker=1, processes=False, **local, **small) as cluster,
        distributed.Client(cluster) as client,
    ):
        stopper = Stopper()
        cluster.scheduler.add_plugin(stopper)
        fit = gss.ssanova(FORMULA, dd.from_pandas(data, 8), weights="w")
        assert stopper.lost is not None and len(client.nthreads()) == 1
        np.testing.assert_allclose(
            fit.predict(dd.from_pandas(data, 2)).compute(), spread.predict(data), atol=1e-7
        )
