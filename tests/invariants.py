"""What every model must do, from its fit to its saved file, unless docs/limits.md rules it out."""

import json
import re
import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
from budgets import fit_within, sketching
from numpy.testing import assert_allclose, assert_array_equal

import gss_py as gss

# Words of the refusals that docs/limits.md lists, at the start of a fit and for later calls.
REFUSED = [
    '(bounds=|shape="positive" in .*) (needs the exact extremes|cannot hold for every value of an offset)',
    "shape= has no part in",
    "needs a second derivative",
    "A periodic spline has no ends",
    "describes Gaussian errors",
    "is not available with",
    "needs all the rows in memory",
    "is for errors that are known",
    "each set the overall smoothing",
]
REFUSED_BY_THE_DATA = [
    "is out of reach",
    "has nothing to act on",
    "needs a penalised term",
    "constraints conflict",
    "times tr A exceeds the",
    "solver='exact' beside .* is not available with the correlated effects",
]
REFUSED_LATER = [
    "A class has no limits",
    "under constraints",
    "which are not observed",
    "knows one quantile of a new response",
    "whose effects are many or correlated",
    "allows for estimated smoothing, and this fit has none",
]
OPTIONAL = {"weights", "ar1", "variance_by", "covariance", "method", "alpha", "zeros"}


def _matches(error, patterns):
    return any(re.search(pattern, str(error)) for pattern in patterns)


def _source(case, folder):
    data = case.data()
    if case.source == "mapping":
        return {name: column.array for name, column in data.items()}
    if case.source == "polars":
        return pl.from_pandas(data).with_columns(pl.col("grade").cast(pl.String).cast(pl.Enum(list("DCBA"))))
    if case.source == "parquet":
        data.to_parquet(folder / "data.parquet")
        return folder / "data.parquet"
    if case.source == "folder":
        (folder / "parts").mkdir(exist_ok=True)
        for number, rows in enumerate(np.array_split(np.arange(case.n), 3)):
            data.iloc[rows].to_parquet(folder / "parts" / f"{number}.parquet")
        return folder / "parts"
    return dd.from_pandas(data, npartitions=3) if case.source == "dask" else data


def _fit(case, data=None):
    return gss.ssanova(case.formula, case.data() if data is None else data, **case.arguments())


def _whole(result):
    return result.compute() if hasattr(result, "compute") else result


def _finite(values):
    return bool(np.isfinite(np.asarray(values, dtype=float)).all())


@contextmanager
def _shortcuts(case):
    """A folder is read in blocks, however small. Of a large case, only a sample is kept."""
    settings = {"data.files.blocks.LARGEST_WHOLE": 0} if case.source == "folder" else {}
    if case.is_large:
        settings["data.large.sample.SAMPLE_ROWS"] = 3000
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(mock.patch(f"gss_py.{name}", value))
        yield


