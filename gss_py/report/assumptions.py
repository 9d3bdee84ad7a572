"""What a model assumes of its errors, and whether the data bear that out, in words."""

from gss_py.errors import listing
from gss_py.formula.parts import right_side
from gss_py.inference.checks import is_binary, overdispersion
from gss_py.inference.overview.calibration import MOST_ROWS, Calibration
from gss_py.inference.overview.checks import residual_kind
from gss_py.inference.overview.tables import LEVEL
from gss_py.posterior.model import Model
from gss_py.report.numbers import p_phrase, percent, rough
from gss_py.report.prose import code, var
from gss_py.report.scales import EffectScale, step_name, success_and_failure
from gss_py.report.wording import Wording

# Pearson's ratios between these change a standard error by about a tenth at most.
_LOW, _HIGH = 0.8, 1.25


def short_name(model: Model) -> str:
    """For a cell of a table."""
    family, options = model.likelihood, model.options
    if not family.is_least_squares:
        serial = ", AR(1)" * (options.ar1 is not None)
        return f"{family.title}, {family.link.name.replace('_', ' ')} link{serial}"
    parts = ["AR(1)"] * (options.ar1 is not None) + ["known covariance"] * options.covariance
    return (
        ", ".join(parts + [f"variance by {options.variance_by}"] * bool(options.variance_by)) or "independent"
    )


def headlines(wording: Wording) -> list[str]:
    """For the head of a summary. Independent Gaussian errors go without saying."""
    model, options = wording.model, wording.model.options
    parts = [f"AR(1), with {_serial(model)}"] if options.ar1 is not None else []
    if not model.likelihood.is_least_squares:
        outcomes, classes = model.design.schema.outcomes, ""
        if success_and_failure(model):
            classes = f"; the success is {outcomes[1]!r}, the failure {outcomes[0]!r}"
        elif outcomes:
            classes = f"; the classes are {listing(map(repr, outcomes), 10)}"
        elif strata := model.design.formula.strata:
            classes = f"; stratified by {listing(map(var, strata))}"
        sides = [f"{name.capitalize()}: {_side(model, name)}" for name in options.sides]
        return [f"Family: {short_name(model)}{classes}", *sides, *(f"Errors: {part}" for part in parts)]
    parts += ["a covariance that is known up to a factor"] * options.covariance
    parts += [f"a variance for each level of {var(options.variance_by or '')}"] * bool(options.variance_by)
    return [f"Errors: {'; '.join(parts)}"] * bool(parts)


def _side(model: Model, name: str) -> str:
    return code(right_side(model.design.formula.parts[name]))


def standard_errors(model: Model) -> list[str]:
    """For the head of a summary, if they are not the model's own."""
    if model.options.clusters:
        count = f"{model.posterior.variance_df + 1:,.0f}"
        return [f"Standard errors: robust, with {count} clusters by {var(model.options.clusters)}"]
    return ["Standard errors: robust"] * (model.options.vcov == "robust")


def robustness(model: Model, robust_tests: bool) -> str:
    """What does not rest on the assumptions of `errors`."""
    freed = ["tests"] * robust_tests + ["standard errors"] * (model.options.vcov == "robust")
    if not freed:
        return ""
    name = model.options.clusters
    within = f", and for any correlation within the levels of {var(name)}" if name else ""
    return f" The {' and '.join(freed)} also allow for other variances and for long tails{within}."


def constraints(model: Model) -> str:
    """What the fit is held to, and whether that changed it; empty if there is nothing."""
    if not model.imposed:
        return ""
    effect = "They bind." if model.is_constrained else "The fit without them meets them already."
    return f"Constraints: {model.imposed.listing}. {effect}"


def _serial(model: Model) -> str:
    assert model.errors.ar1 is not None
    options = model.options
    how = "an estimated" if options.ar1 == "estimate" else "a given"
    within = f" within each level of {var(options.groups)}" if options.groups else ""
    return f"{how} correlation of {rough(model.errors.ar1)} between errors {step_name(model)} apart{within}"


def distribution(wording: Wording) -> str:
    """The family and its link; empty for least squares."""
    model, response = wording.model, wording.model.design.formula.response
    if model.likelihood.is_least_squares:
        return ""
    text = f"The family is {model.likelihood.title}, and the terms add up to {wording.predictor}."
    if outcomes := success_and_failure(model):
        return f"{text} The success is {var(str(outcomes[0]))}, and the failure {var(str(outcomes[1]))}."
    if response.counts:
        successes, failures = (code(part.text) for part in response.counts)
        return f"{text} {successes} counts the successes, and {failures} the failures."
    return text + " The success is 1, or true." * (is_binary(model) and model.likelihood.responses.outcomes)


