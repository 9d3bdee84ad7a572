"""All that is said about the response, its scale and the criterion."""

from dataclasses import dataclass

from gss_py.inference.effects_axes import name_of
from gss_py.inference.effects_panels import Quantity
from gss_py.inference.overview import Overview
from gss_py.model.fitted import Model
from gss_py.report.numbers import fixed, number, percent, rough
from gss_py.report.prose import var

_CRITERIA = {
    "gml": ("GML", "generalised maximum likelihood (GML, also known as REML)"),
    "gcv": ("GCV", "generalised cross-validation (GCV)"),
    "ubr": ("UBR", "the unbiased estimate of risk (UBR)"),
    "discrepancy": ("Discrepancy", "the discrepancy principle"),
    "loocv": ("Leave-one-out", "leave-one-out cross-validation"),
    "kfold": ("K-fold", "k-fold cross-validation"),
}


@dataclass(frozen=True)
class Wording:
    model: Model

    @property
    def response(self) -> str:
        return name_of(self.model.design.formula.response)

    @property
    def score(self) -> str:
        return f"{_CRITERIA[self.model.options.method][0]} score"

    @property
    def smoothing(self) -> str:
        """How the smoothing parameters came about."""
        options, criterion = self.model.options, _CRITERIA[self.model.options.method][1]
        if not len(self.model.theta):
            return "No term is penalised, so this is a least-squares fit."
        if all(self.model.fixed >= 0):
            return "The smoothing parameters were given, not estimated."
        if options.df is not None:
            return f"The smoothing was set to give {options.df:g} degrees of freedom."
        some = "that were not given " if any(self.model.fixed >= 0) else ""
        return f"The smoothing parameters {some}were chosen by {criterion}."

    @property
    def fitted(self) -> str:
        return f"Fitted {self.response}"

    @property
    def residual(self) -> str:
        return "Standardised residual"

    @property
    def errors(self) -> str:
        spread = (
            "variance inversely proportional to the weights" if self.model.weighted else "constant variance"
        )
        return f"The errors are taken to be independent and normal, with {spread}."

    @property
    def sigma(self) -> str:
        known = "given" if self.model.options.sigma is not None else "residual"
        return f"{known} standard deviation{' at weight 1' if self.model.weighted else ''}"

    def quantity(self, quantity: Quantity) -> str:
        """The label of a figure's values."""
        if quantity.per is not None:
            step = quantity.per.name if quantity.per.scale.kind == "number" else f"day of {quantity.per.name}"
            return f"Change in {self.response} per {'unit of ' * (step == quantity.per.name)}{step}"
        if quantity.role == "difference" and quantity.within is not None:
            first, second = quantity.within.scale.levels
            return f"{self.response} for {second} less {first}"
        names = {
            "combined": "Combined effect on",
            "total": "Combined effect on",
            "error": "Margin of error in",
            "swing": "Peak-to-trough swing in",
        }
        return f"{names.get(quantity.role, 'Effect on')} {self.response}"

    def adequacy(self, overview: Overview) -> str:
        """How well the model fits, in a sentence."""
        model, formula = self.model, self.model.design.formula
        spread = f"The {self.sigma} is {rough(model.sigma)}."
        if not model.design.components:
            return f"The model has no terms, so it says nothing of how {var(self.response)} varies. {spread}"
        if model.interpolates:
            return (
                f"With no smoothing, the fit follows {var(self.response)} in these {model.n:,} "
                "rows as closely as it can. That says nothing of how well it would predict."
            )
        what = "variation in" if formula.intercept else "sum of squares about zero of"
        beyond = " beyond the offset" if formula.offsets else ""
        return (
            f"The model accounts for {percent(overview.r_squared[0])} of the {what} {var(self.response)}"
            f"{beyond} in these {model.n:,} rows, using {model.edf:.1f} effective degrees of freedom. "
            f"{spread}"
        )

    def statistics(self, overview: Overview) -> list[tuple[str, str, str]]:
        """The headline numbers: a name, a value and an explanation."""
        model, (plain, adjusted) = self.model, overview.r_squared
        about = "" if model.design.formula.intercept else " about zero"
        return [
            ("R²", f"{plain:.4f}", f"share of the variation{about} explained; adjusted, {adjusted:.4f}"),
            ("Sigma", number(model.sigma), self.sigma),
            ("edf", fixed(model.edf), "effective degrees of freedom: the model's size"),
            (self.score, number(model.score), "the criterion for smoothing; lower is better"),
        ]
