"""What a family and its link are called, and how the size of an effect is put into words under them."""

from dataclasses import dataclass, replace
from typing import Any

from gss_py.data.structure import TIME
from gss_py.inference.effects.axes import name_of
from gss_py.likelihoods import Likelihood
from gss_py.likelihoods.joint import Facet, Joint
from gss_py.posterior.model import Model
from gss_py.report.numbers import approximate, percent, ratio, rough

_DAYS = {"year": 365.25, "month": 30.44, "week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}


def response_name(model: Model) -> str:
    response = model.design.formula.response
    if parts := response.parts("Surv"):
        return name_of(parts[-1])
    return f"share of {name_of(response.counts[0])}" if response.counts else name_of(response)


def facet_of(model: Model, part: int) -> Likelihood | Facet:
    """What one predictor models."""
    return model.likelihood.facets[part] if isinstance(model.likelihood, Joint) else model.likelihood


def event_name(model: Model, part: int = 0) -> str:
    """What a probability is of; for other families, the response."""
    response, outcomes = model.design.formula.response, model.design.schema.outcomes
    name = facet_of(model, part).words.event.format(
        name_of(response.counts[0]) if response.counts else response_name(model)
    )
    if not model.likelihood.has_mean:
        return f"{name} = {outcomes[part + 1]} against {outcomes[0]}"
    return f"{name} = {outcomes[-1]}" if success_and_failure(model) else name


def success_and_failure(model: Model) -> tuple[Any, ...]:
    """Their labels, if the response is one of two and has labels."""
    return model.design.schema.outcomes[::-1] if model.likelihood.responses.outcomes else ()


def step_name(model: Model) -> str:
    """The distance at which the errors' correlation is stated."""
    step, scale = model.errors.step, model.design.schema.structure.get(TIME)
    if scale is not None and scale.kind == "number":
        return f"{step:.4g} {'unit' if step == 1 else 'units'} of {model.options.order}"
    if scale is None or scale.kind == "factor":
        count, unit = step, "row" if scale is None else "level"
    else:
        # Months and years differ in length, so a step need only be near a whole number of them.
        counts = ((step / days, name) for name, days in _DAYS.items())
        whole = ((round(k), name) for k, name in counts if k > 0.9 and abs(k - round(k)) < 0.012)
        count, unit = next(whole, (step, "day") if step > 1 else (step * 86_400, "second"))
    return f"{count:.4g} {unit}{'s' * (count != 1)}"


@dataclass(frozen=True)
class EffectScale:
    """Under a logit or a log link a difference is given as a `ratio`, and otherwise on the link's scale."""

    family: Likelihood | Facet
    ratio: str

    @classmethod
    def of(cls, model: Model, part: int = 0) -> "EffectScale":
        family = facet_of(model, part)
        return cls(family, {"logit": "odds ratio", "log": family.words.log_ratio}.get(family.link.name, ""))

    @property
    def on_link(self) -> "EffectScale":
        return replace(self, ratio="")

    @property
    def is_plain(self) -> bool:
        return self.family.link.is_identity

    @property
    def scale(self) -> str:
        return self.family.link.scale

    @property
    def unit(self) -> str:
        """What follows a number on the link's scale."""
        return f" on the {self.scale} scale" * bool(self.scale)

    @property
    def mean(self) -> str:
        return self.family.words.mean

    @property
    def subject(self) -> str:
        """What rises and falls."""
        return self.mean if self.ratio else "the fitted effect"

    @property
    def multiplied(self) -> str:
        return "the odds" if self.family.link.name == "logit" else self.mean

    @property
    def caveat(self) -> str:
        """Ends in a space, unless it is empty."""
        if self.is_plain:
            return ""
        falls = (
            f" On that scale a larger effect means that {self.mean} is smaller."
            * self.family.link.is_decreasing
        )
        return f"Curvature and interaction are judged{self.unit}.{falls} "

    def write_mean(self, mean: float) -> str:
        return percent(mean) if self.family.bounds == (0, 1) else rough(mean)

    def value(self, difference: float) -> str:
        return ratio(difference) if self.ratio else rough(difference)

    def about(self, difference: float) -> str:
        return ratio(difference, 2) if self.ratio else approximate(difference)

    def gap(self, difference: float, noun: str = "difference") -> str:
        size = self.about(difference)
        size = {">": "more than a million", "<": "less than a millionth"}.get(size[0], f"about {size}")
        return f"{self._ratio} of {size}" if self.ratio else f"a {noun} of {size}{self.unit}"

    def interval(self, estimate: float, lower: float, upper: float) -> str:
        return f"{self.value(estimate)} (95% interval {self.value(lower)} to {self.value(upper)})"

    def change(self, estimate: float, lower: float, upper: float) -> str:
        what = self._ratio if self.ratio else f"a change{self.unit}"
        return f"{what} of {self.interval(estimate, lower, upper)}"

    @property
    def _ratio(self) -> str:
        return f"{'an' if self.ratio[0] == 'o' else 'a'} {self.ratio}"