def errors(wording: Wording) -> str:
    model, family, options = wording.model, wording.model.likelihood, wording.model.options
    if options.spread is not None and not family.words.assumed:
        return (
            f"The rows are taken to be independent and {family.title}, and "
            f"{EffectScale.of(model, 1).mean} to follow {_side(model, 'spread')} on the log scale."
        )
    if family.words.assumed:
        return family.words.assumed
    if not family.has_additive_errors:
        law = "" if family.is_quasi else f" and {family.title}"
        rows = f"The rows are taken to be independent{law}"
        if options.ar1 is not None:
            rows = f"The Pearson residuals are taken to be AR(1), with {_serial(model)}"
        return (
            f"{rows}. Where the mean is μ, the variance is "
            f"{'φ' * (family.scale is None)}{family.variance_function}"
            f"{f', {family.words.weighting}' * model.observed.weighted}."
        )
    if options.covariance:
        return "The errors are taken to be normal, with the covariance that was given, up to a factor."
    spread = (
        "variance inversely proportional to the weights" if model.observed.weighted else "constant variance"
    )
    if options.variance_by:
        spread = f"a variance for each level of {var(options.variance_by)}"
        spread += ", over the weights" * model.observed.weighted
    if options.ar1 is None:
        return f"The errors are taken to be independent and normal, with {spread}."
    return (
        f"The errors are taken to be normal, with {spread}. They follow a first-order autoregression, with "
        f"{_serial(model)}."
    )


def residuals(wording: Wording) -> str:
    """What the residual plots show."""
    model, bounds = wording.model, "about 95% should lie between −2 and 2"
    if model.likelihood.has_additive_errors:
        if wording.is_correlated:
            return (
                f"The residuals are whitened and standardised, so they should be independent, and {bounds}."
            )
        return f"The residuals are standardised, so that {bounds}."
    if wording.is_correlated:
        return "The residuals are whitened and standardised, so they should be nearly independent."
    kind = residual_kind(model)
    if kind == "quantile":
        ties = " Each is spread at random over the probability of its outcome." * model.likelihood.is_discrete
        return f"Quantile residuals are standard normal if the model is right, so {bounds}.{ties}"
    return (
        f"The {'Pearson' if kind == 'pearson' else kind} residuals are standardised, but need not be normal."
    )


def estimation(wording: Wording) -> str:
    """What the method adds to penalised least squares."""
    model, options = wording.model, wording.model.options
    if not model.likelihood.is_least_squares:
        quasi = "quasi-" * (model.likelihood.is_quasi or options.ar1 is not None)
        quasi += "partial " * model.likelihood.responses.timed
        return (
            f"The fit maximises the {'penalised ' * bool(len(model.theta))}{quasi}likelihood by iteratively "
            "reweighted least squares. Tests and intervals rest on a normal approximation on the link's "
            "scale, which is rough where events are few."
        )
    if options.is_plain:
        return ""
    estimated = ["correlation"] * (options.ar1 == "estimate") + ["sources' variances"] * bool(
        options.variance_by
    )
    if not estimated:
        return (
            "The data were whitened by the errors' covariance, for the fit and for its tests and intervals."
        )
    return (
        f"GML also estimated the {' and the '.join(estimated)}. Tests and intervals use the whitened data, "
        "and take that covariance as known."
    )


def under_constraints(model: Model) -> str:
    """What constraints do to the estimate and to its uncertainty."""
    if not model.is_constrained:
        return ""
    return (
        "The constrained fit solves a quadratic program, and its degrees of freedom count the constraints "
        "that bind as known. Bands are centred on it, and take no credit for the inequalities: they are as "
        "wide as a free fit's at the same smoothing."
    )


def dispersion_check(wording: Wording, groups: Calibration | None) -> str:
    """For counts, proportions and amounts with zeros; empty otherwise."""
    model, family = wording.model, wording.model.likelihood
    zeros = ""
    if groups is not None and groups.zeros is not None and max(groups.zeros) > 0.005:
        seen, expected = map(percent, groups.zeros)
        what = "counts" if family.is_discrete else "responses"
        zeros = f" Of the {what}, {seen} are zero, where the model expects {expected}."
    if not family.is_discrete or family.words.assumed:
        return zeros.strip()
    if wording.spread():
        [(_, value, meaning)] = wording.spread()
        left = ""
        if groups is not None and family.scale is not None:
            left = f" Pearson's statistic puts the variance at {rough(groups.pearson)} times that."
        return f"The family allows for it, with a dispersion of {value} ({meaning}).{left}{zeros}"
    if model.rows is None:
        return "It cannot be checked without the rows."
    found = overdispersion(model, MOST_ROWS)
    if found is None:
        return "Rows with a single outcome each cannot show it, since their mean fixes their variance."
    remedy = code(family.words.wider[0])
    if found.p_value <= LEVEL and found.ratio >= _HIGH:
        verdict = f"The data vary too much, so intervals are too narrow: use the {remedy} family"
    elif found.p_value <= LEVEL:
        verdict = "There is evidence of extra variation, but too little of it to change the intervals much"
    elif found.ratio < _LOW and found.p_value > 1 - LEVEL:
        verdict = "The data vary less than this family assumes, so tests and intervals are cautious"
    else:
        verdict = "The data give no evidence of extra variation"
    return (
        f"Pearson's statistic puts the variance at {rough(found.ratio)} times the family's (score test for "
        f"an excess, {p_phrase(found.p_value)}). {verdict}.{zeros}"
    )
