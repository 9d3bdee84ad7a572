"""`ssanova` and its result: a thin front over the fitting, inference and report layers."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy.interpolate import PPoly

from gss_py import rowwise, storage
from gss_py.analysis import Analysis
from gss_py.arguments import choice, entry_point, flag, number
from gss_py.columns.queries import Query
from gss_py.data import Training
from gss_py.data.beside import snapshot
from gss_py.data.large import Stream
from gss_py.data.prediction import has_column
from gss_py.distributions import Distributions
from gss_py.errors import FitError, listing
from gss_py.fitting.constraints.constraint import Constraint, checked_constraints
from gss_py.fitting.refits import with_effects_as_columns
from gss_py.fitting.regression import fit_model, prepare
from gss_py.fitting.sandwiches import with_sandwich
from gss_py.inference import components
from gss_py.inference.checks import diagnose
from gss_py.inference.constrained import refuse_test
from gss_py.inference.coverage import Coverage, coverage
from gss_py.inference.hypotheses import NULLS, Tester, anova_table
from gss_py.inference.intervals import Request, checked_simulation
from gss_py.inference.overview.tables import Overview
from gss_py.inference.profile import profile
from gss_py.inference.speckman import speckman_table
from gss_py.posterior.export import piecewise_polynomial
from gss_py.posterior.model import Model
from gss_py.posterior.parts import MEAN, query_of_part
from gss_py.posterior.remote import with_footprint
from gss_py.report.fit_outline import fit_outline
from gss_py.report.outline import Drawing, Outline
from gss_py.report.wording import Wording
from gss_py.storage.paths import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@entry_point
def ssanova(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    quantile: float | None = None,
    method: str = "gml",
    alpha: float = 1.0,
    sigma: float | None = None,
    weights: Any = None,
    ar1: float | str | None = None,
    order: str | None = None,
    groups: str | None = None,
    covariance: Any = None,
    variance_by: str | None = None,
    vcov: str = "model",
    clusters: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    smoothing: float | Mapping[str, float] | pd.Series | None = None,
    df: float | None = None,
    folds: int | str | None = None,
    solver: str = "auto",
    effort: str = "normal",
    average: str = "data",
    spread: str | None = None,
    zeros: str | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> "Fit":
    """Fit a smoothing-spline ANOVA model: minimise (1/n) Σ wᵢ(yᵢ − f(xᵢ))² + λ Σ θ_β⁻¹ ‖P_β f‖².

    Args:
        formula: Such as "y ~ s(x1) + s(x2) + ti(x1, x2) + lin(z)", or "y ~ s(.)" for every other column. A
            `formulaic.Formula` will do too.
        data: A pandas, polars or Dask frame, a mapping of arrays, or the path of a file or a folder. It is
            never modified. Dask frames and large files are read in blocks.
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial", "beta",
            "quasibinomial", "quasipoisson", "student_t", "tweedie", "quantile", "cox", "ordinal",
            "multinomial", "zero_inflated_poisson", "zero_inflated_negative_binomial", or one of statsmodels'
            families with its link.
        quantile: The level, for family="quantile"; 0.5 if not given.
        method: How smoothing is chosen: "gml", "gcv", "ubr", "discrepancy", "hall_titterington",
            "loocv" or "kfold".
        alpha: Inflates tr A in "gcv" and "ubr"; 1.4 guards against undersmoothing.
        sigma: The known error standard deviation, for "ubr", "discrepancy" and "hall_titterington". The
            tests use it too.
        weights: Precisions, as a column's name or an array; a proportion's trials. A zero drops the row.
        ar1: The correlation between consecutive errors, or "estimate".
        order, groups: For `ar1`, the column of times, and the column that tells independent series apart.
        covariance: The errors' covariance matrix, known up to a factor.
        variance_by: A column whose levels each get an error variance of their own.
        vcov: "robust" gives sandwich standard errors, which allow for an uneven spread.
        clusters: A column within whose levels errors may be correlated. It implies vcov="robust".
        bounds: Limits that the prediction keeps over the whole domain. Either may be None.
        constraints: A `Constraint` on values, derivatives or differences at given places, or a list of them.
        smoothing: λ/θ to hold fixed: a number, or a mapping from subspaces or terms like `Fit.smoothing`.
            0 interpolates.
        df: A target for tr A, the intercept included.
        folds: For "kfold", the number of folds (10 if not given), or a column that gives each row's fold.
        solver: "auto", "exact" (n × n kernels, or linear time for a single s(x)) or "lowrank".
        effort: How much work the basis may cost: "quick", "normal", or "full" for all the detail that θ asks
            for. A note names any term whose detail was left out.
        average: Terms average to zero over each variable's values in the "data", or over its whole "domain"
            and its levels, as in Wahba 10.2 and R's gss.
        spread: A formula for log σ, or the log of a family's dispersion, such as "~ s(x) + g". "auto" is
            additive in the model's variables.
        zeros: The same for the log odds of an extra zero, in a zero-inflated family. A constant by default.
        missing: "drop" rows with gaps, "keep" them and give a predictor's gaps an effect of their own, or
            "raise" an error.
        context: Functions and constants that the formula may use.
    """
    parsed, training, options = prepare(
        formula,
        data,
        context,
        family=family,
        quantile=quantile,
        method=method,
        alpha=alpha,
        sigma=sigma,
        weights=weights,
        ar1=ar1,
        order=order,
        groups=groups,
        covariance=covariance,
        variance_by=variance_by,
        vcov=vcov,
        clusters=clusters,
        bounds=bounds,
        smoothing=smoothing,
        df=df,
        folds=folds,
        solver=solver,
        effort=effort,
        average=average,
        spread=spread,
        zeros=zeros,
        missing=missing,
    )
    model = fit_model(parsed, training, options, checked_constraints(constraints))
    return checked_fit(model, training, data)


def checked_fit(model: Model, training: Training | None = None, data: Any = None) -> "Fit":
    """Give a new model the covariance asked for, run its diagnostics, and raise its notes as warnings."""
    stream = training.stream if training and isinstance(training.stream, Stream) else None
    model = with_footprint(with_sandwich(model)).with_notes(training.notes if training else ())
    return Fit(model.with_notes(diagnose(model)), stream, snapshot(data))._announced()


class Fit(Analysis, Distributions, record=Model):
    """A fitted model, made by `ssanova` or `load`. It is immutable, and its results keep the data's index."""

    _template = "fit.html"

    @entry_point
    def speckman(self) -> pd.DataFrame:
        """The Denby–Speckman estimates of the parametric terms at this smoothing, as in `coefficients`."""
        return speckman_table(self._model)

    @entry_point
    def components(self) -> pd.DataFrame:
        """A row for each term.

        `edf`; `norm`, its standard deviation over the data; `penalty`, its roughness Σ‖P_β f‖²; `share`, its
        part of the terms' summed variances; and `concurvity`, from 0 to 1, how well other terms mimic it.
        """
        return components.component_table(self._model)

    def subspaces(self) -> pd.DataFrame:
        """A row for each penalised subspace.

        `term`; `theta`, with nλ = 1; `rank`; `edf`; `penalty`, ‖P_β f‖² (Wahba 10.1.9); `sum_of_squares` over
        the data (10.1.10); and `left_out`, about how many degrees of freedom truncation cost.
        """
        return components.subspace_table(self._model)

    @entry_point
    def predict(
        self,
        data: Any = None,
        *,
        terms: str | Iterable[str] | None = None,
        part: Any = "mean",
        scale: str = "response",
        derivative: Mapping[str, int] | None = None,
        unseen: str = "raise",
        outside: str = "extend",
        versus: Mapping[str, Any] | pd.DataFrame | None = None,
    ) -> pd.Series:
        """One value for each row of `data`, or of the rows fitted; NaN where an input is missing.

        One row may come as a Series or a dict of single values, and several as a list of such dicts. A Dask
        frame gives a lazy Dask series.

        Args:
            terms: Labels of terms, "Intercept" or offsets, to give their sum alone from their own columns.
            part: "mean"; "spread", for σ at weight 1 or the dispersion; "zeros", for the chance of an extra
                zero; or a multinomial class, for its probability. Without one, the likeliest class is given.
            scale: "response" or "link". `terms` are always on the link scale.
            derivative: Orders by column, such as {"x": 1}. A date's unit is the day.
            unseen: For a level that was not fitted, "raise" an error or predict for the "population".
                An interval for an "observation" then includes the variation between levels.
            outside: Beyond a predictor's range in the data, "extend" the fit, "clamp" it at the edge, give
                "nan", or "raise" an error.
            versus: Subtract the prediction with these values in place, such as {"group": "control"}, or
                with those of a frame that has a row for each row.
        """
        plain = terms is None and derivative is None and versus is None and scale == "response"
        if plain and part == MEAN and not self._model.likelihood.has_mean:
            query = self._query(None, self.outcomes[0], scale, None, unseen)
            return rowwise.likeliest(self._model, data, query, unseen, outside)
        query = self._query(terms, part, scale, derivative, unseen)
        return rowwise.predictions(self._model, self._stream, data, query, unseen, versus, outside)

    @entry_point
    def interval(
        self,
        data: Any = None,
        *,
        level: float = 0.95,
        kind: str = "mean",
        terms: str | Iterable[str] | None = None,
        part: Any = "mean",
        scale: str = "response",
        derivative: Mapping[str, int] | None = None,
        unseen: str = "raise",
        outside: str = "extend",
        versus: Mapping[str, Any] | pd.DataFrame | None = None,
        weights: Any = None,
        unconditional: bool = False,
        with_mean: bool = True,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Columns `fit`, `se`, `lower` and `upper`. The options of `predict` apply.

        Args:
            kind: "mean", which covers on average over the data; "observation", for a new response;
                "simultaneous", which covers all the rows given at once; "bootstrap"; or
                "residual_bootstrap", which draws its errors from the residuals.
            weights: The new observations' weights. By default they come from the column that weighted the
                fit and from the trials of cbind(), if `data` has those, and are 1 otherwise.
            unconditional: Allow for the uncertainty of the smoothing parameters.
            with_mean: Widen the limits of smooth `terms` by the uncertainty of the overall mean, so that they
                never pinch to a point. It does not change `se`.
            draws, seed: For "simultaneous" (10,000 draws by default) and the bootstraps (500).
        """
        model, query = self._model, self._query(terms, part, scale, derivative, unseen)
        request = Request.checked(kind, level, unconditional, with_mean, draws, seed)
        if weights is not None and (kind != "observation" or data is None):
            raise FitError(
                "weights= gives the precision of new data's observations. Pass data and kind='observation'."
            )
        if kind == "observation" and weights is None and data is not None and model.options.weights:
            weights = model.options.weights if has_column(data, model.options.weights) else None
        return rowwise.limits(model, self._stream, data, query, unseen, versus, outside, request, weights)

    @entry_point
    def coverage(self, level: float = 0.95, draws: int = 200, seed: int = 0) -> Coverage:
        """The intervals' average coverage when data are simulated from this fit and refitted.

        The result is a number that also has `by_row`, `by_region`, `low` and `mc_error`.
        """
        return coverage(self._model, number("level", level, 0, 1), *checked_simulation(draws, seed))

    @entry_point
    def test(
        self,
        terms: str | Iterable[str],
        *,
        null: str = "absent",
        draws: int = 9999,
        seed: int = 0,
        refit: bool = False,
        robust: bool | None = None,
    ) -> pd.DataFrame:
        """The LMP, GCV and GML tests of some terms together: `statistic`, `p_value` and `mc_error`.

        Args:
            null: That the terms are "absent", or no more than "parametric" (for `s(x)`, a straight line).
            draws, seed: For the Monte Carlo null distribution.
            refit: Estimate every θ of the null model again in each draw.
            robust: True, the default, flips the residuals' signs, and assumes neither even nor Gaussian
                errors. False gives the textbook's null, which stays the default of a file of format 1.
        """
        chosen, null = self._find(terms), choice("null", null, NULLS)
        if not flag("refit", refit):
            return self._tester(draws, seed, robust).test(chosen, null).table()
        fit = (
            Fit(with_effects_as_columns(self._model))
            if {*chosen} & {*self._model.design.eliminated}
            else self
        )
        return fit._tester(draws, seed, robust).bootstrap(chosen, null).table()

    @entry_point
    def anova(self, *, draws: int = 9999, seed: int = 0, robust: bool | None = None) -> pd.DataFrame:
        """For each term, its `edf` and the p-values of both questions.

        `LMP`, `GCV` and `GML` test that it is absent. The same with `_parametric` test that it is no more
        than parametric, and are NaN for a term that is parametric already. The options are those of `test`.
        """
        if len(self._model.imposed.terms) == len(self.terms):
            refuse_test(self._model, range(len(self.terms)))
        return anova_table(self._model, self._tester(draws, seed, robust).every_term())

    @entry_point
    def variables(self) -> pd.DataFrame:
        """A row for each predictor, the most important first.

        `importance` is the variance over the data of all its terms together, as a share of the sum over the
        predictors. `p_value` is that of the GML test of those terms together.
        """
        return self._overview.variables.copy()

    @entry_point
    def project(self, terms: str | Iterable[str]) -> pd.Series:
        """The Kullback–Leibler projection of the fit on these terms.

        `ratio` is the share of the fit's distance from a constant that is lost, and `kl` that loss per row.
        A ratio of a few percent says that the other terms matter little in practice.
        """
        model, kept = self._model, self._find(terms)
        is_dropped = bool({*model.design.eliminated} - {*kept})
        return components.projection(with_effects_as_columns(model) if is_dropped else model, kept)

    @entry_point
    def profile(self) -> pd.DataFrame:
        """The criterion's `score`, and the `edf`, when the overall λ is multiplied by each `factor`."""
        return profile(self._model)

    @entry_point
    def spline(self, term: str | None = None) -> PPoly:
        """An s(x) term as SciPy's piecewise polynomial in x. Without `term`, the whole of `y ~ s(x)`."""
        found = range(len(self.terms)) if term is None else self._find(term)
        if len(found) != 1:
            remedy = f"Name one of {listing(self.terms, 10)}" if self.terms else "This model has none"
            raise FitError(f"spline() takes one term. {remedy}.")
        whole = (
            term is None
            and self._model.design.formula.terms[found[0]].predictor == 0
            and self._model.design.formula.intercept
        )
        intercept = self._model.posterior.intercept[0] + self._model.design.response_centre if whole else 0.0
        return piecewise_polynomial(self._model, found[0], intercept)

    @entry_point
    def save(self, path: PathLike, *, rows: bool = True) -> None:
        """Write the model to one file for `load`. `rows=False` leaves the training rows out."""
        storage.save(self._record, path, rows=rows)

    @entry_point
    def plot(self, terms: str | Iterable[str] | None = None, *, ax: Any = None) -> "Figure":
        """A figure of every term, or of `terms`. An interaction takes several panels.

        Args:
            ax: Axes to draw on: one for each panel, or one for each term to get its first panel alone.
        """
        from gss_py.report.figures.sheet import plot

        return plot(self._drawings(terms, ax), ax)

    def _outline(self) -> Outline:
        return fit_outline(self._overview)

    def _sections(self) -> Mapping[str, Any]:
        from gss_py.report.fit_page import fit_sections

        title = f"Smoothing-spline ANOVA of {Wording(self._model).response}"
        return {**fit_sections(self._overview), "title": title}

    def _drawings(self, terms: str | Iterable[str] | None = None, ax: Any = None) -> Sequence[Drawing]:
        from gss_py.report.figures.sheet import term_drawings

        return term_drawings(self._model, range(len(self.terms)) if terms is None else self._find(terms), ax)

    @cached_property
    def _overview(self) -> Overview:
        return Overview(self._model)

    def _tester(self, draws: Any, seed: Any, robust: Any) -> Tester:
        robust = None if robust is None else flag("robust", robust)
        return Tester(self._model, *checked_simulation(draws, seed), robust)

    def _find(self, terms: str | Iterable[str]) -> list[int]:
        query = Query.of(self._model.design, [] if terms is None else terms)
        if query.intercept or query.offsets:
            raise FitError(f"terms={terms!r} names the intercept or an offset. Give labels from fit.terms.")
        return list(query.terms)

    def _query(self, terms: Any, part: Any, scale: str, derivative: Any, unseen: str) -> Query:
        choice("scale", scale, ("response", "link"))
        choice("unseen", unseen, ("raise", "population"))
        on_response = scale == "response" and terms is None and not self._model.likelihood.is_least_squares
        return query_of_part(self._model, part, terms, derivative, on_response)
