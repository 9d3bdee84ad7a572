"""Random models across terms, families, errors, constraints, criteria, solvers and sources of data."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import gss_py as gss

# A term of `a` may hold numbers in a's units: {low}, {middle}, {high} and {length}.
MAIN_EFFECTS = {
    "a": [
        *["s(a)"] * 5,
        "s(a, m=1)",
        "s(a, m=3)",
        "s(a, m=4)",
        's(a, m="auto")',
        "s(a, k=7)",
        "s(a, domain=({low}, {high}))",
        "s(a, period={length})",
        "s(a, operator=D * harmonic({length}))",
        's(a, kind="matern")',
        "s(a, by=z)",
        "g + s(a, by=g)",
        "s(a) + jump(a, at={middle})",
        "poly(a, 2)",
    ],
    "b": ["s(b)", "s(b)", "s(log(b + 1))", "b", "s(b, c)", 's(b, c, kind="matern", range=0.5)'],
    "g": ["g", "s(g)", "C(g, contr.sum)", "(1 | g)", "(1 + c | g)", "(s(c) | g)"],
    "grade": ["s(grade)", "grade"],
    "day": ["s(day)", 's(day, period="1 year")'],
    "lat": ['s(lat, lon, kind="sphere")'],
    "z": ["z", "offset(z / 4)"],
}
SHAPES = ["increasing", "decreasing", "convex", "concave", "positive", "unimodal", ("increasing", "concave")]
FAMILIES = ["binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial", "quasipoisson"]
# For a third of the seeds these stand in, so that the other draws stay as they are.
STAND_INS = {
    "binomial": "ordinal",
    "poisson": "cox",
    "gamma": "tweedie",
    "inverse_gaussian": "student_t",
    "quasipoisson": "quantile",
}
SOURCES = ["pandas"] * 4 + ["mapping", "polars", "parquet", "folder", "dask"]
NOISE = 0.4
# From this seed on, models have enough rows to be sampled, sketched and streamed under lowered thresholds.
FIRST_LARGE, LARGE_ROWS = 1_000_000, 9000
# From this seed up to that one, models have several predictors.
FIRST_JOINT = 500_000
JOINT = [
    {"spread": "auto"},
    {"spread": "~ s(b) + g"},
    {"family": "gamma", "spread": "z"},
    {"family": "student_t", "spread": "auto"},
    {"family": "negative_binomial", "spread": "s(a, k=6)"},
    {"family": "zero_inflated_poisson", "zeros": "s(b)"},
    {"family": "zero_inflated_negative_binomial"},
    {"family": "multinomial"},
]


@dataclass(frozen=True)
class Case:
    """`template` and `limits` are in the original units; a and y are multiplied by `units`."""

    seed: int
    n: int
    template: str
    options: dict
    source: str
    limits: dict | None
    units: tuple[float, float] = (1.0, 1.0)

    @property
    def family(self):
        return self.options.get("family", "gaussian")

    @property
    def formula(self):
        places = {"low": -0.25, "middle": 0.45, "high": 1.25, "length": 1.5}
        return self.template.format(**{name: value * self.units[0] for name, value in places.items()})

    @property
    def is_large(self):
        return self.seed >= FIRST_LARGE

    @property
    def is_constrained(self):
        return "shape=" in self.template or "bounds" in self.options or self.limits is not None

    def changed(self, **options):
        """With other options; None removes one."""
        merged = {**self.options, **options}
        return replace(self, options={name: value for name, value in merged.items() if value is not None})

    def data(self):
        data = _data(self.seed, self.n, self.family)
        return data.assign(a=data.a * self.units[0], y=data.y * self.units[1])

    def arguments(self):
        """The options as `ssanova` takes them."""
        given, scale = dict(self.options), self.units[1]
        if "covariance" in given:
            steps = np.arange(self.n)
            given["covariance"] = 0.5 ** np.abs(steps[:, None] - steps) + np.diag(steps % 3)
        if "sigma" in given:
            given["sigma"] *= scale
        if "bounds" in given:
            given["bounds"] = tuple(None if end is None else end * scale for end in given["bounds"])
        if self.limits:
            limits = {side: value * scale for side, value in self.limits.items()}
            given["constraints"] = gss.Constraint(self.pinned_rows(), **limits)
        return given

    def pinned_rows(self):
        return self.data().dropna().head(1)

    def __str__(self):
        limits = f" constraint {self.limits}" if self.limits else ""
        return f"seed {self.seed}: {self.formula} {self.options}{limits} on {self.n} rows from {self.source}"


def draw(seed):
    rng = np.random.default_rng([seed, 0])

    def pick(items):
        return items[rng.integers(len(items))]

    def chance(probability):
        return rng.uniform() < probability

    others = rng.permutation(list(MAIN_EFFECTS)[1:])[: pick([0, 1, 1, 1, 2, 2])]
    effects = {name: pick(MAIN_EFFECTS[name]) for name in ["a", *others]}
    if "g +" in effects["a"]:
        effects.pop("g", None)
    if "by=z" in effects["a"]:
        effects.pop("z", None)
    terms = list(effects.values())
    margins = [term for term in terms if term.startswith("s(") and "by=" not in term and "jump" not in term]
    if len(margins) > 1 and chance(0.6):
        terms.append(f"ti({', '.join(margins if chance(0.15) else margins[:2])})")
    # Whatever can seldom have a shape is seldom given one.
    suits = not re.search(r"period|operator|matern|m=1|ti\(s\(a", " ".join([terms[0], terms[-1]]))
    if chance(0.25 if suits else 0.03) and terms[0].startswith("s(a") and "jump" not in terms[0]:
        terms[0] = f"{terms[0][:-1]}, shape={pick(SHAPES)!r})"

    options = {"family": pick(FAMILIES)} if chance(0.4) else {}
    gaussian = not options
    # Options that do not go together are drawn too, though less often.
    if chance(0.3 if gaussian else 0.03):
        options |= pick(
            [
                {"ar1": 0.5},
                {"ar1": "estimate"},
                {"ar1": "estimate", "order": "t", "groups": "site"},
                {"ar1": 0.3, "order": "t", "groups": "site", "variance_by": "site"},
                {"variance_by": "site"},
                {"covariance": True},
            ]
        )
    if chance(0.3):
        options["weights"] = "w"
    if chance(0.45):
        method = pick(["gcv", "gcv", "gcv", "ubr", "discrepancy", "loocv", "kfold"])
        options["method"] = method
        if method == "discrepancy" and gaussian and seed % 3 == 1:
            options["method"] = "hall_titterington"
        if method == "kfold" and seed % 3 == 0:
            options["folds"] = "t"
        if method in ("ubr", "discrepancy") and options.get("family") not in FAMILIES[:2] + FAMILIES[4:5]:
            options["sigma"] = 0.45
        if method in ("gcv", "ubr") and chance(0.4):
            options["alpha"] = 1.4
    if chance(0.15):
        options |= pick([{"smoothing": 1e-3}, {"smoothing": 1e-5}, {"df": 12.0}])
    if chance(0.4):
        options["solver"] = pick(["exact", "lowrank"])
    if seed % 7 == 2 and options.get("solver") != "exact":
        options["effort"] = "quick"
    if seed % 5 == 3:
        options["missing"] = "keep"
    low, high = (0.3, 0.8) if options.get("family") == "binomial" else (1.0, 2.5)
    if chance(0.06):
        options["bounds"] = pick([(low, None), (None, high), (low, high)])
    limits = pick([{"equal": low}, {"lower": high}, {"upper": low}]) if chance(0.06) else None
    formula = "y ~ " + " + ".join(terms)
    if seed % 2:
        formula = formula.replace("poly(a, 2)", ["bs(a, df=4)", "cr(a, df=4)"][seed // 2 % 2])
    n, source = pick([60, 120, 120, 250]), pick(SOURCES)
    if seed % 9 == 4 and seed < FIRST_JOINT and not gaussian and source not in ("folder", "dask"):
        options.setdefault("ar1", "estimate")
    if FIRST_JOINT <= seed < FIRST_LARGE:
        kept = options if chance(0.1) else options.keys() & {"weights", "solver", "missing"}
        options = {name: options[name] for name in kept if name != "family"} | JOINT[seed % len(JOINT)]
        source = pick(["pandas", source])
    if seed >= FIRST_LARGE:
        n, source = LARGE_ROWS, pick(["pandas", "pandas", "folder", "dask"])
        options = {name: value for name, value in options.items() if name not in ("covariance", "solver")}
        if "sigma" in options:
            # With terms left out, a smaller one would call for thousands of degrees of freedom.
            options["sigma"] = 1.4
    if seed % 3 == 2 and options.get("family") in STAND_INS and "spread" not in options:
        options["family"] = STAND_INS[options["family"]]
        options.pop("sigma", None)
        options |= {"quantile": 0.7} if options["family"] == "quantile" else {}
        formula = formula.replace("y ~", "Surv(life, y) ~") if options["family"] == "cox" else formula
    # polars has no ordered factors.
    return Case(
        seed,
        n,
        formula,
        options,
        "mapping" if source == "polars" and "s(grade" in formula else source,
        limits,
    )


def _data(seed, n, family):
    rng = np.random.default_rng([seed, 1])
    spread = [lambda u: u, lambda u: u**2, lambda u: np.round(u * 20) / 20][rng.integers(3)]
    data = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["a", "b", "c"])
    data = data.assign(
        a=spread(data.a),
        z=rng.normal(size=n),
        w=rng.integers(1, 5, n).astype(float),
        g=rng.permutation(np.resize(["north", "süd", "<west>"], n)),
        grade=pd.Categorical(rng.permutation(np.resize(list("DCBA"), n)), list("DCBA"), ordered=True),
        day=pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        lat=np.degrees(np.arcsin(rng.uniform(-1, 1, n))),
        lon=rng.uniform(-180, 180, n),
        site=np.resize(["old", "new"], n),
        t=np.arange(n) // 2,
    )
    signal = np.sin(5 * data.a) + data.a * np.cos(4 * data.b) + 0.3 * data.z + 0.4 * (data.g == "north")
    signal += 0.15 * data.grade.cat.codes + 0.4 * np.sin(data.day.dt.day_of_year / 58) + data.lat / 150
    eta = (signal - signal.mean()).to_numpy()
    mean = np.exp(0.5 + 0.7 * eta)
    responses = {
        "gaussian": lambda: 1.7 + eta + NOISE * lfilter([0.95], [1, -0.3], rng.normal(size=n)),
        "binomial": lambda: rng.binomial(1, expit(1.3 * eta)),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(6, mean / 6),
        "inverse_gaussian": lambda: rng.wald(mean, 6),
        "zero_inflated_poisson": lambda: rng.poisson(2 * mean) * (rng.random(n) > data.b.to_numpy() / 2),
        "multinomial": lambda: np.argmax(np.outer(eta, [0, 1, -0.5]) + rng.gumbel(size=(n, 3)), axis=1),
        "student_t": lambda: 1.7 + eta + NOISE * rng.standard_t(4, n),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2),
        "quantile": lambda: rng.gamma(6, mean / 6),
        "ordinal": lambda: np.searchsorted([-1.0, 0.0, 1.5], 1.3 * eta + rng.logistic(size=n)),
        "cox": lambda: rng.binomial(1, 0.7, n),
    }
    data["y"] = responses.get(family, lambda: rng.poisson(rng.gamma(2, mean / 2)))().astype(float)
    if family == "cox":
        data["life"] = np.ceil(20 * rng.exponential(1 / mean))
    if rng.uniform() < 0.3:
        data.loc[rng.choice(n, 3), "a"] = np.nan
    return data
