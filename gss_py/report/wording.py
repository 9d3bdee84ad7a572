"""All that is said about the response, its scale and the criterion."""

from dataclasses import dataclass
from functools import cached_property

from gss_py.inference.effects.panels import Quantity
from gss_py.inference.overview.checks import residual_kind
from gss_py.inference.overview.tables import Overview
from gss_py.posterior.model import Model
from gss_py.report.numbers import fixed, number, percent, rough
from gss_py.report.prose import capital, code, var
from gss_py.report.scales import EffectScale, event_name, response_name, step_name, success_and_failure

LOG_SCALE = " (log\N{NO-BREAK SPACE}scale)"

_CRITERIA = {
    "gml": ("GML", "generalised maximum likelihood (GML, also known as REML)"),
    "gcv": ("GCV", "generalised cross-validation (GCV)"),
    "ubr": ("UBR", "the unbiased estimate of risk (UBR)"),
    "discrepancy": ("Discrepancy", "the discrepancy principle"),
    "hall_titterington": ("Hall–Titterington", "the criterion of Hall and Titterington"),
    "loocv": ("Leave-one-out", "leave-one-out cross-validation"),
    "kfold": ("K-fold", "k-fold cross-validation"),
}


@dataclass(frozen=True)
class Wording:
    model: Model

    @property
    def response(self) -> str:
        return response_name(self.model)

    @cached_property
    def measure(self) -> EffectScale:
        return EffectScale.of(self.model)

    @property
    def predictor(self) -> str:
        """What the terms add up to, within a sentence."""
        if not self.model.likelihood.has_mean:
            reference = var(str(self.model.design.schema.outcomes[0]))
            return f"the log odds of the class in its label against {reference}"
        others = list(enumerate(self.model.design.formula.parts))[1:]
        named = [f"with {code(name + ':')} in the label, {self._predictor(k)}" for k, name in others]
        return self._predictor(0) + f" ({'; '.join(named)})" * bool(named)

    def _predictor(self, part: int) -> str:
        measure, name = EffectScale.of(self.model, part), var(event_name(self.model, part))
        family = measure.family
        if self.model.likelihood.is_least_squares:
            return name
        mean = f"{measure.mean} of {name}"
        forms = {
            "identity": mean,
            "logit": f"the log odds of {name}",
            "log": f"the log of {mean}",
            "power": f"{mean} to the power {family.link.power or 0:g}",
        }
        return forms.get(family.link.name, f"the {measure.scale} of {mean}")

    @property
    def is_correlated(self) -> bool:
        return self.model.options.ar1 is not None or self.model.options.covariance

    @property
    def score(self) -> str:
        return f"{_CRITERIA[self.model.scoring.method][0]} score"

    @property
    def smoothing(self) -> str:
        """How the smoothing parameters came about."""
        options, criterion = self.model.options, _CRITERIA[self.model.options.method][1]
        if not len(self.model.theta):
            kind = "least-squares" if options.is_plain else "generalised least-squares"
            kind = kind if self.model.likelihood.is_least_squares else "generalised linear"
            return f"No term is penalised, so this is a {kind} fit."
        if all(self.model.search.fixed >= 0):
            return "The smoothing parameters were given, not estimated."
        if options.df is not None:
            return f"The smoothing was set to give {options.df:g} degrees of freedom."
        if not self.model.likelihood.is_least_squares:
            criterion += ", in its Laplace form" if options.method == "gml" else ", on the deviance"
        some = "that were not given " if any(self.model.search.fixed >= 0) else ""
        text = f"The smoothing parameters {some}were chosen by {criterion}."
        if not self.model.is_constrained:
            return text
        name = _CRITERIA[self.model.scoring.method][0]
        how = "chosen again by" if self.model.scoring.method == options.method else "moved near the best of"
        return f"{text} Where that fit broke a constraint, they were {how} the constrained {name} score."

    @property
    def fitted(self) -> str:
        return self.model.likelihood.words.fitted.format(event_name(self.model), self.response)

    @property
    def observed(self) -> str:
        return self.model.likelihood.words.observed.format(self.response)

    @property
    def residual(self) -> str:
        if not self.model.likelihood.has_additive_errors:
            return f"{residual_kind(self.model).capitalize()} residual"
        return "Whitened residual" if self.is_correlated else "Standardised residual"

    @property
    def order(self) -> str:
        """How the rows are arranged to look for drift."""
        options = self.model.options
        return "series order" if options.groups or options.order else "the order of the rows"

    @property
    def place(self) -> str:
        keys = [name for name in (self.model.options.groups, self.model.options.order) if name]
        return ("Row of the sample" if self.model.is_sampled else "Row") + (
            f", sorted by {' and '.join(keys)}" * bool(keys)
        )

    @property
    def sigma(self) -> str:
        options = self.model.options
        known = "given" if options.sigma is not None else "residual"
        if options.covariance:
            return f"{known} standard deviation at variance 1"
        typical = "typical " * bool(options.variance_by or options.spread)
        return f"{typical}{known} standard deviation{' at weight 1' if self.model.observed.weighted else ''}"

    def measure_of(self, quantity: Quantity) -> EffectScale:
        """Slopes and margins of error stay on the link's scale."""
        measure = EffectScale.of(self.model, self._part(quantity))
        return measure.on_link if quantity.per is not None or quantity.role == "error" else measure

    def subject(self, part: int) -> str:
        """What a predictor's terms act on, within a sentence."""
        name = var(event_name(self.model, part))
        is_mean = self.model.likelihood.has_mean and not part
        return var(self.response) if is_mean else f"{EffectScale.of(self.model, part).mean} of {name}"

    def _part(self, quantity: Quantity) -> int:
        return self.model.design.formula.terms[quantity.terms[0]].predictor if quantity.terms else 0

    def quantity(self, quantity: Quantity) -> str:
        """The label of a figure's values."""
        measure, name = self.measure_of(quantity), event_name(self.model, part := self._part(quantity))
        name = f"{measure.mean} of {name}" if part and not measure.ratio else name
        levels = quantity.within.scale.levels if quantity.within and quantity.role == "difference" else ()
        if measure.ratio:
            kind = "peak-to-trough " * (quantity.role == "swing")
            versus = f", {levels[1]} against {levels[0]}" if levels else ""
            return f"{capital(kind + measure.ratio)} for {name}{versus}{LOG_SCALE}"
        scale = f" ({measure.scale} scale)" * bool(measure.scale)
        if quantity.per is not None:
            step = quantity.per.name if quantity.per.scale.kind == "number" else f"day of {quantity.per.name}"
            return f"Change in {name} per {'unit of ' * (step == quantity.per.name)}{step}{scale}"
        if levels:
            return f"{name} for {levels[1]} less {levels[0]}{scale}"
        names = {
            "combined": "Combined effect on",
            "total": "Combined effect on",
            "error": "Margin of error in",
            "swing": "Peak-to-trough swing in",
        }
        return f"{names.get(quantity.role, 'Effect on')} {name}{scale}"

    def adequacy(self, overview: Overview) -> str:
        """How well the model fits, in a sentence."""
        model, formula = self.model, self.model.design.formula
        spread = self._scatter(overview)
        if not model.design.components:
            return f"The model has no terms, so it says nothing of how {var(self.response)} varies. {spread}"
        if model.interpolates:
            return (
                f"With no smoothing, the fit follows {var(self.response)} in these {model.n:,} "
                "rows as closely as it can. That says nothing of how well it would predict."
            )
        what = "variation in" if formula.intercept else "sum of squares about zero of"
        if not model.likelihood.has_additive_errors:
            what = "deviance in"
        beyond = " beyond the offset" if formula.offsets else ""
        return (
            f"The model accounts for {percent(overview.r_squared[0])} of the {what} {var(self.response)}"
            f"{beyond} in these {model.n:,} rows, using {model.edf:.1f} effective degrees of freedom. "
            f"{spread}"
        )

    def _scatter(self, overview: Overview) -> str:
        """What is left over, in a sentence or two."""
        model, family, sigmas = self.model, self.model.likelihood, overview.sigmas
        if not family.has_additive_errors:
            success = f", and the success is {var(event_name(model))}" * bool(success_and_failure(model))
            link = f" with the {family.link.name.replace('_', ' ')} link"
            return f"The family is {family.title}{link}{success}."
        text = f"The {self.sigma} is {rough(model.typical_sigma)}"
        if sigmas is not None and len(sigmas) > 1:
            least, most = (
                f"{rough(sigmas[key])} for {var(str(key))}" for key in (sigmas.idxmin(), sigmas.idxmax())
            )
            text = f"The residual standard deviation runs from {least} to {most}"
        if model.errors.ar1 is not None:
            text += f", and errors {step_name(model)} apart have a correlation of {rough(model.errors.ar1)}"
        return f"{text}."

    def spread(self) -> list[tuple[str, str, str]]:
        """As `statistics`: the parameter that sets the variance, unless the mean does that alone."""
        model, family = self.model, self.model.likelihood
        if family.has_additive_errors:
            return [("Sigma", number(model.typical_sigma), self.sigma)]
        if (typical := model.typical_spread) is not None:
            meaning = f"{EffectScale.of(model, 1).mean} in a typical row, estimated"
            return [("Sigma" if family.spread_is_sigma else "Dispersion", number(typical), meaning)]
        if (found := family.dispersion(model.sigma, model.options.sigma is not None)) is None:
            return []
        how = "estimated" if found.estimated else "given"
        return [("Dispersion", number(found.value), f"{found.meaning}, {how}")]

    def survival(self, overview: Overview) -> list[tuple[str, str, str]]:
        """As `statistics`, for survival data."""
        if overview.survival is None:
            return []
        events, concordance, _ = overview.survival
        meaning = "how often, of two rows, the one with the higher hazard fails first"
        return [
            ("Events", f"{events:,}", "the other rows are censored"),
            ("Concordance", rough(concordance), meaning),
        ]

    def statistics(self, overview: Overview) -> list[tuple[str, str, str]]:
        """The headline numbers: a name, a value and an explanation."""
        model, (plain, adjusted) = self.model, overview.r_squared
        about = "" if model.design.formula.intercept else " about zero"
        explained = (
            "R²",
            f"{plain:.4f}",
            f"share of the variation{about} explained; adjusted, {adjusted:.4f}",
        )
        if not model.likelihood.has_additive_errors:
            left, whole = number(model.deviance), number(model.deviances.null)
            explained = (
                "Deviance explained",
                percent(plain),
                f"the deviance is {left}, and a constant's {whole}",
            )
        correlation = []
        if model.errors.ar1 is not None:
            how = "estimated" if model.options.ar1 == "estimate" else "given"
            correlation = [
                ("Correlation", rough(model.errors.ar1), f"of errors {step_name(model)} apart, {how}")
            ]
        return [
            explained,
            *self.spread(),
            *self.survival(overview),
            *correlation,
            ("edf", fixed(model.edf), "effective degrees of freedom: the model's size"),
            (self.score, number(model.score), "the criterion for smoothing; lower is better"),
        ]
