"""The file format: old files open, changes are deliberate, and bad files are refused."""

import importlib
import inspect
import io
import json
import pickle
import pkgutil
import zipfile
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
from saved import record

import gss_py as gss
from gss_py.likelihoods import KINDS
from gss_py.options import Options
from gss_py.spaces.basis import Basis
from gss_py.spaces.margin import Eigenbasis, Margin
from gss_py.storage import triangles, versions
from gss_py.storage.damage import Damaged
from gss_py.storage.kinds import Key, Kind
from gss_py.storage.schema import SCHEMA, kind_names

SAVED = sorted(Path(__file__).parents[1].glob("saved/version-*/*.gss"))
PAIR = record.PRESENT / "pair.gss"
OLD = record.PRESENT.with_name("version-1")
in_each_version = pytest.mark.parametrize("pair", [OLD / "pair.gss", PAIR], ids=["version-1", "present"])


def members(path=PAIR):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def document_of(path=PAIR):
    return json.loads(members(path)["model.json"])


def fields_of(document, name):
    kind, keys = ("class", "fields") if document["version"] == 1 else ("kind", "keys")
    return next(entry[keys] for entry in document["objects"] if entry[kind] == name)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.fixture
def altered(tmp_path):
    """Writes a recorded file again, with another document or other members."""

    def write(document=None, replaced=(), compression=zipfile.ZIP_STORED, source=PAIR):
        content = {
            **members(source),
            "model.json": json.dumps(document or document_of(source)),
            **dict(replaced),
        }
        with zipfile.ZipFile(tmp_path / "altered.gss", "w", compression) as archive:
            for name, data in content.items():
                if data is not None:
                    archive.writestr(name, data)
        return tmp_path / "altered.gss"

    return write


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_recorded_file_gives_the_answers_recorded_with_it(path):
    expected = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    answers = record.answers(path.stem, gss.load(path, context=record.FUNCTIONS), expected.pop("new"))
    for name, value in expected.items():
        assert answers[name] == pytest.approx(value, rel=1e-6, abs=1e-7), name


def test_the_schema_changes_only_so_that_old_files_open():
    recorded = json.loads((record.PRESENT / "keys.json").read_text(encoding="utf-8"))
    assert not record.breaking_changes(recorded, record.schema_keys()), "That needs a new version."
    assert recorded == record.schema_keys(), "Old files still open. Run tests/saved/record.py."


def test_no_attribute_is_left_out_of_the_schema_by_mistake():
    importlib.import_module("gss_py.loading")
    assert all(kind.cls for kind in SCHEMA.values())
    unsaved = {
        f"{name}.{field.name}"
        for cls, name in kind_names().items()
        if is_dataclass(cls)
        for field in fields(cls)
        if field.name not in [key.attribute or label for label, key in SCHEMA[name].keys.items()]
    }
    assert unsaved == {"model.budget", "observed.source"}, "Give it a key in gss_py/storage/schema.py."


def test_what_counts_as_a_breaking_change():
    old = {"a": {"x": "required", "y": "1"}, "b": {}}
    assert not record.breaking_changes(old, {"a": {"x": "0", "y": "1", "z": "None"}, "b": {}, "c": {}})
    assert record.breaking_changes(old, {"a": {"y": "2", "z": "required"}}) == [
        "a.x is gone",
        "a.y has another default",
        "a.z has no default",
        "b is gone",
    ]


def test_every_margin_and_basis_is_registered():
    names = [module.name for module in pkgutil.walk_packages(gss.__path__, "gss_py.")]
    concrete = {
        cls
        for name in names
        if name.startswith(("gss_py.spaces", "gss_py.columns", "gss_py.posterior", "gss_py.engine"))
        for _, cls in inspect.getmembers(importlib.import_module(name), inspect.isclass)
        if issubclass(cls, Margin | Eigenbasis | Basis) and not inspect.isabstract(cls)
    }
    assert len(concrete) > 10
    assert not concrete - set(kind_names()), "Add it to gss_py/storage/schema.py."


