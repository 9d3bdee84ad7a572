"""Fits of every kind against recorded answers, to show that a change to the code changes none.

    python benchmarks/net.py record FOLDER [NAME ...]   write net.json, and save each result in FOLDER
    python benchmarks/net.py check [NAME ...]           fit again, and compare
    python benchmarks/net.py load FOLDER [NAME ...]     open the saved results, and compare

A NAME is any part of a case's name. Only the public API is used, so PYTHONPATH can choose any version.
`check` fails if a case raises, or a fit or a coefficient moves by over 0.05 standard errors. Other changes
are shown, and are relative except for edf and p. `load` fails on any change over 1e-8.
"""

import argparse
import inspect
import json
import sys
import time
import traceback
import warnings
from functools import cache, partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import gss_py as gss

RECORD = Path(__file__).with_suffix(".json")
MOST_SE, ROUNDING = 0.05, 1e-8
GRID = np.linspace(0.03, 0.97, 25)
L = gss.Functional
# The record is of side conditions over the domain, the only ones of a version without the option.
TEXTBOOK = {"average": "domain"} if "average" in inspect.signature(gss.ssanova).parameters else {}


def predictors(n, rng):
    data = pd.DataFrame(rng.uniform(size=(n, 4)), columns=list("abcd"))
    return data.assign(
        z=rng.normal(size=n),
        w=rng.integers(1, 5, n).astype(float),
        g=rng.choice(["north", "south", "west"], n),
        grade=pd.Categorical(rng.choice(list("DCBA"), n), list("DCBA"), ordered=True),
        day=pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        lat=np.degrees(np.arcsin(rng.uniform(-1, 1, n))),
        lon=rng.uniform(-180, 180, n),
        site=np.resize(["old", "new"], n),
        step=np.arange(n) // 2,
        time=np.cumsum(rng.uniform(0.2, 1.8, n)),
    )


POINTS = predictors(len(GRID), np.random.default_rng(0)).assign(a=GRID)
PLANE = POINTS[["a", "b"]].to_numpy()

TRUTHS = {
    "curve": lambda d: np.sin(6 * d.a),
    "rough": lambda d: np.sin(6 * d.a) + np.sin(900 * d.a**2),
    "step": lambda d: 2 * expit(25 * (d.a - 0.5)) - 1 + 0.3 * np.sin(6 * d.b),
    "sum": lambda d: np.sin(6 * d.a) + 0.6 * np.cos(4 * d.b) + 0.3 * d.z,
    "surface": lambda d: np.sin(5 * d.a) + d.a * np.cos(4 * d.b),
    "pairs": lambda d: np.sin(5 * d.a) * (1 + d.c) + d.a * np.cos(4 * d.b) + 0.5 * np.sin(6 * d.d),
    "groups": lambda d: np.sin(6 * d.a) + (d.g == "west") * d.a + 0.2 * d.grade.cat.codes + d.z * d.b**2,
    "globe": lambda d: (
        np.cos(np.radians(d.lat)) * np.sin(np.radians(d.lon)) + np.sin(d.day.dt.day_of_year / 58)
    ),
}
RESPONSES = {
    "gaussian": lambda eta, d, rng: eta + 0.4 * rng.normal(size=len(d)),
    "exact": lambda eta, d, rng: eta,
    "positive": lambda eta, d, rng: np.exp(1 + eta / 2) + 0.2 * rng.normal(size=len(d)),
    "serial": lambda eta, d, rng: eta + lfilter([0.35], [1, -0.6], rng.normal(size=len(d))),
    "uneven": lambda eta, d, rng: eta + np.where(d.site == "old", 0.6, 0.2) * rng.normal(size=len(d)),
    "binomial": lambda eta, d, rng: rng.binomial(1, expit(1.3 * eta)),
    "shares": lambda eta, d, rng: rng.binomial(d.w.astype(int), expit(eta)) / d.w,
    "separated": lambda eta, d, rng: d.a > 0.5,
    "poisson": lambda eta, d, rng: rng.poisson(np.exp(1 + 0.7 * eta)),
    "zeros": lambda eta, d, rng: rng.poisson(np.exp(1 + eta) * (d.a < 0.7)),
    "overdispersed": lambda eta, d, rng: rng.poisson(rng.gamma(2, np.exp(1.5 + 0.7 * eta) / 2)),
    "wild": lambda eta, d, rng: rng.poisson(rng.gamma(2, np.exp(4 + 0.7 * eta) / 2)),
    "gamma": lambda eta, d, rng: rng.gamma(6, np.exp(0.7 * eta) / 6),
    "inverse_gaussian": lambda eta, d, rng: rng.wald(np.exp(0.5 * eta), 6),
    "tweedie": lambda eta, d, rng: rng.gamma(2 * rng.poisson(np.exp(0.5 * eta)), np.exp(0.5 * eta) / 2),
}
USUAL_RESPONSE = {
    "negative_binomial": "overdispersed",
    "quasipoisson": "overdispersed",
    "quasibinomial": "shares",
}