class Trial:
    """One case's fit, and the checks on it, as the methods whose names begin with `check_`."""

    def __init__(self, case, folder):
        self.case, self.folder, self.rng = case, folder, np.random.default_rng([case.seed, 2])
        self.refused = {}
        with _shortcuts(case):
            source, arguments = _source(case, folder), case.arguments()
            # A large case gets every shortcut of a million rows.
            fit = partial(fit_within, sketching(3000, 3000)) if case.is_large else gss.ssanova
            self.fit = fit(case.formula, source, **arguments)
        data = case.data()
        self.rows = data if case.options.get("missing") == "keep" else data.dropna()
        # A class has no mean, so the checks read one class's log odds.
        self.part = {"part": 1} if case.family == "multinomial" else {}
        self.band = self.fit.interval(self.rows, scale="link", **self.part)

    @property
    def held_smoothing(self):
        return {"smoothing": self.fit.smoothing, "df": None} if len(self.fit.smoothing) else {}

    def assert_near(self, other, units=(1.0, 1.0), shift=0.0):
        """That the root mean square of the difference from another fit is below 0.1 standard errors."""
        eta = (
            other.predict(self.rows.assign(a=self.rows.a * units[0]), scale="link", **self.part) / units[1]
            - shift
        )
        floor = 0.05 * self.band.se.mean() + 1e-9
        distance = np.sqrt(np.mean(((eta - self.band.fit) / self.band.se.clip(floor)) ** 2))
        assert distance < 0.1, distance

    def allowed(self, name, call):
        """The call's result, or None if it was refused for a listed reason, which is kept under `name`."""
        try:
            return call()
        except gss.GssError as error:
            assert _matches(error, REFUSED_LATER), error
            self.refused[name] = str(error)
            return None

    def check_estimates(self):
        fit = self.fit
        # Reweighting by GCV or unbiased risk minimises nothing, so it can cycle. It must then say so.
        may_cycle = fit.family != "gaussian" and "method" in self.case.options
        assert fit.converged or (may_cycle and any("did not converge" in note for note in fit.notes))
        assert fit.nobs == len(self.rows)
        assert _finite([fit.edf, fit.sigma, fit.score, fit.deviance])
        assert _finite(fit.components())
        assert _finite(fit.coefficients.drop(columns="p_value"))
        mean, seen = fit.predict(self.rows), self.rows.y
        if self.part:
            mean, seen = np.choose(seen.to_numpy(int), fit.probabilities(self.rows).to_numpy().T), 1.0
        assert_allclose(_whole(fit.fitted), mean, rtol=1e-6, atol=1e-7)
        if fit.family == "cox":
            # Its residuals are martingale ones, and its leverages take the baseline as known.
            weights = self.rows.w if "weights" in self.case.options else 1.0
            assert_allclose((fit.residuals * weights).sum(), 0, atol=1e-6)
            assert fit.survival(self.rows, [1, 5], level=0.9).pipe(_finite)
            return
        assert_allclose(_whole(fit.fitted + fit.residuals), seen, atol=1e-7)
        # Variances keep a sketch's error, as in test_sketch.py.
        # An ordinal fit's take the cut points as known.
        slack = 0.15 if fit.family == "ordinal" else 0.03 if self.case.is_large else 1e-3
        assert_allclose(_whole(fit.leverage).sum(), fit.edf, slack, 1e-3)
        squares = _whole(fit.residuals_of("deviance")) ** 2
        assert_allclose(squares.sum(), fit.deviance, rtol=1e-3, atol=1e-6)
        has_law = fit._model.likelihood.has_law(fit._model.rows.weights)
        assert _finite(_whole(fit.residuals_of("quantile" if has_law else "deviance")))

    def check_terms_add_up(self):
        labels = ["Intercept", *self.fit.terms, *re.findall(r"offset\([^)]*\)", self.case.formula)]
        if self.part:
            labels = ["1: Intercept", *(label for label in labels if label.startswith("1: "))]
        labels = [label for label in labels if not label.startswith(("spread: ", "zeros: "))]
        total = sum(self.fit.predict(self.rows, terms=label) for label in labels)
        assert_allclose(total, self.band.fit, rtol=1e-6, atol=1e-6)

    def check_averages(self):
        if self.part:
            return
        fit, some, ends = self.fit, self.rows.head(20), self.rows.a.quantile([0.2, 0.7]).tolist()
        assert_allclose(fit.explain(self.rows).sum(axis=1), self.band.fit, rtol=1e-6, atol=1e-6)
        weights = some[self.case.options["weights"]] if "weights" in self.case.options else None
        means = [np.average(fit.predict(some.assign(a=end)), weights=weights) for end in ends]
        effect, change = fit.effect("a", ends, data=some), fit.contrast("a", *ends, data=some)
        if fit.family == "ordinal":
            # Its effects are on each class's chance, which add up to the mean class.
            effect = (
                effect.assign(estimate=effect.estimate * effect["class"]).groupby("a", as_index=False).sum()
            )
            change = change.assign(estimate=change.estimate @ change["class"])
        assert_allclose(effect.estimate, means, rtol=1e-6, atol=1e-6)
        assert_allclose(change.estimate, means[1] - means[0], rtol=1e-6, atol=1e-6)
        assert _finite(effect)
        assert _finite(change.drop(columns="p_value"))
        assert _finite(fit.draws(some, 2))

    def check_intervals(self):
        new = self.rows.head(15)
        requests = [
            {},
            {"terms": self.fit.terms[0]},
            {"kind": "simultaneous", "draws": 200},
            {"kind": "observation"},
            {"kind": "bootstrap", "draws": 5, "level": 0.6},
            {"unconditional": True},
            {"versus": {"a": float(self.rows.a.median())}},
        ]
        for request in [requests[k] for k in (0, *self.rng.choice(range(1, 7), 2, replace=False))]:
            name = request.get("kind", next(iter(request), "mean"))
            band = self.allowed(name, lambda request=request: self.fit.interval(new, **request, **self.part))
            if band is not None:
                assert _finite(band), request
                assert (band.se >= 0).all()
                assert (band.lower <= band.upper).all(), request
                if request.get("kind", "mean") in ("mean", "simultaneous"):
                    assert band.fit.between(band.lower - 1e-9, band.upper + 1e-9).all(), request

    def check_tests(self):
        table = self.allowed("test", lambda: self.fit.test(self.fit.terms[-1], draws=99))
        if table is not None:
            if len(self.fit.terms) - 1 in self.fit._model.design.eliminated:
                # Such a term has only the likelihood ratio test.
                assert table.drop("GML").isna().all(axis=None)
                table = table.loc[["GML"]]
            assert _finite(table)
            assert table.p_value.between(0, 1, inclusive="right").all()

    def check_summary(self):
        summary = self.fit.summary()
        assert not re.search(r"\bnan\b", str(summary), re.IGNORECASE), str(summary)
        json.dumps(summary.to_dict(), allow_nan=False)

    def check_report(self):
        text = re.sub(r"<(svg|style|script)\b.*?</\1>|<img[^>]*>", "", self.fit.report(), flags=re.DOTALL)
        assert "</html>" in text
        assert "<west>" not in text
        assert not re.search(r"\bnan\b", text, re.IGNORECASE)

    def check_saving(self):
        path = self.folder / "model.gss"
        self.fit.save(path, rows=bool(self.rng.integers(2)))
        loaded = gss.load(path)
        assert_allclose(
            loaded.interval(self.rows, scale="link", **self.part), self.band, rtol=1e-8, atol=1e-9
        )
        assert_allclose(loaded.components(), self.fit.components(), rtol=1e-6, atol=1e-8)
        assert loaded.notes == self.fit.notes
        assert str(loaded.summary())

    def check_sources_agree(self):
        if self.case.is_large:
            # On another sample's knots, a criterion other than GML may find another of its minima.
            is_gml = "method" not in self.case.options and not self.case.is_constrained
            self.assert_near(_fit(self.case if is_gml else self.case.changed(**self.held_smoothing)))
        elif self.case.source != "pandas":
            self.assert_near(_fit(self.case))

    def check_solvers_agree(self):
        """At the same smoothing: criteria other than GML may have several minima."""
        other = "lowrank" if self.case.options.get("solver") == "exact" else "exact"
        case = self.case.changed(solver=other, effort="normal", **self.held_smoothing)
        # The order is chosen by GCV, and is part of the smoothing.
        if order := self.fit.chosen.get("s(a)", {}).get("m"):
            case = replace(case, template=case.template.replace('m="auto"', f"m={order}"))
        self.assert_near(_fit(case))

    def check_units(self):
        scaled = self.case.family in ("gaussian", "gamma") and "offset" not in self.case.formula
        scaled &= self.case.family == "gaussian" or not {"sigma", "smoothing"} & set(self.case.options)
        scaled &= self.case.family == "gaussian" or "positive" not in self.case.formula
        units = (1024.0 / 3, 1e-3 if scaled else 1.0)
        other = _fit(replace(self.case, units=units))
        logged = self.case.family == "gamma"
        self.assert_near(other, (units[0], 1.0 if logged else units[1]), logged * np.log(units[1]))

    def check_options_hold(self):
        fit, options, mean = self.fit, self.case.options, self.fit.predict(self.rows, **self.part)
        assert fit.family == self.case.family
        assert fit.ar1 == options.get("ar1") or (options["ar1"] == "estimate" and abs(fit.ar1) < 1)
        assert (fit.sigmas is not None) == ("variance_by" in options)
        if "df" in options:
            # tr A jumps where a constraint starts to bind, and may jump past df. A note must then say so.
            jumped = self.case.is_constrained and any(f"is {fit.edf:.4g}." in note for note in fit.notes)
            assert_allclose(fit.edf, options["df"], rtol=1e-3, atol=1.5 * jumped)
        if "smoothing" in options:
            assert_allclose(fit.smoothing, options["smoothing"])
        if "sigma" in options:
            assert_array_equal(fit.sigma, options["sigma"])
        low, high = options.get("bounds", (None, None))
        assert mean.min() >= (-np.inf if low is None else low - 1e-6)
        assert mean.max() <= (np.inf if high is None else high + 1e-6)
        for side, limit in (self.case.limits or {}).items():
            miss = fit.predict(self.case.pinned_rows()).iloc[0] - limit
            assert {"equal": abs(miss), "lower": -miss, "upper": miss}[side] < 1e-6
        for shape, sign in (("increasing", 1), ("decreasing", -1)):
            if shape in self.case.formula and "by=" not in self.case.formula:
                curve = fit.predict(pd.DataFrame({"a": np.sort(self.rows.a.dropna())}), terms=fit.terms[0])
                assert (sign * np.diff(curve) > -1e-7).all()

    def check_options_matter(self):
        """Without any one of them, some number changes."""
        names = OPTIONAL & set(self.case.options)
        if not names:
            return
        name = self.rng.choice(sorted(names))
        with_it = {"ar1": ("order", "groups"), "method": ("sigma", "alpha", "folds")}
        other = _fit(self.case.changed(**dict.fromkeys([name, *with_it.get(name, ())])))
        figures = [[fit.score, fit.sigma, fit.edf] for fit in (self.fit, other)]
        same = np.allclose(*figures, rtol=1e-9, atol=0)
        if same and name == "method" and self.fit._model.is_constrained:
            # Where constraints bind, GCV or unbiased risk stands in for GML, and with a note for these two.
            noted = any("has no constrained form" in note for note in self.fit.notes)
            method = self.case.options["method"]
            assert noted if method in ("loocv", "kfold") else method in ("gcv", "ubr")
        else:
            assert not same, name


CHECKS = [name for name in vars(Trial) if name.startswith("check_")]

ON_FEW_ROWS = ("check_solvers_agree", "check_units", "check_options_matter")


def run(case, folder, checks=CHECKS):
    """The message of each refusal, by what was refused: "fit", a kind of interval, "test" or a check.

    It is empty if everything ran. Any warning but a note is an error.
    """
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", gss.GssWarning)
        try:
            trial = Trial(case, folder)
        except gss.GssError as error:
            assert _matches(error, REFUSED + REFUSED_BY_THE_DATA), error
            return {"fit": str(error)}
        for name in (name for name in checks if not case.is_large or name not in ON_FEW_ROWS):
            try:
                getattr(trial, name)()
            except gss.GssError as error:
                # A check's own second fit may be refused for what it changed.
                assert _matches(error, REFUSED_BY_THE_DATA), error
                trial.refused[name] = str(error)
    return trial.refused