def test_every_kind_is_in_a_recorded_file():
    present = [document_of(path) for path in record.PRESENT.glob("*.gss")]
    seen = {entry["kind"] for document in present for entry in document["objects"]}
    assert seen == set(record.own_kinds()), "Add a model that uses it to tests/saved/record.py, and run that."


def test_a_file_holds_only_json_and_plain_arrays():
    for name, content in members().items():
        if name == "model.json":
            assert b"gss_py." not in content
        else:
            assert np.load(io.BytesIO(content), allow_pickle=False).dtype.kind in "fi"


@dataclass(frozen=True)
class LaterOptions(Options):
    novelty: int = 8


@in_each_version
def test_a_key_added_since_takes_the_schema_s_default(monkeypatch, pair):
    monkeypatch.setitem(SCHEMA, "options", Kind(LaterOptions, **SCHEMA["options"].keys, novelty=Key(int, 7)))
    assert gss.load(pair)._model.options.novelty == 7


def test_an_attribute_can_be_added_or_renamed_without_changing_the_file():
    @dataclass
    class Later:
        which: int
        penalised: bool
        novelty: int = 7

    kind = Kind(Later, margin=Key(int, attribute="which"), penalised=bool)
    stored = {"margin": 3, "penalised": True}
    assert kind.built("part", stored, SCHEMA) == Later(3, True)
    assert kind.values_of(Later(3, True, 8)) == stored


def test_a_new_family_needs_no_line_in_the_schema(monkeypatch, tmp_path):
    class Novel(KINDS["gamma"]):
        pass

    Novel.name = "novel"
    with monkeypatch.context() as patch:
        patch.setitem(KINDS, "novel", Novel)
        fit = gss.ssanova("exp(y) ~ s(a, k=6)", record.sample(), family=Novel.usual())
        fit.save(tmp_path / "novel.gss")
        assert gss.load(tmp_path / "novel.gss")._model.likelihood == fit._model.likelihood
    with pytest.raises(gss.GssError, match=r"family 'novel'.*Upgrade"):
        gss.load(tmp_path / "novel.gss")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("cut", "shape"), [(np.triu, (9, 9)), (np.triu, (9, 12)), (np.tril, (12, 9))])
def test_a_triangle_is_packed_and_keeps_its_order_in_memory(cut, shape, order):
    array = np.asarray(cut(np.random.default_rng(0).normal(size=shape)), order=order)
    values, layout = triangles.packed(array)
    assert values.shape == (np.count_nonzero(array),)
    again = triangles.unpacked(values, **layout)
    assert np.array_equal(again, array)
    assert again.strides == array.strides
    assert not triangles.packed(array + 1)[1]


@pytest.mark.parametrize("shape", [[10**6, 10**6], [10**9, 1], [-2, -3], [3, 4]])
def test_a_triangle_cannot_claim_more_memory_than_it_fills(shape):
    with pytest.raises(Damaged, match="does not fill"):
        triangles.unpacked(np.ones(3), "upper", shape, "C")


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document.update(version=versions.VERSION + 1),
        lambda document: document["objects"][0].update(kind="margin/torus"),
        lambda document: document.update(novelty=1),
        lambda document: fields_of(document, "link").update(name="softplus"),
        lambda document: fields_of(document, "options").update(novelty=1),
    ],
)
def test_a_newer_file_asks_for_an_upgrade(altered, change):
    change(document := document_of())
    with pytest.raises(gss.GssError, match=r"altered\.gss.*newer than gss_py.*Upgrade"):
        gss.load(altered(document))