def simulate(n, truth, response):
    rng = np.random.default_rng([n, 1])
    data = predictors(n, rng)
    return data.assign(y=np.asarray(RESPONSES[response](TRUTHS[truth](data), data, rng), dtype=float))


def regression(terms, n=300, truth="sum", response=None, parts=None, call=gss.ssanova, **options):
    def fit():
        family = options.get("family", "gaussian")
        data = simulate(n, truth, response or USUAL_RESPONSE.get(family, family))
        data = dd.from_pandas(data, npartitions=parts) if parts else data
        return call(f"y ~ {terms}", data, **TEXTBOOK, **options)

    return fit


def draws(n):
    rng = np.random.default_rng([n, 2])
    a = np.where(rng.uniform(size=n) < 0.6, rng.beta(3, 8, n), rng.beta(9, 3, n))
    return pd.DataFrame({"a": a, "b": rng.beta(2 + 3 * a, 3)})


def series(n):
    return lfilter([1], [1, -0.9, 0.6], np.random.default_rng([n, 3]).normal(size=n))


def noise(n, sigma):
    return np.random.default_rng([n, 4]).normal(0, sigma, n)


def blurred(space="s(x, domain=(0, 1))", **options):
    t = np.linspace(0, 1, 60)
    y = 0.11 * np.exp(-(((t - 0.4) / 0.15) ** 2)) + noise(60, 0.003)
    return gss.inverse(space, L.integral(lambda t, x: np.exp(-(((t - x) / 0.08) ** 2)), t), y, **options)


def abel():
    t = np.arange(40) / 40
    chords = L.integral(lambda t, r: 2 * r / np.sqrt(r**2 - t**2), t, lower=t)
    y = [*(4 / 3 * (1 - t**2) ** 1.5 + noise(40, 0.01)), 0]
    return gss.inverse("s(r, domain=(0, 1))", [chords, L.value(1)], y, weights=[1] * 40 + [1e4], method="gcv")


def decay(**options):
    t = np.linspace(0, 1, 80)

    def forward(f, size=1.0, rate=3.0):
        return np.exp(f) + size * np.exp(-rate * t) * np.cos(40 * t)

    return gss.nonlinear("s(t)", forward, forward(np.sin(4 * t)) + noise(80, 0.05), at=t, **options)


def winds(n, **options):
    rng = np.random.default_rng([n, 5])
    data = predictors(n, rng)
    lat, lon = np.radians(data.lat), np.radians(data.lon)
    data["u"] = 10 * np.cos(lat) + 4 * np.sin(2 * lat) * np.cos(2 * lon) + rng.normal(size=n)
    data["v"] = -8 * np.cos(lat) * np.sin(2 * lon) + rng.normal(size=n)
    return gss.vector_field(data, **options)


def through_intervals():
    reading = np.array([0.0, 0.1, 0.1, 0.9, 1.8, 2.0, 1.9, 2.1])
    return gss.smoothest(np.linspace(0, 1, 8), reading - 0.15, reading + 0.15, shape="increasing")


SUM, PAIR = "s(a) + s(b) + z", "s(a) + s(b) + ti(a, b)"
# Only a wide model is worth a sketch.
WIDE = "s(a) + s(b) + s(c) + s(d) + ti(a, b) + ti(a, c)"
RISING = "s(a, shape='increasing') + s(b)"
BINS = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.75, 1]), [60, 110, 190, 0, 150, 40]
PINS = [
    gss.Constraint({"a": 0.1}, equal=0.4),
    gss.Constraint({"a": [0.5, 0.6]}, derivative={"a": 1}, lower=-3),
]
STEPS = np.arange(200)
COVARIANCE = 0.6 ** np.abs(STEPS[:, None] - STEPS) + np.diag(STEPS % 3)
curve = partial(regression, "s(a)", truth="curve")
pair = partial(regression, PAIR, truth="surface")
additive = partial(regression, SUM)
wide = partial(regression, WIDE, truth="pairs")

