"""What importing the package loads and offers, and the script that sets it up."""

import ast
import os
import re
import runpy
import subprocess
import sys
import tomllib
from collections import Counter
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest

import gss_py as gss
import gss_py.sklearn
from gss_py.cli import main
from gss_py.likelihoods import family_names

ROOT = Path(__file__).parents[2]

# These are kept for good, so a change here is a decision.
PUBLIC = {
    "gss_py": "Constraint DataError Density Fit FitError FormulaError Functional GssError GssWarning "
    "InverseFit NonlinearFit SamplingPlan Selection SmoothestCurve Spectrum VectorField __version__ compare "
    "density design histospline inverse load nonlinear read_table select smoothest spectrum ssanova "
    "vector_field",
    "gss_py.sklearn": "SSANOVAClassifier SSANOVARegressor",
}


def test_the_public_names():
    for module in (gss, gss_py.sklearn):
        assert sorted(module.__all__) == PUBLIC[module.__name__].split()
        assert all(hasattr(module, name) for name in module.__all__)


def nodes(*skipped):
    """Every node of the package's syntax with its file, but for those in these folders."""
    for file in sorted((ROOT / "gss_py").rglob("*.py")):
        path = file.relative_to(ROOT / "gss_py")
        if path.parts[0] not in skipped:
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                yield path.as_posix(), node


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes() if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_fitting_reads_the_triangular_factor():
    reads = [
        f"{path}:{node.lineno}"
        for path, node in nodes("engine", "fitting", "storage")
        if isinstance(node, ast.Attribute)
        and node.attr in ("root", "factor", "features")
        # This one is the root of the errors' covariance.
        and (path, ast.unparse(node)) != ("likelihoods/covariance.py", "self.root")
    ]
    assert reads == []


def asks_for_a_family(node):
    """Whether it compares, matches or looks up a family's name, or compares anything with such a name."""
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
    elif isinstance(node, ast.Match):
        sides = [node.subject]
    elif isinstance(node, ast.Subscript):
        sides = [node.slice]
    elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("get", "startswith", "endswith"):
        sides = [node.func.value, *node.args[:1]]
    else:
        return False
    items = [item for side in sides for item in getattr(side, "elts", [side])]
    # A kind of residual shares its name with a family.
    if any(re.search(r"(^|_)kind\b", ast.unparse(item)) for item in items):
        items = [item for item in items if getattr(item, "value", None) != "quantile"]
    return any(
        re.search(r"(family|likelihood)\.name$", ast.unparse(item))
        or getattr(item, "value", None) in family_names()
        for item in items
    )


def test_only_the_likelihoods_know_a_family_by_name():
    for source in ("model.likelihood.name == other", "name in ('gamma', 'poisson')", "WORDS[family.name]"):
        assert asks_for_a_family(ast.parse(source, mode="eval").body)
    asked = [
        f"{path}:{node.lineno}" for path, node in nodes("likelihoods", "storage") if asks_for_a_family(node)
    ]
    assert asked == []


def test_the_reference_lists_every_public_member_and_argument():
    written = runpy.run_path(str(ROOT / "docs" / "write_api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == written, "Run python docs/write_api.py."
    assert not re.search(r"`: *$", written, re.MULTILINE), "A member has no docstring."


@pytest.mark.slow
def test_importing_and_fitting_load_no_heavy_library():
    script = """
import sys, gss_py, gss_py.cli
gss_py.ssanova("y ~ s(x)", {"x": range(8), "y": [1, 3, 2, 5, 4, 4, 7, 6]}).predict()
print(*sys.modules)
"""
    child = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True, cwd=ROOT, text=True
    )
    after_fit = set(child.stdout.split())
    assert not after_fit & {"matplotlib", "statsmodels", "sklearn", "dask", "polars", "jinja2", "openpyxl"}


def test_the_names_are_there_before_they_are_imported():
    script = """
import pickle, sys, gss_py
assert set(gss_py.__all__) <= set(dir(gss_py)) and not hasattr(gss_py, "absent")
from gss_py.loading import load
from gss_py.storage.schema import kind_names
known = set(kind_names())
from gss_py import *
assert known == set(kind_names())
assert all(pickle.loads(pickle.dumps(item)) is item for item in (design, ssanova, Fit, load))
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_the_command_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert EntryPoint("gss-py", project["scripts"]["gss-py"], "console_scripts").load() is main


def test_run_counts_the_tests_skipped_for_want_of_chromium(tmp_path):
    (tmp_path / "test_some.py").write_text(
        "import pytest\n"
        "def test_page(): pytest.skip('Chromium is not installed')\n"
        "def test_other(): pytest.skip('another reason')\n"
    )
    command = [sys.executable, "-m", "pytest", "--junitxml=results.xml"]
    variables = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    subprocess.run(command, capture_output=True, check=True, cwd=tmp_path, env=variables)
    assert runpy.run_path(str(ROOT / "run.py"))["skipped_for_chromium"](tmp_path / "results.xml") == 1