def test_a_file_cut_anywhere_is_called_damaged(tmp_path):
    whole = PAIR.read_bytes()
    for size in (0, 4, 40, 1000, len(whole) // 2, len(whole) - 1):
        (tmp_path / "cut.gss").write_bytes(whole[:size])
        with pytest.raises(gss.GssError, match=r"cut\.gss is damaged: it is (cut short|empty)"):
            gss.load(tmp_path / "cut.gss")


def test_a_changed_byte_is_noticed_or_changes_nothing(tmp_path):
    path = record.PRESENT / "curve.gss"
    whole, expected, refused = path.read_bytes(), gss.load(path).fitted, 0
    # The end is the zip's directory, where no checksum helps.
    for position in [*range(0, len(whole), len(whole) // 60), *range(len(whole) - 200, len(whole))]:
        changed = bytearray(whole)
        changed[position] ^= 0x55
        (tmp_path / "changed.gss").write_bytes(changed)
        try:
            assert gss.load(tmp_path / "changed.gss").fitted.equals(expected)
        except gss.GssError:
            refused += 1
    assert refused > 60


def test_foreign_files_are_called_foreign(tmp_path, altered):
    np.savez(tmp_path / "arrays.npz", x=np.arange(3))
    (tmp_path / "table.csv").write_text("x,y\n1,2\n")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(gss.load(PAIR)))
    for path in [*tmp_path.iterdir(), altered({"format": "another program's"})]:
        with pytest.raises(gss.GssError, match=rf"{path.name}.*not a saved model"):
            gss.load(path)


def test_paths_that_are_no_file(tmp_path):
    for path, message in (
        (tmp_path, "folder"),
        (tmp_path / "absent.gss", "No such file"),
        (3, "give a path"),
    ):
        with pytest.raises(gss.GssError, match=message):
            gss.load(path)


def test_an_array_of_objects_is_not_unpickled(altered):
    with pytest.raises(gss.GssError, match="holds object values"):
        gss.load(altered(replaced={"arrays/0.npy": npy(np.array([{}], dtype=object))}))


@in_each_version
@pytest.mark.parametrize("text", ["y ~ s(__import__('os'))", "y ~ s(open('x'))", "y ~ s(a.real())"])
def test_the_formula_is_checked_like_any_other(altered, text, pair):
    document = document_of(pair)
    (document.get("formula") or document["formulas"][0])["text"] = text
    with pytest.raises(gss.FormulaError) as direct:
        gss.ssanova(text, record.sample())
    with pytest.raises(gss.FormulaError) as loaded:
        gss.load(altered(document, source=pair))
    assert str(direct.value) in str(loaded.value)


def test_a_file_packed_again_opens_unless_it_is_oversized(altered):
    assert gss.load(altered(compression=zipfile.ZIP_DEFLATED)).edf == gss.load(PAIR).edf
    with pytest.raises(gss.GssError, match="would unpack to"):
        gss.load(altered(None, {"arrays/0.npy": npy(np.zeros(3_000_000))}, zipfile.ZIP_DEFLATED))


def test_an_array_cannot_claim_more_memory_than_it_fills(altered):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(gss.GssError, match="does not hold an array of shape"):
        gss.load(altered(replaced={"arrays/0.npy": stream.getvalue()}))


BAD_VALUES = [
    ("model", "sigma", "large", "sigma of its model is of the wrong type"),
    ("model", "sigma", -1.0, "impossible"),
    ("model", "options", {"object": 10**6}, "do not fit together"),
    ("model", "notes", [{"python": "os.system"}], "unknown kind"),
    ("problem", "ranks", [1, 2], "do not match its terms"),
    ("problem", "ranks", [10**12], "do not match its terms"),
    ("problem", "n", 35, "35 labels"),
    ("component", "label", "s(q)", "not those of its formula"),
    ("component", "null", [5], "do not account"),
    ("design", "inputs", [[{"variable": "q"}]], "no variable q"),
    ("margin/polynomials", "m", 10**9, "order"),
]
BAD_ARRAYS = [
    ("problem", "root"),
    ("design", "centre"),
    ("rows", "response"),
    ("eigenbasis/splines", "coefficients"),
    ("eigenbasis/splines", "knots"),
]


def recorded(file):
    return (OLD if file.startswith("old ") else record.PRESENT) / f"{file.removeprefix('old ')}.gss"


@pytest.mark.parametrize(
    ("file", "name", "field", "value", "message"),
    [
        *((file, *case) for file in ("pair", "old pair") for case in BAD_VALUES),
        ("old pair", "model", "weighted", True, "lack some columns"),
        ("old pair", "model", "total_weight", 0, "impossible"),
        ("old exact-curve", "curve", "m", 10**9, "order"),
        ("pair", "observed", "weighted", True, "lack some columns"),
        ("pair", "search", "weight", 0, "impossible"),
        ("pair", "model", "guarded_sigma", -1.0, "impossible"),
        ("pair", "link", "power", 3.0, "impossible"),
        ("pair", "solution/by-features", "rss", -1.0, "impossible"),
        ("exact-curve", "curve", "m", 10**9, "do not match"),
        ("exact-curve", "curve", "states", None, "do not match"),
        ("wind", "vector-field", "sigma", -1.0, "impossible"),
    ],
)
def test_parts_that_do_not_fit_together(altered, file, name, field, value, message):
    document = document_of(recorded(file))
    fields_of(document, name)[field] = value
    with pytest.raises(gss.GssError, match=f"damaged.*{message}"):
        gss.load(altered(document, source=recorded(file)))


def test_a_required_key_that_is_absent(altered):
    del fields_of(document := document_of(), "solution/by-features")["factor"]
    with pytest.raises(gss.GssError, match=r"damaged.*has no factor"):
        gss.load(altered(document))


def test_an_old_file_cannot_ask_for_many_solutions(altered):
    document = document_of(OLD / "pair.gss")
    document["objects"].append(document["objects"][-1])
    with pytest.raises(gss.GssError, match=r"damaged.*more than one fit"):
        gss.load(altered(document, source=OLD / "pair.gss"))


def test_an_old_fit_under_separation_keeps_its_fit_and_deviance(altered):
    source = OLD / "binomial.gss"
    found = fields_of(document := document_of(source), "likelihood")
    found["cushion"] = 1 / 36
    fields_of(document, "model")["notes"] = ["Finer detail of s(a) was left out.", "Something else."]
    fit, plain = gss.load(altered(document, source=source)), gss.load(source)
    assert (fit._model.likelihood.floor, fit._model.search.safeguards) == (0.1 / 36, ("separation",))
    assert (plain._model.likelihood.floor, plain._model.search.safeguards) == (0, ())
    assert fit._model.deviance == pytest.approx(found["deviance"], rel=1e-14)
    assert fit.fitted.equals(plain.fitted)
    assert [note.code for note in fit.notes] == ["detail_left_out", "unknown"]


def test_every_note_that_version_1_could_hold_gets_its_code(altered):
    """The wordings are those of the release that wrote version 1, with … for names and numbers."""
    wordings = json.loads(Path(__file__).with_name("version1_notes.json").read_text(encoding="utf-8"))
    expected = [(code, text) for code, texts in wordings.items() for text in texts]
    document = document_of(source := OLD / "pair.gss")
    fields_of(document, "model")["notes"] = [text for _, text in expected]
    assert [(note.code, note) for note in gss.load(altered(document, source=source)).notes] == expected


@pytest.mark.parametrize(
    ("file", "name", "field"),
    [
        *((file, *case) for file in ("pair", "old pair") for case in BAD_ARRAYS),
        ("old pair", "model", "theta"),
        ("old shaped", "binding", "coefficients"),
        ("old shaped", "binding", "active"),
        ("old exact-curve", "curve", "means"),
        ("old wind", "vector-field", "theta"),
        *(
            ("pair", "solution/by-features", key)
            for key in ("theta", "factor", "coefficients", "scaled", "residual", "null_edf", "subspace_edf")
        ),
        ("wide", "solution/by-rows", "factor"),
        *(("shaped", "solution/constrained", key) for key in ("coefficients", "active", "held_span")),
        *(
            ("exact-curve", "curve", key)
            for key in ("means", "states", "high_derivatives", "precisions", "level_pulls")
        ),
        ("wind", "solution/by-features", "theta"),
    ],
)
def test_an_array_that_is_absent_misshapen_or_undefined(altered, file, name, field):
    source = recorded(file)
    member = f"arrays/{fields_of(document_of(source), name)[field]['array']}.npy"
    array = np.load(io.BytesIO(members(source)[member]))
    for content in (None, npy(np.concatenate([array, array]).T), npy(array * np.nan)):
        with pytest.raises(gss.GssError, match="is damaged"):
            gss.load(altered(replaced={member: content}, source=source))
