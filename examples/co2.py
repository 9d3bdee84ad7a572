"""Trend, season and their interaction in the Mauna Loa CO₂ record, which statsmodels ships.

python examples/co2.py [REPORT.html]
"""

import sys

import numpy as np
import pandas as pd
from statsmodels.datasets import co2

import gss_py as gss

# Neighbouring weeks have much the same weather, so their errors are far from independent. Months are nearer.
monthly = co2.load_pandas().data.resample("MS").mean().dropna()
data = pd.DataFrame({"co2": monthly.co2, "date": monthly.index, "month": monthly.index.month})

fit = gss.ssanova("co2 ~ s(date) + s(month, period=12) + ti(date, month)", data)
print(fit.summary())

print("\nThe seasonal swing, from peak to trough:")
for year in (1960, 1970, 1980, 1990, 2000):
    months = pd.DataFrame({"date": pd.Timestamp(year, 7, 1), "month": np.linspace(0, 12, 241)})
    season = fit.predict(months, terms=["s(month)", "ti(date, month)"])
    print(f"  {year}: {season.max() - season.min():.2f} ppm")

path = sys.argv[1] if len(sys.argv) > 1 else "co2.html"
fit.report(path, title="CO₂ at Mauna Loa, 1958 to 2001: trend and season")
print(f"\nThe report is in {path}.")