CASES = {
    "gaussian-gml": pair(),
    "gaussian-gcv": pair(method="gcv", alpha=1.4),
    "gaussian-ubr": additive(method="ubr", sigma=0.4),
    "gaussian-discrepancy": additive(method="discrepancy", sigma=0.4),
    "gaussian-loocv": additive(method="loocv"),
    "gaussian-kfold": additive(method="kfold", folds=5),
    "gaussian-df": additive(df=14),
    "gaussian-smoothing": additive(smoothing=1e-5),
    "gaussian-smoothing-of-one": additive(smoothing={"s(a)": 1e-4}),
    "gaussian-weights-offset": regression("offset(0.3 * z) + s(a) + s(b)", weights="w"),
    "gaussian-exact": pair(n=200, solver="exact"),
    "gaussian-lowrank": pair(n=200, solver="lowrank"),
    "gaussian-rough-sum": regression("s(a) + s(b)", 1200, "rough"),
    "gaussian-parametric": regression("poly(a, 3) + g + z"),
    "interpolate-curve": curve(n=30, response="exact", smoothing=0),
    "interpolate-plate": regression("s(a, b)", 60, "surface", "exact", smoothing=0),
    "margin-orders": regression("s(a, m=3) + s(b, m=1) + s(z, k=7)"),
    "margin-auto": regression("s(a, m='auto') + s(b)"),
    "margin-periodic-jump": regression("s(a, period=1) + s(b) + jump(b, at=0.5)"),
    "margin-lspline": regression("s(a, operator=D * harmonic(1.5)) + s(b)"),
    "margin-plate": regression("s(a, b)", truth="surface"),
    "margin-sphere-dates": regression("s(lat, lon, kind='sphere') + s(day, period='1 year')", truth="globe"),
    "margin-matern-380": regression("s(a, b, kind='matern')", 380, "surface"),
    "margin-matern-420": regression("s(a, b, kind='matern')", 420, "surface"),
    "margin-matern-4200": regression("s(a, kind='matern', nu=2.5)", 4200, "curve"),
    "margin-factors": regression("te(a, g) + s(grade)", truth="groups"),
    "margin-by": regression("g + s(a, by=g) + s(b, by=z)", truth="groups"),
    "curve-140": curve(n=140),
    "curve-160": curve(n=160),
    "curve-exact-480": curve(n=480, solver="exact"),
    "curve-exact-520": curve(n=520, solver="exact"),
    "curve-exact-df": curve(n=3000, solver="exact", df=40),
    "curve-rough": curve(n=6000, truth="rough"),
    "curve-rough-gcv": curve(n=6000, truth="rough", method="gcv"),
    "curve-210000": curve(n=210_000),
    "rows-gcv-1450": pair(n=1450, method="gcv"),
    "rows-gcv-1550": pair(n=1550, method="gcv"),
    # Ranks are planned more loosely above 2,000 rows, a pilot starts above 4,500, and the search stops sooner
    # above 5,000. The probe changes above 8,192, and the planning again above 20,000.
    **{f"rows-{n}": pair(n=n) for n in (1950, 2050, 4400, 4600, 5100, 8300, 19_500, 20_500)},
    "rows-plate-20500": regression("s(a, b, m=3)", 20_500, "surface"),
    **{f"rows-binomial-{n}": additive(n=n, family="binomial") for n in (4600, 7900, 8100, 20_500)},
    "rows-45000": wide(n=45_000),
    "sketch-gaussian": wide(n=60_000),
    "sketch-binomial": wide(n=60_000, family="binomial"),
    "sketch-gamma": wide(n=60_000, family="gamma"),
    "sketch-negative_binomial": wide(n=60_000, family="negative_binomial"),
    "rows-195000": additive(n=195_000),
    "rows-205000": additive(n=205_000),
    "rows-dask": regression("g + s(a) + s(b)", 120_000, parts=3),
    "rows-dask-poisson": regression("g + poly(a, 3) + s(b, k=6)", 110_000, parts=3, family="poisson"),
    **{
        f"family-{name}": additive(family=name)
        for name in ("binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial", "quasipoisson")
    },
    "family-quasibinomial": additive(family="quasibinomial", weights="w"),
    "family-probit": additive(family=families.Binomial(links.Probit()), response="shares", weights="w"),
    "family-cloglog": additive(family=families.Binomial(links.CLogLog()), response="binomial"),
    "family-gaussian-log": additive(family=families.Gaussian(links.Log()), response="positive"),
    "family-tweedie": additive(family=families.Tweedie(var_power=1.5), response="tweedie"),
    "family-fixed-alpha": additive(family=families.NegativeBinomial(alpha=0.5), response="overdispersed"),
    "family-separation": curve(n=200, family="binomial", response="separated"),
    "family-zeros": curve(family="poisson", response="zeros"),
    "family-overdispersed-380": curve(n=380, family="poisson", response="overdispersed"),
    "family-overdispersed-600": curve(n=600, family="poisson", response="overdispersed"),
    "family-held-back": additive(n=600, family="poisson", response="wild"),
    "family-gcv-binomial": additive(family="binomial", method="gcv"),
    "family-gcv-gamma": additive(family="gamma", method="gcv"),
    "family-ubr-poisson": additive(family="poisson", method="ubr"),
    "family-df-offset": regression("offset(0.2 * z) + s(a) + s(b)", family="poisson", df=10),
    "family-smoothing": additive(family="binomial", smoothing=1e-5),
    "family-exact": pair(n=150, family="poisson", solver="exact"),
    "ar1-fixed": additive(response="serial", ar1=0.5, method="gcv"),
    "ar1-estimated": additive(response="serial", ar1="estimate"),
    "ar1-irregular": additive(response="serial", ar1="estimate", order="time"),
    "ar1-irregular-52000": curve(n=52_000, response="serial", ar1="estimate", order="time"),
    "ar1-groups": additive(
        response="serial", ar1="estimate", order="step", groups="site", variance_by="site"
    ),
    "errors-variance_by": additive(response="uneven", variance_by="site"),
    "errors-covariance": additive(n=200, response="serial", covariance=COVARIANCE),
    "constrained-increasing": regression(RISING, truth="step"),
    "constrained-concave-gcv": regression("s(a, shape='concave')", truth="surface", method="gcv"),
    "constrained-unimodal": regression("s(a, shape='unimodal')", 150, "curve"),
    "constrained-exact": regression(RISING, 120, "step", solver="exact"),
    "constrained-df": regression(RISING, truth="step", df=10),
    "constrained-bounds": curve(bounds=(-0.8, 0.8)),
    "constrained-pins": curve(constraints=PINS),
    "constrained-binomial": regression(RISING, truth="step", family="binomial"),
    "constrained-poisson-bounds": curve(family="poisson", bounds=(None, 4.5)),
    "constrained-ar1": regression(RISING, truth="step", response="serial", ar1="estimate"),
    "select": regression(f"{PAIR} + s(c) + z", truth="surface", call=gss.select),
    "density-1d": lambda: gss.density(draws(500).a),
    "density-df": lambda: gss.density(draws(20_000).a, domain=(0, 1), df=9),
    "density-2d": lambda: gss.density(f"~ {PAIR}", draws(400), domain={"a": (0, 1), "b": (0, 1)}),
    "density-binned": lambda: gss.histospline(*BINS),
    "density-histospline": lambda: gss.histospline(*BINS, exact=True),
    "spectrum-whittle": lambda: gss.spectrum(series(1024)),
    "spectrum-log": lambda: gss.spectrum(series(600), method="log", taper=0.1),
    "spectrum-long": lambda: gss.spectrum(series(20_000)),
    "inverse-blur": blurred,
    "inverse-abel": abel,
    "inverse-constrained": lambda: blurred(
        "s(x, domain=(0, 1), shape='positive')", constraints=gss.Constraint(L.integral(), equal=0.205)
    ),
    "nonlinear-parameters": lambda: decay(parameters={"size": 0.5, "rate": 1}),
    "nonlinear-bounds": lambda: decay(bounds=(-0.6, 0.9), method="gml"),
    "field-auto": lambda: winds(80),
    "field-gcv": lambda: winds(150, m=4, range=60, method="gcv", weights="w"),
    "smoothest": through_intervals,
    "design-from-fit": lambda: gss.design(curve(n=60)(), n=4),
    "design-quadrature": lambda: gss.design("s(x)", {"x": GRID**2}),
}
REPORTED = (
    *("gaussian-gml", "family-poisson", "ar1-groups", "constrained-increasing", "density-1d"),
    *("spectrum-whittle", "inverse-blur", "nonlinear-parameters", "field-auto", "smoothest"),
)


