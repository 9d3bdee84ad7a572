"""Reports as files: writing them, their size, their tables, and users' own templates."""

import base64
import csv
import html
import io
import os
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from simulate import CARD, card, curve, ignore_notes

import gss_py as gss


@pytest.fixture(scope="module")
def fit():
    return gss.ssanova("y ~ s(x1)", curve(60), method="gcv", alpha=1.4, weights="w")


@pytest.fixture(scope="module")
def page(fit):
    return fit.report()


@pytest.fixture(scope="module")
def quick(fit):
    """The report that takes least time to make."""
    return gss.compare(fit, gss.ssanova("y ~ x1", curve(60), weights="w"))


def text_of(page):
    return html.unescape(" ".join(re.sub(r"<style>.*?</style>|<[^>]*>", "", page, flags=re.DOTALL).split()))


def csv_of(page, name):
    encoded = re.search(rf'download="{name}.csv" href="[^",]*,([^"]*)"', page)[1]
    return base64.b64decode(encoded).decode("utf-8-sig")


def code_of(page):
    return html.unescape(re.search(r"<pre><code>(.*?)</code>", page, re.DOTALL)[1])


def test_the_tables_save_unrounded(fit, page):
    for name, expected in [
        ("terms", fit.components()),
        ("coefficients", fit.coefficients),
        ("tests", fit.anova()),
    ]:
        saved = pd.read_csv(io.StringIO(csv_of(page, name)), index_col=0)
        shared = [column for column in saved if not column.startswith("Holm")]
        np.testing.assert_allclose(saved[shared], expected.loc[saved.index, shared], rtol=1e-12)


def test_the_code_on_the_page_repeats_the_fit(fit, page, capsys):
    namespace = {"data": curve(60)}
    exec(code_of(page), namespace)
    assert capsys.readouterr().out.strip() == str(fit.summary())


def test_the_page_is_the_same_under_any_matplotlib_style(fit, page):
    with matplotlib.rc_context({"axes.facecolor": "black", "font.size": 30, "savefig.bbox": "tight"}):
        before = dict.copy(matplotlib.rcParams)
        assert fit.report() == page
        assert dict.copy(matplotlib.rcParams) == before


def test_many_rows_do_not_make_a_large_page():
    page = gss.ssanova(CARD, card(30_000)).report()
    assert len(page.encode()) < 1.5e6
    assert "a sample of 1,500 rows" in text_of(page)


def test_a_model_without_its_rows_has_a_report_that_says_so(fit, page, tmp_path):
    fit.save(tmp_path / "model.gss", rows=False)
    bare = gss.load(tmp_path / "model.gss").report()
    assert "its residuals cannot be shown" in text_of(bare)
    assert csv_of(bare, "terms") == csv_of(page, "terms")
    assert csv_of(bare, "tests").splitlines()[0] == csv_of(page, "tests").splitlines()[0]
    assert bare.count("<img") == 2


@ignore_notes
def test_an_interpolant_claims_no_fit_and_shows_no_residuals():
    text = text_of(gss.ssanova("y ~ s(x1)", curve(15), smoothing=0).report())
    assert "says nothing of how well it would predict" in text
    assert "no residuals to check" in text


@ignore_notes
def test_dates_notes_and_formula_like_text_reach_the_page_safely():
    d = curve(120)
    data = d.assign(
        when=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.index, "D"), g="=" + d.g, y=np.sin(d.index / 3)
    )
    fit = gss.ssanova("y ~ when + g", data)
    page = fit.report()
    assert "2020-01-01 to 2020-04-29" in text_of(page)
    assert fit.notes
    assert all(note in text_of(page) for note in fit.notes)
    cells = [cell for row in csv.reader(io.StringIO(csv_of(page, "variables"))) for cell in row]
    assert "'=a, =b, =c and =d" in cells


def test_a_comparison_names_the_better_model(quick):
    page = quick.report()
    assert "Model 1 has the lowest AIC: y ~ s(x1)." in text_of(page)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(csv_of(page, "scores")))["aic"], quick["aic"])


def test_the_file_holds_the_page_that_is_returned(quick, tmp_path):
    page = quick.report(tmp_path / "ü.html", title="λ & θ")
    assert (tmp_path / "ü.html").read_bytes() == page.encode()
    assert "<title>λ &amp; θ</title>" in page
    assert [file.name for file in tmp_path.iterdir()] == ["ü.html"]


def test_a_failed_write_leaves_the_earlier_report(quick, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(gss.GssError, match=r"report\.html.*No space"):
        quick.report(tmp_path / "report.html")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_bad_arguments_are_named(fit, tmp_path):
    for options, message in [
        ({"path": tmp_path}, "is a folder"),
        ({"path": tmp_path / "absent" / "report.html"}, "no folder .*absent"),
        ({"path": 3}, "3 will not do"),
        ({"title": 3}, "title=3"),
        ({"templates": tmp_path / "absent"}, "absent.* is not a folder"),
        ({"templates": tmp_path}, "holds no file that replaces a template.*style.css"),
    ]:
        with pytest.raises(gss.GssError, match=message):
            fit.report(**options)


def test_a_mistake_in_a_selection_or_a_comparison_is_named(quick):
    with pytest.raises(gss.FitError, match="keep=1 will not do"):
        gss.select("y ~ s(x1)", curve(30), keep=1)
    with pytest.raises(gss.FitError, match="Did you mean 'title'"):
        quick.report(titel="Doses")


def test_a_user_overrides_a_block_and_the_stylesheet(quick, tmp_path):
    (tmp_path / "style.css").write_text('{% include "default/style.css" %} h1 { color: teal; }')
    (tmp_path / "base.html").write_text(
        '{% extends "default/base.html" %}{% block footer %}Acme{% endblock %}'
    )
    page = quick.report(templates=tmp_path)
    assert "h1 { color: teal; }" in page
    assert "--accent" in page
    assert text_of(page).endswith("Acme")
    assert "lowest AIC" in page


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ("{% block %}", "base.html, line 1"),
        ("{{ absent }}", "'absent' is undefined"),
        ('{% include "base.html" %}', "itself"),
    ],
)
def test_a_faulty_template_is_explained(quick, tmp_path, template, message):
    (tmp_path / "base.html").write_text(template)
    with pytest.raises(gss.GssError, match=message):
        quick.report(templates=tmp_path)


def test_the_star98_example_prints_and_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["star98.py"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "star98.py"), run_name="__main__")
    assert "Rows: 303 used" in capsys.readouterr().out
    assert "is associated with pct_low_income" in text_of((tmp_path / "report.html").read_text("utf-8"))
