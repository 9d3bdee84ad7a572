"""A file's answers do not depend on the engine's solvers."""

import ast
import json
from pathlib import Path

import numpy as np
import pytest
from saved import record

import gss_py as gss
from gss_py.engine import kalman, solution
from gss_py.engine.constrained import ConstrainedSolution
from gss_py.engine.problem import Problem
from gss_py.storage import version1, version1_solver
from gss_py.storage.damage import Damaged

NEW = record.new_rows()
OLD = sorted(record.PRESENT.with_name("version-1").glob("*.gss"))


def refuse(*arguments, **options):
    raise RuntimeError("The engine was asked to solve.")


def break_the_solvers(monkeypatch):
    for cls in (solution.ByFeatures, solution.ByRows, kalman.Sweep):
        monkeypatch.setattr(cls, "__init__", refuse)
    for name in ("dpotrf", "dpotri"):
        monkeypatch.setattr(solution, name, refuse)
    monkeypatch.setattr(ConstrainedSolution, "_span", refuse)


@pytest.mark.parametrize("name", [*record.MODELS, *record.RESULTS])
@pytest.mark.filterwarnings("ignore:.* too sparse for")
def test_a_loaded_result_answers_to_the_last_bit_without_solving(name, monkeypatch, tmp_path):
    result, path = record.made(name), tmp_path / "result.gss"
    result.save(path)
    expected = record.answers(name, result, NEW)
    break_the_solvers(monkeypatch)
    loaded = gss.load(path, context=record.FUNCTIONS)
    np.testing.assert_equal(record.answers(name, loaded, NEW), expected)
    loaded.save(tmp_path / "again.gss")
    assert (tmp_path / "again.gss").read_bytes() == path.read_bytes()


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(a)", {"solver": "exact", "smoothing": 0}),
        ("y ~ s(a, m=1)", {"solver": "exact", "df": 8}),
        ("y ~ s(a, m=3)", {"solver": "exact", "df": 8}),
        ("y ~ s(a) + s(b)", {"df": 28}),
        ("y ~ s(a, b)", {"smoothing": 0}),
    ],
)
def test_terms_slopes_and_guarded_limits_need_no_solving(formula, options, rows, monkeypatch, tmp_path):
    def answers(fit):
        asked = {}, {"terms": fit.terms[0]}, {"kind": "observation"}, {"derivative": {"a": 1}}
        tables = [
            fit.interval(NEW, **how) for how in asked[: 3 if "m=1" in formula or "a, b" in formula else 4]
        ]
        return [table.to_numpy() for table in (*tables, fit.coefficients)]

    fit = gss.ssanova(formula, record.sample(), **options)
    assert bool(fit._model.guarded_sigma) == (options.get("df") == 28)
    fit.save(tmp_path / "fit.gss", rows=rows)
    expected = answers(fit)
    break_the_solvers(monkeypatch)
    gss.load(tmp_path / "fit.gss").save(tmp_path / "again.gss", rows=rows)
    np.testing.assert_equal(answers(gss.load(tmp_path / "again.gss")), expected)


@pytest.mark.parametrize("path", OLD, ids=lambda path: path.stem)
def test_version_1_is_read_without_the_engine(path, monkeypatch):
    expected = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    with monkeypatch.context() as patch:
        break_the_solvers(patch)
        loaded = gss.load(path, context=record.FUNCTIONS)
        if path.stem in record.MODELS and path.stem != "exact-curve":
            assert loaded.edf == pytest.approx(expected["edf"])
            # Only the second σ̂, which widens some limits, is searched for again.
            vars(loaded._model)["guarded_sigma"] = 0.0
            interval = loaded.interval(expected["new"])
            for name in ("fit", "se"):
                assert interval[name].tolist() == pytest.approx(expected[name], rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("path", OLD, ids=lambda path: path.stem)
def test_an_old_file_can_be_saved_again(path, tmp_path):
    old = gss.load(path, context=record.FUNCTIONS)
    old.save(tmp_path / "new.gss")
    new = gss.load(tmp_path / "new.gss", context=record.FUNCTIONS)
    np.testing.assert_equal(record.answers(path.stem, new, NEW), record.answers(path.stem, old, NEW))


@pytest.mark.parametrize("module", [version1, version1_solver])
def test_the_frozen_reader_imports_nothing_that_may_change(module):
    nodes = list(ast.walk(ast.parse(Path(module.__file__).read_text(encoding="utf-8"))))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    allowed = {"gss_py.storage", "gss_py.storage.damage", "gss_py.storage.versions"}
    assert {name for name in names if name.startswith("gss_py")} <= allowed


@pytest.mark.parametrize(
    ("rows", "features", "ratio", "by_rows"),
    [
        (60, 20, 1e2, False),
        (60, 20, 1e12, False),
        (20, 60, 1e20, False),
        (20, 500, 1e2, True),
        (20, 500, 1e16, False),
    ],
)
def test_the_frozen_solver_gives_the_penalised_fit(rows, features, ratio, by_rows):
    root = np.random.default_rng(0).normal(size=(rows, 2 + features + 1))
    root = Problem.from_rows(root, 2, [features], rows).root
    problem = version1_solver.Reduced(root, 2, [features], rows)
    theta = ratio / problem.traces
    assert problem.is_solved_by_rows(theta) == by_rows
    found = (version1_solver.by_rows if by_rows else version1_solver.by_features)(problem, theta)
    left, singular, right = np.linalg.svd(root[2:, 2:-1], full_matrices=False)
    shrinkage = singular**2 / (singular**2 + 1 / theta)
    expected = (root[2:, -1] @ left * shrinkage / singular) @ right
    assert found["coefficients"][2:] == pytest.approx(expected, abs=1e-6)
    assert found["subspace_edf"] == pytest.approx([shrinkage.sum()], abs=1e-6)


def test_a_small_old_file_cannot_ask_for_a_huge_factor():
    problem = version1_solver.Reduced(np.ones((2, 10**5 + 1)), 0, [10**5], 2)
    with pytest.raises(Damaged, match="impossibly large"):
        version1_solver.by_features(problem, np.ones(1))


@pytest.mark.parametrize("name", ["curve", "exact-curve", "pair", "factors"])
def test_version_1_keeps_its_uncentred_norms_and_its_textbook_tests(name):
    fit = gss.load(record.PRESENT.with_name("version-1") / f"{name}.gss")
    expected = [np.sqrt(np.mean(fit.predict(terms=term) ** 2)) for term in fit.terms]
    np.testing.assert_allclose(fit.components().norm, expected, rtol=1e-7)
    default, textbook, robust = (
        fit.anova(draws=199, **how) for how in ({}, {"robust": False}, {"robust": True})
    )
    assert default.equals(textbook) and not default.equals(robust)
