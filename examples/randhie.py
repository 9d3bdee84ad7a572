"""How often do people see a doctor? 20,190 person-years of the RAND Health Insurance Experiment.

    python examples/randhie.py [OUTPUT.html]

Compares a Poisson model of the visits with a negative binomial one, prints the summary of the second, and
writes its report, by default to report.html. The data ship with statsmodels.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.datasets import randhie

import gss_py as gss

# A person has several rows, but the data do not say which. GML takes them as independent and would follow
# every bump, so the curve's size is capped. For the same reason, all the intervals are too narrow.
FORMULA = "visits ~ s(chronic_diseases, k=4) + plan + health + limited"
PLANS = ["free care", "pays 25%", "pays 50%", "pays 95%", "deductible"]
HEALTH = ["excellent", "good", "fair", "poor"]


def person_years() -> pd.DataFrame:
    """`plan` says what the patient pays. `health` is self-rated, and `limited` is a physical limitation."""
    raw = randhie.load_pandas().data
    coinsurance = np.expm1(raw["lncoins"]).round()
    plan = np.where(raw["idp"] == 1, 4, np.searchsorted([0, 25, 50], coinsurance))
    health = (raw["hlthg"] + 2 * raw["hlthf"] + 3 * raw["hlthp"]).astype(int)
    return pd.DataFrame(
        {
            "visits": raw["mdvis"],
            "chronic_diseases": raw["disea"],
            "plan": pd.Categorical.from_codes(plan, PLANS),
            "health": pd.Categorical.from_codes(health, HEALTH),
            "limited": np.where(raw["physlm"] > 0.5, "yes", "no"),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Model the visits in the randhie data, and write a report.")
    parser.add_argument("output", nargs="?", default="report.html", type=Path, help="default: %(default)s")
    output, data = parser.parse_args().output, person_years()

    # The warnings are printed below, as notes.
    with warnings.catch_warnings(action="ignore", category=gss.GssWarning):
        poisson = gss.ssanova(FORMULA, data, family="poisson")
        fit = gss.ssanova(FORMULA, data, family="negative_binomial")
    print("Notes on the Poisson model:", *poisson.notes, sep="\n- ")
    print(f"\nThe negative binomial's AIC is lower by {gss.compare(poisson, fit)['delta_aic'][1]:,.0f}.\n")
    print(fit.summary())
    fit.report(output, title="Visits to a doctor in the RAND Health Insurance Experiment")
    print(f"\nThe report is in {output.resolve()}")


if __name__ == "__main__":
    try:
        main()
    except gss.GssError as error:
        sys.exit(str(error))