def band(result):
    """The fit and its standard error at the fixed points, on the scale on which it was fitted."""
    if isinstance(result, gss.Fit):
        table = result.interval(POINTS, scale="link")
    elif isinstance(result, gss.VectorField):
        table = pd.concat([result.interval(POINTS[::2])[name] for name in "uv"])
    elif isinstance(result, gss.SmoothestCurve):
        return without_errors(result.predict(GRID))
    elif isinstance(result, gss.SamplingPlan):
        chosen = result.points if len(result.points) else result.weights
        return without_errors([*np.ravel(chosen), np.log(result.variance)])
    elif isinstance(result, gss.Density | gss.Spectrum):
        points = GRID / 2 if isinstance(result, gss.Spectrum) else [GRID, PLANE][len(result.variables) - 1]
        table = result.interval(points)
        # A density is zero beyond its domain, and in an exact histospline's empty bin.
        if (table.fit > 0).all():
            return np.log(table.fit), table.se / table.fit
    else:
        table = result.interval(GRID)
    return table.fit, table.se


def without_errors(values):
    """A thousandth of the spread stands in for the standard error."""
    return values, np.full(len(values), 1e-3 * np.ptp(values))


def rounded(values):
    """Enough digits to compare to 1e-8, and no more, to keep the file small."""
    numbers = [float(f"{value:.10g}") for value in np.ravel(np.asarray(values, dtype=float))]
    return numbers if np.ndim(values) else numbers[0]


