"""The examples on real data run as scripts, and agree with what is known of those data."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import statsmodels.formula.api as smf

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, monkeypatch, page):
    monkeypatch.setattr(sys, "argv", [name, str(page)])
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_visit_counts_are_overdispersed(tmp_path, monkeypatch, capsys):
    example = run("randhie.py", monkeypatch, tmp_path / "visits.html")
    printed = capsys.readouterr().out
    assert "Overdispersion" in printed.partition("The negative binomial's AIC")[0]
    assert "20,190" in (tmp_path / "visits.html").read_text(encoding="utf-8")
    # The spline has four functions, so a cubic gains about as much from the wider family.
    cubic = "visits ~ bs(chronic_diseases, df=3) + plan + health + limited"
    data = example["person_years"]()
    poisson, wider = (
        model(cubic, data).fit(disp=0, maxiter=200) for model in (smf.poisson, smf.negativebinomial)
    )
    gain = float(re.search(r"lower by ([\d,]+)", printed)[1].replace(",", ""))
    assert gain == pytest.approx(poisson.aic - wider.aic, rel=0.01)


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.slow
def test_the_seasonal_swing_of_carbon_dioxide_has_grown(tmp_path, monkeypatch, capsys):
    run("co2.py", monkeypatch, tmp_path / "co2.html")
    swings = [float(found) for found in re.findall(r"\d{4}: ([\d.]+) ppm", capsys.readouterr().out)]
    assert len(swings) == 5
    assert 5 < swings[0] < swings[-1] < 7.5
    assert "</html>" in (tmp_path / "co2.html").read_text(encoding="utf-8")
