"""One natural model for each data set that ships with statsmodels.

    python benchmarks/real_data.py [NAME ...]

It prints the rows, the processor seconds of the fit and of its summary, the edf, and how each note begins.
"""

import argparse
import textwrap
import time
import warnings

import pandas as pd
from statsmodels import datasets

import gss_py as gss

BINOMIAL, GAMMA, COUNTS = ({"family": name} for name in ("binomial", "gamma", "negative_binomial"))
SERIAL = {"ar1": "estimate"}
MODELS = {
    "anes96": ("vote ~ s(age) + s(educ) + s(income) + s(selfLR) + s(PID)", BINOMIAL),
    "cancer": ("cancer ~ s(log(population)) + offset(log(population))", COUNTS),
    "ccard": ("AVGEXP ~ s(AGE) + s(INCOME) + OWNRENT", GAMMA),
    "china_smoking": ("cbind(yes, no) ~ smoking + s(Location)", BINOMIAL),
    "co2": ("co2 ~ s(date) * s(date % 365.25, period=365.25)", {**SERIAL, "order": "date"}),
    "committee": ("BILLS104 ~ s(SIZE) + s(log(STAFF)) + SUBS + PRESTIGE", COUNTS),
    "copper": ("WORLDCONSUMPTION ~ s(COPPERPRICE) + s(TIME)", GAMMA),
    "cpunish": ("EXECUTIONS ~ s(INCOME) + s(PERPOVERTY) + SOUTH", COUNTS),
    "danish_data": ("lrm ~ s(lry) + s(ibo) + s(ide)", {**SERIAL, "order": "period"}),
    "elnino": ("sst ~ s(YEAR) + s(month, period=12)", {**SERIAL, "order": "date"}),
    "engel": ("foodexp ~ s(log(income), shape='increasing')", GAMMA),
    "fair": ("I(affairs > 0) ~ s(age) + s(yrs_married) + s(rate_marriage) + s(C(occupation))", BINOMIAL),
    "fertility": ("births ~ s(year) + s(country)", {**SERIAL, "order": "year", "groups": "country"}),
    "grunfeld": (
        "log(invest) ~ s(log(value)) + s(log(capital)) + s(firm)",
        {**SERIAL, "order": "year", "groups": "firm"},
    ),
    "heart": ("censors ~ s(age) + offset(log(survival))", {"family": "poisson"}),
    "interest_inflation": ("Dp ~ s(year + quarter / 4) + s(quarter, period=4)", SERIAL),
    "longley": ("TOTEMP ~ s(GNP) + s(UNEMP) + s(ARMED)", {}),
    "macrodata": ("infl ~ s(unemp) + s(year + quarter / 4)", SERIAL),
    "modechoice": ("choice ~ C(mode) + ttme + s(gc) + s(hinc, by=C(mode))", BINOMIAL),
    "nile": ("volume ~ s(year) + jump(year, at=1898.5)", SERIAL),
    "randhie": ("mdvis ~ s(disea) + s(lpi) + C(lncoins) + idp + physlm + hlthg + hlthf + hlthp", COUNTS),
    "scotland": ("YES ~ s(COUTAX) + s(UNEMPF) + s(MOR) + ACT + GDP", GAMMA),
    "spector": ("GRADE ~ s(GPA) + s(TUCE) + PSI", BINOMIAL),
    "stackloss": ("STACKLOSS ~ s(AIRFLOW) + s(WATERTEMP) + s(ACIDCONC)", {}),
    "star98": ("cbind(NABOVE, NBELOW) ~ te(LOWINC, PERSPENK) + s(PERBLACK)", {"family": "quasibinomial"}),
    "statecrime": ("murder ~ s(poverty) + s(single) + s(urban)", GAMMA),
    "strikes": ("duration ~ s(iprod)", GAMMA),
    "sunspots": ("sqrt(SUNACTIVITY) ~ s(YEAR)", {}),
}


def load(name):
    """The data set, with a row for each observation and its times in a column."""
    data = getattr(datasets, name).load_pandas().data
    if name == "china_smoking":
        data.columns = pd.MultiIndex.from_product([["yes", "no"]] * 2, names=["smoking", None])
        return pd.concat({level: data[level] for level in ("yes", "no")}, names=["smoking"]).reset_index()
    if name == "co2":
        return data.reset_index(names="date")
    if name == "elnino":
        data = data.set_axis(["YEAR", *range(1, 13)], axis=1).melt("YEAR", None, "month", "sst")
        return data.assign(date=pd.to_datetime(data[["YEAR", "month"]].assign(day=1)))
    if name == "fertility":
        data = data.rename(columns={"Country Name": "country"})
        return data.melt("country", list(data.columns[4:]), "year", "births")
    return data.reset_index() if name == "danish_data" else data


def fit(name):
    formula, options = MODELS[name]
    with warnings.catch_warnings(action="ignore", category=gss.GssWarning):
        return gss.ssanova(formula, load(name), **options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(MODELS), metavar="NAME")
    names = parser.parse_args().names
    if unknown := set(names) - set(MODELS):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(MODELS)}")
    fit("spector")  # Keeps the imports out of the first row's time.
    print("| Data | Rows | Fit, s | Summary, s | edf | Notes |\n|---|---|---|---|---|---|")
    for name in names:
        start = time.process_time()
        model = fit(name)
        fitted = time.process_time()
        str(model.summary())
        seconds = f"{fitted - start:.2f} | {time.process_time() - fitted:.2f}"
        notes = "; ".join(textwrap.shorten(note, 45, placeholder="…") for note in model.notes)
        print(f"| {name} | {model.nobs:,} | {seconds} | {model.edf:.1f} | {notes} |", flush=True)