def answers(result):
    fit, se = band(result)
    numbers = {"fit": fit, "se": se}
    for name in ("edf", "sigma", "score", "deviance", "dispersion", "ar1"):
        numbers[name] = getattr(result, name, None)
    words = {"notes": [note[:60] for note in result.notes], "converged": getattr(result, "converged", None)}
    if isinstance(result, gss.Fit | gss.NonlinearFit):
        table = result.coefficients if isinstance(result, gss.Fit) else result.parameters
        numbers |= {"coefficients": table.estimate, "coefficients_se": table.se}
    if isinstance(result, gss.Fit):
        words["terms"] = list(result.terms)
        test = cache(lambda: result.test(result.terms[-1], draws=999).loc["GML"])
        calls = {
            "p": lambda: test().p_value,
            # A strong term's p is the least that the draws allow, and would show no change.
            "statistic": lambda: test().statistic,
            "observation": lambda: result.interval(POINTS[8:9], kind="observation")[["lower", "upper"]],
        }
        for name, call in calls.items():
            try:
                numbers[name] = call()
            except gss.GssError as error:
                # Some models refuse, and must go on doing so.
                words[name] = str(error)[:60]
    found = {name: rounded(value) for name, value in numbers.items() if value is not None} | words
    return {name: value for name, value in found.items() if value is not None}


def saved_answers(path):
    result = gss.load(path)
    found = answers(result) | {"summary": len(str(result.summary()))}
    return found | ({"components": rounded(result.components())} if hasattr(result, "components") else {})


def fitted(name):
    # Processor time, which other work on the machine disturbs less than the clock's.
    start = time.process_time()
    result = CASES[name]()
    return result.fit if isinstance(result, gss.Selection) else result, round(time.process_time() - start, 2)


def distance(now, then, unit):
    """The largest difference in `unit`s. It is infinite if the shapes differ, or only one side is finite."""
    now, then = np.asarray(now, dtype=float), np.asarray(then, dtype=float)
    if now.shape != then.shape:
        return np.inf
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(now - then) / unit, nan=np.inf, posinf=np.inf)
    return float(np.where((now == then) | (np.isnan(now) & np.isnan(then)), 0, gaps).max(initial=0))


def floored(se):
    """An equality leaves no standard error at its place."""
    return np.maximum(se, 0.01 * np.median(se)) if len(se) else 1.0


def is_numeric(value):
    return all(isinstance(item, float) for item in (value if isinstance(value, list) else [value]))


