"""What goes with good mathematics results in 303 Californian school districts (STAR, 1998)?

    python examples/star98.py [OUTPUT.html]

Prints the summary of a fit and writes its report, by default to report.html. The data ship with statsmodels.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from statsmodels.datasets import star98

import gss_py as gss

FORMULA = (
    "pct_above_median ~ s(pct_low_income) + s(spending) + ti(pct_low_income, spending)"
    " + s(pct_college_prep) + lin(teacher_years)"
)


def districts() -> pd.DataFrame:
    """Percentages are of pupils; `spending` is in thousands for each pupil."""
    raw = star98.load_pandas().data
    return pd.DataFrame(
        {
            "pct_above_median": 100 * raw["NABOVE"] / (raw["NABOVE"] + raw["NBELOW"]),
            "pct_low_income": raw["LOWINC"],
            "spending": raw["PERSPENK"],
            "pct_college_prep": raw["PCTAF"],
            "teacher_years": raw["AVYRSEXP"],
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit a model to the star98 data and write its report.")
    parser.add_argument("output", nargs="?", default="report.html", type=Path, help="default: %(default)s")
    output = parser.parse_args().output

    fit = gss.ssanova(FORMULA, districts())
    print(fit.summary())
    fit.report(output, title="Mathematics results in Californian school districts")
    print(f"\nThe report is in {output.resolve()}")


if __name__ == "__main__":
    try:
        main()
    except gss.GssError as error:
        sys.exit(str(error))
