"""A table with awkward columns gives one fit, whichever way it is stored and read."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gss_py as gss
from gss_py.data.files import blocks

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

N = 180
FORMULA = "ill ~ s(month) + wait + C(code) + C(account) + children + region + x"
CODES = [["1.1", "1.10", "2.5"], ["007", "07", "7"], ["1.10", "1.20", "2.00"], ["1E2", "10E1", "3"]]
MONTHS = ["%Y-%m", "%b %Y", "%m/%Y", "%YM%m"]


def awkward(seed):
    rng = np.random.default_rng(seed)
    months, hours = rng.integers(0, 30, N), rng.integers(0, 60, N)
    table = pd.DataFrame(
        {
            "x": rng.normal(size=N).round(6),
            "month": pd.date_range("2019-01", periods=30, freq="MS")[months].strftime(MONTHS[seed]),
            "wait": pd.to_timedelta(hours, unit="h"),
            # Sorted, so that a part of the table lacks some of them.
            "code": np.sort(rng.choice(CODES[seed], N)),
            "account": pd.array(2**60 + rng.integers(0, 3, N), dtype="Int64"),
            "children": rng.choice(["0", "1", "2", "3+"], N),
            "region": rng.choice(["APAC", "EMEA", "None"], N),
            "ill": np.where(rng.logistic(size=N) < np.sin(months / 5) + hours / 60 - 0.5, "yes", "no"),
        }
    )
    table.loc[0, "ill"] = "yes"
    for name in ("x", "account", "code", "month", "wait"):
        table.loc[rng.integers(1, N, 2), name] = None
    return table


def sources(table, folder, patch):
    table.to_csv(folder / "t.csv", index=False)
    table.to_csv(folder / "t.tsv.bz2", sep="\t", index=False, na_rep="NA")
    # A workbook holds 15 digits of a number, so long identifiers are text there.
    with pd.ExcelWriter(folder / "t.xlsx", engine="openpyxl") as writer:
        table.astype({"account": "string"}).to_excel(writer, index=False)
        for cell in writer.book.active["C"]:
            cell.number_format = "[h]:mm:ss"
    table.set_index(["x", "region"]).to_parquet(folder / "indexed.parquet")
    polars = pl.from_pandas(table).with_columns(pl.col("ill", "region").cast(pl.Categorical))
    polars.write_parquet(folder / "polars.parquet", row_group_size=50)
    table.to_parquet(folder / "hive", partition_cols=["code", "region"])
    (folder / "mixed").mkdir()
    table[:60].to_csv(folder / "mixed/1.csv.gz", index=False)
    table[60:].to_parquet(folder / "mixed/2.parquet")

    yield "polars", polars
    yield from ((path.name, path) for path in sorted(folder.iterdir()))
    yield "Dask", dd.from_pandas(table, 3)
    yield "Dask on an index", dd.from_pandas(table.dropna(subset="x").set_index("x"), 2)
    stored = {"path": folder / "polars.parquet", "split_row_groups": True}
    yield "Dask on Parquet", dd.read_parquet(**stored, dtype_backend="pyarrow")
    for name, value in {"LARGEST_WHOLE": 0, "BLOCK_CHARACTERS": 3000, "BLOCK_CELLS": 500}.items():
        patch.setattr(blocks, name, value)
    yield from ((f"{name} in blocks", folder / name) for name in ("t.csv", "polars.parquet", "hive"))


@pytest.mark.parametrize("seed", range(len(CODES)))
def test_every_source_gives_the_same_fit(seed, tmp_path, monkeypatch):
    table = awkward(seed)
    options = {"family": "binomial", "smoothing": 1e-4}
    reference = gss.ssanova(FORMULA, table, **options)
    schema, expected = reference._model.design.schema, reference.predict(table)
    assert schema.outcomes == ("no", "yes")
    assert set(schema.columns["code"].levels) == set(CODES[seed])
    assert schema.columns["account"].levels == (2**60, 2**60 + 1, 2**60 + 2)
    assert [schema.columns[name].kind for name in ("month", "wait", "children")] == [
        "date",
        "duration",
        "factor",
    ]

    with dask.config.set(scheduler="synchronous"):
        for name, data in sources(table, tmp_path, monkeypatch):
            fit = gss.ssanova(FORMULA, data, **options)
            assert (fit._model.design.schema, fit.nobs) == (schema, reference.nobs), name
            np.testing.assert_allclose(fit.predict(table), expected, atol=1e-6, err_msg=name)
            if "Dask" not in name:
                found = np.sort(reference.predict(data))
                np.testing.assert_allclose(found, np.sort(expected), atol=1e-9, err_msg=name)


def test_dask_on_parquet_neither_reorders_levels_nor_rounds_identifiers(tmp_path):
    table = awkward(0).assign(k=lambda t: pd.Categorical(np.resize([5, 1, 3], N)))
    pl.from_pandas(table[["ill", "x", "account"]]).cast({"ill": pl.Categorical}).write_parquet(tmp_path / "a")
    table.astype({"ill": pd.CategoricalDtype(["yes", "no"])}).to_parquet(tmp_path / "b")
    met, declared = (dd.read_parquet(tmp_path / name, parquet_file_extension=None) for name in "ab")
    assert gss.ssanova("ill ~ x", met, family="binomial").outcomes == ("no", "yes")
    fit = gss.ssanova("ill ~ k", declared, family="binomial")
    assert (fit.outcomes, fit._model.design.schema.columns["k"].levels) == (("yes", "no"), (1, 3, 5))
    with pytest.raises(gss.DataError, match=r"'account' .* rounded its long integers.*dtype_backend"):
        gss.ssanova("x ~ C(account)", met)