def record(name, recorded, folder):
    result, seconds = fitted(name)
    found, files = answers(result), {}
    versions = {"": {}, "-bare": {"rows": False}} if isinstance(result, gss.Fit) else {"": {}}
    for suffix, options in versions.items():
        path = folder / f"{name}{suffix}.gss"
        result.save(path, **options)
        # Only what a file adds or changes: without the rows, a family's test uses other weights.
        files[path.name] = {
            key: value for key, value in saved_answers(path).items() if value != found.get(key)
        }
    recorded[name] = {"answers": found, "files": files, "seconds": seconds}
    return True, f"{seconds:5.2f} s  edf {found.get('edf', np.nan):7.2f}  {len(found['notes'])} notes"


def check(name, recorded):
    result, seconds = fitted(name)
    now, then = answers(result), recorded[name]["answers"]
    moved = distance(now["fit"], then["fit"], floored(then["se"]))
    if "coefficients" in then:
        moved = max(
            moved, distance(now["coefficients"], then["coefficients"], floored(then["coefficients_se"]))
        )
    line = [f"fit {moved:7.1e} se", f"se {distance(now['se'], then['se'], floored(then['se'])):7.1e}"]
    line.append(f"{seconds:5.2f} s, was {recorded[name]['seconds']:5.2f}")
    for key in sorted({*now, *then} - {"fit", "se", "coefficients"}):
        new, old = now.get(key), then.get(key)
        if new == old:
            continue
        if key == "notes":
            line += [f"notes {len(old)} → {len(new)}", *(f"-{note!r}" for note in old if note not in new)]
            line += [f"+{note!r}" for note in new if note not in old]
        elif not (is_numeric(new) and is_numeric(old)):
            line.append(f"{key} {old!r} → {new!r}")
        elif (gap := distance(new, old, 1.0 if key in ("edf", "p") else np.abs(old).max())) > 1e-6:
            line.append(f"{key} {np.sign(new - old) * gap:+.1e}" if np.ndim(old) == 0 else f"{key} {gap:.1e}")
    return moved <= MOST_SE, "  ".join(line)


def load(name, recorded, folder):
    worst, changes = 0.0, []
    for file, own in recorded[name]["files"].items():
        now, then = saved_answers(folder / file), recorded[name]["answers"] | own
        for key in sorted({*now, *then}):
            new, old = now.get(key), then.get(key)
            if is_numeric(new) and is_numeric(old):
                # Relative to each value, but for one that is all but zero beside the others.
                size = np.abs(np.nan_to_num(old, posinf=0, neginf=0))
                gap = distance(new, old, np.maximum(size, 0.01 * size.max(initial=0)).clip(1e-6))
                worst, change = max(worst, gap), f"{gap:.1e}" if gap > ROUNDING else None
            else:
                change = None if new == old else f"{old!r} → {new!r}"
            changes += [f"{file}: {key} {change}"] if change else []
        if name in REPORTED and "</html>" not in gss.load(folder / file).report():
            changes.append(f"{file}: the report is cut short")
    return not changes, "  ".join([f"{worst:7.1e}", *changes])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for action in (record, check, load):
        command = commands.add_parser(action.__name__)
        command.set_defaults(action=action)
        if action is not check:
            command.add_argument("folder", type=Path)
        command.add_argument("names", nargs="*")
    given = vars(parser.parse_args())
    action, parts = given.pop("action"), given.pop("names")
    # A misspelt name must not pass for a clean run.
    if unknown := [part for part in parts if not any(part in name for name in CASES)]:
        parser.error(f"no case has {unknown[0]!r} in its name")
    names = [name for name in CASES if not parts or any(part in name for part in parts)]
    recorded = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    if action is record:
        given["folder"].mkdir(parents=True, exist_ok=True)

    print(Path(gss.__file__).parent)
    warnings.simplefilter("ignore", gss.GssWarning)
    failed, start = [], time.monotonic()
    for name in names:
        try:
            passed, line = action(name, recorded, **given)
        except Exception as error:
            passed, line = False, f"raised {error!r}"
            traceback.print_exc(limit=-3)
        failed += [] if passed else [name]
        print(f"{'ok  ' if passed else 'FAIL'} {name:28} {line}", flush=True)
    if action is record:
        # A line for each case, so that a diff shows which ones changed.
        dump = partial(json.dumps, separators=(",", ":"))
        lines = [f"{dump(name)}:{dump(recorded[name])}" for name in CASES if name in recorded]
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"{len(failed)} of {len(names)} failed in {time.monotonic() - start:.0f} s", *failed)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
