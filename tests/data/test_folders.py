"""A folder yields each of its rows once, or says why not."""

import pandas as pd
import pytest

import gss_py as gss


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "table").mkdir()
    return tmp_path / "table"


def put(path, *x):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame = pd.DataFrame({"x": x})
    frame.to_parquet(path) if ".parquet" in path.name else frame.to_csv(path, index=False)


def rows(folder):
    return gss.read_table(folder)["x"].tolist()


def test_compressed_parts_are_read(folder):
    for k, suffix in enumerate(["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "parquet.gzip", "snappy.parquet"]):
        put(folder / f"{k}.{suffix}", k)
    assert rows(folder) == list(range(6))


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("2.parquet", "", "being empty"),
        ("2.csv", "", "being empty"),
        ("2.jsonl", '{"x": 2}', "needs a name"),
        ("2.csv.bak", "x\n2\n", "needs a name"),
        ("_temporary/2.csv", "x\n2\n", "needs a name"),
    ],
)
def test_a_part_that_is_passed_over_is_named(folder, name, content, reason):
    put(folder / "1.csv", 1)
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(content)
    with pytest.warns(gss.GssWarning, match=f"{name[-5:]} in .* went unread.*{reason}"):
        assert rows(folder) == [1]


def test_one_table_in_two_formats_is_named(folder):
    put(folder / "a.csv", 1)
    put(folder / "a.csv.gz", 1)
    with pytest.warns(gss.GssWarning, match="a.csv and a.csv.gz in .* differ only in their format"):
        rows(folder)


def test_links_add_rows_only_from_elsewhere(folder):
    put(folder / "year=2021/a.csv", 1)
    put(folder.parent / "outside/b.csv", 2)
    for link, target in {"year=2022": "../outside", "year=2021/loop": "..", "up": ".."}.items():
        (folder / link).symlink_to(target)
    assert rows(folder) == [1, 2]
    (folder / "latest").symlink_to("year=2021")
    (folder / "year=2021/b.csv").hardlink_to(folder / "year=2021/a.csv")
    with pytest.warns(gss.GssWarning, match="latest.* read already"):
        assert gss.read_table(folder).to_dict("list") == {"x": [1, 2], "year": [2021, 2022]}
    (folder / "lost.csv").symlink_to("absent.csv")
    with pytest.raises(gss.DataError, match=r"lost\.csv is a link that leads to no file"):
        rows(folder)


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_with_a_log_is_refused(folder, log, kind):
    put(folder / "data/k=1/a.parquet", 1)
    put(folder / log, 0)
    for path in (folder.parent, folder, folder / "data/k=1"):
        with pytest.raises(gss.DataError, match=f"is an? {kind}"):
            rows(path)


@pytest.mark.parametrize("values", [["EMEA", "NA", "null"], ["EU", "NA"], ["1", "2", "None"]])
def test_only_the_default_partition_is_a_gap(folder, values):
    for value in [*values, "__HIVE_DEFAULT_PARTITION__"]:
        put(folder / f"g={value}/a.csv", 1)
    found = gss.read_table(folder)["g"]
    assert (found.dropna().tolist(), found.isna().sum()) == (values, 1)


def test_numbers_that_were_categories_stay_so_as_names_of_folders(folder):
    pd.DataFrame({"x": [1, 2], "g": pd.Categorical([10, 2])}).to_parquet(folder, partition_cols=["g"])
    assert gss.read_table(folder)["g"].cat.categories.tolist() == [2, 10]
