"""The options of a fit, checked once at the door."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import choice, number, whole_number
from gss_py.engine.criteria import (
    Criterion,
    Discrepancy,
    Gcv,
    Gml,
    HallTitterington,
    KnownScaleGml,
    UnbiasedRisk,
)
from gss_py.errors import FitError, either, keyword, option
from gss_py.likelihoods import Likelihood, likelihood_of
from gss_py.likelihoods.joint import Joint
from gss_py.likelihoods.spread import with_spread

METHODS = ("gml", "gcv", "ubr", "discrepancy", "hall_titterington", "loocv", "kfold")
# The methods that need σ. The last two smooth until the residuals match it.
_BY_SIGMA = {"ubr": UnbiasedRisk, "discrepancy": Discrepancy, "hall_titterington": HallTitterington}
SOLVERS = ("auto", "exact", "lowrank")
EFFORTS = ("quick", "normal", "full")
VCOVS = ("model", "robust")
AVERAGES = ("data", "domain")
MOST_FOLDS = 100
AUTO = "auto"
GAUSSIAN = likelihood_of("gaussian")


@dataclass(frozen=True)
class Options:
    """`weights` is the column's name, or None if there are none or they came as an array.

    `covariance` says only whether one was given.
    """

    method: str = "gml"
    alpha: float = 1.0
    sigma: float | None = None
    smoothing: float | Mapping[str, float] | None = None
    df: float | None = None
    solver: str = "auto"
    folds: int | str | None = None
    weights: str | None = None
    missing: str = "drop"
    family: Likelihood = GAUSSIAN
    ar1: float | str | None = None
    order: str | None = None
    groups: str | None = None
    variance_by: str | None = None
    covariance: bool = False
    bounds: tuple[float, float] | None = None
    vcov: str = "model"
    clusters: str | None = None
    average: str = "data"
    quantile: float | None = None
    effort: str = "normal"
    spread: str | None = None
    zeros: str | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        covariance = given.pop("covariance", None) is not None
        raw = cls(**given)
        family = likelihood_of(raw.family)
        quantile = None if raw.quantile is None else number("quantile", raw.quantile, 0, 1)
        family = family if quantile is None else family.at_level(quantile)
        family = family if _side("spread", raw.spread) is None else with_spread(family, raw.spread == AUTO)
        method = choice("method", raw.method, METHODS)
        alpha = number("alpha", raw.alpha, 0)
        if alpha != 1 and method not in ("gcv", "ubr"):
            raise FitError(
                f"{option('alpha', alpha, 'g')} has no part in {option('method', method)}. Use "
                f"{option('method', 'gcv')}, or leave it out."
            )
        if alpha < 1:
            raise FitError(
                f"{option('alpha', alpha, 'g')} would favour interpolation. Give 1 or more; 1.4 is usual."
            )
        parts = [facet.name for facet in family.facets] if isinstance(family, Joint) else []
        if _side("zeros", raw.zeros) is not None and "zeros" not in parts:
            raise FitError(
                f"{option('zeros')} is not available with family {family.name}, which has no extra zeros. "
                f"Use {option('family', 'zero_inflated_poisson')} or "
                f"{option('family', 'zero_inflated_negative_binomial')}."
            )
        if isinstance(family, Joint):
            replace(raw, family=family, covariance=covariance).refuse_beside_parts()
        if raw.sigma is not None and family.scale is not None:
            raise FitError(
                f"Family {family.name} has no {keyword('sigma')} to give: its mean sets its variance. Leave "
                "it out."
            )
        if raw.sigma is None and family.scale is None and method in _BY_SIGMA:
            raise FitError(
                f"{option('method', method)} needs the errors' known standard deviation: give "
                f"{option('sigma')}."
            )
        if raw.sigma is not None and method not in _BY_SIGMA:
            raise FitError(
                f"{option('method', method)} estimates sigma itself. For a known sigma use "
                f"{option('method', 'ubr')}."
            )
        if raw.folds is not None and method != "kfold":
            raise FitError(
                f"{option('folds', raw.folds)} has no part in {option('method', method)}. Use "
                f"{option('method', 'kfold')}."
            )
        if raw.df is not None and raw.matches_sigma:
            raise FitError(
                f"{option('df')} and {option('method', method)} each set the overall smoothing. Give only "
                "one."
            )
        checked = cls(
            method=method,
            alpha=alpha,
            sigma=None if raw.sigma is None else number("sigma", number("sigma", raw.sigma, 0), 1e-60, 1e60),
            smoothing=_smoothing(raw.smoothing),
            df=None if raw.df is None else number("df", raw.df, 0),
            solver=choice("solver", raw.solver, SOLVERS),
            effort=choice("effort", raw.effort, EFFORTS),
            folds=raw.folds
            if isinstance(raw.folds, str | None)
            else whole_number("folds", raw.folds, 2, MOST_FOLDS),
            weights=raw.weights if isinstance(raw.weights, str) else None,
            missing=raw.missing,
            family=family,
            quantile=quantile,
            ar1=_correlation(raw.ar1),
            order=_column("order", raw.order),
            groups=_column("groups", raw.groups),
            variance_by=_column("variance_by", raw.variance_by),
            covariance=covariance,
            bounds=_bounds(raw.bounds),
            vcov="robust" if choice("vcov", raw.vcov, VCOVS) and raw.clusters is not None else raw.vcov,
            clusters=_column("clusters", raw.clusters),
            average=choice("average", raw.average, AVERAGES),
            spread=raw.spread,
            zeros=raw.zeros,
        )
        checked._refuse_conflicts()
        if checked.interpolates and method != "gml":
            raise FitError(
                f"{option('smoothing', 0)} leaves no residuals for {option('method', method)} to judge. "
                f"Leave {keyword('method')} out."
            )
        return checked

    def refuse_beside_parts(self) -> None:
        """Only a likelihood can weigh one predictor against another."""
        given = {
            option("method", self.method): self.method != "gml",
            **{option(name): getattr(self, name) is not None for name in ("sigma", "df", "bounds")},
            **dict.fromkeys(self.structure_names, True),
        }
        for setting in (setting for setting, is_given in given.items() if is_given):
            raise FitError(
                f"{setting} is not available with {self.cause_of_parts}, whose several predictors are fitted "
                "together by the likelihood of independent rows. Leave one of them out."
            )

    def _refuse_conflicts(self) -> None:
        family, structure = self.family, self.structure_names
        for name in (name for name in ("order", "groups") if getattr(self, name) and self.ar1 is None):
            raise FitError(
                f"{option(name)} arranges the rows for {option('ar1')}, which is not given. Add "
                f"{option('ar1', 'estimate')}, or leave it out."
            )
        if self.covariance and len(structure) > 1:
            raise FitError(
                f"{option('covariance')} is the errors' whole covariance, so {structure[0]} cannot be added. "
                "Give one."
            )
        gaussian = structure[1:] if self.ar1 is not None and family.has_pearson_scores else structure
        if gaussian and not family.is_least_squares:
            raise FitError(
                f"{gaussian[0]} describes Gaussian errors, not family {family.name} with the {family.link} "
                "link. Add a term such as s(time) or s(group) to take up the dependence."
            )
        if self.solver == "exact" and self.effort == "quick":
            raise FitError(
                f"{option('solver', 'exact')} leaves nothing out, so {option('effort', 'quick')} has nothing "
                "to save. Give only one."
            )
        if self.clusters and self.covariance:
            raise FitError(
                f"{option('covariance')} is the errors' whole covariance, so {option('clusters')} cannot be "
                "added. Give one."
            )
        if self.vcov == "robust" and self.interpolates:
            raise FitError(
                f"{option('smoothing', 0)} leaves no residuals for {self.robustness}. Leave one of them out."
            )
        if self.is_plain:
            return
        cause = structure[0] if structure else f"family {family.name}"
        if self.leaves_rows_out or (self.matches_sigma and not self.has_known_errors):
            raise FitError(
                f"{option('method', self.method)} is not available with {cause}. Use 'gml' or 'gcv'."
            )
        if self.sigma is not None and self.estimates_errors:
            raise FitError(
                f"{option('sigma')} is for errors that are known, but {cause} estimates them. Use "
                f"{option('method', 'gml')}."
            )
        if self.interpolates:
            raise FitError(
                f"{option('smoothing', 0)} leaves no errors for {cause} to describe. Leave one of them out."
            )

    @property
    def structure_names(self) -> list[str]:
        """The options given that make errors other than independent."""
        given = {
            option("ar1"): self.ar1 is not None,
            option("variance_by"): self.variance_by,
            option("covariance"): self.covariance,
        }
        return [name for name, value in given.items() if value]

    @property
    def sides(self) -> dict[str, str]:
        """The formulas that were given for further predictors."""
        return {name: text for name in ("spread", "zeros") if (text := getattr(self, name)) is not None}

    @property
    def cause_of_parts(self) -> str:
        return option(next(iter(self.sides))) if self.sides else option("family", self.family.name)

    @property
    def columns(self) -> list[str]:
        """Those that options name."""
        given = self.weights, self.order, self.groups, self.variance_by, self.clusters, self.folds
        return [name for name in given if isinstance(name, str)]

    @property
    def robustness(self) -> str:
        """The option that asked for a sandwich."""
        return option("clusters") if self.clusters else option("vcov", "robust")

    @property
    def is_plain(self) -> bool:
        """Whether the errors are independent and Gaussian."""
        return self.family.is_least_squares and not self.structure_names

    @property
    def estimates_errors(self) -> bool:
        """Whether the errors' covariance has unknowns beside σ."""
        return self.ar1 == "estimate" or self.variance_by is not None

    @property
    def has_known_errors(self) -> bool:
        """Whether the errors are Gaussian, with a covariance that is known up to a factor."""
        return self.family.is_least_squares and not self.estimates_errors

    @property
    def known_sigma(self) -> float | None:
        return self.family.known_sigma or self.sigma

    def by(self, method: str = "gml", **changes: Any) -> "Options":
        """The same errors and solver, with all smoothing left to this criterion."""
        free = {"alpha": 1.0, "sigma": None, "smoothing": None, "df": None, "folds": None, **changes}
        return replace(self, method=method, **free)

    @property
    def under_constraints(self) -> "Options":
        """With a method that has a constrained form. GML has none, and leaving rows out would be too slow."""
        if self.method in ("gcv", *_BY_SIGMA):
            return self
        return replace(self, method="gcv" if self.known_sigma is None else "ubr", folds=None)

    @property
    def interpolates(self) -> bool:
        return 0 in (self.smoothing.values() if isinstance(self.smoothing, Mapping) else [self.smoothing])

    @property
    def leaves_rows_out(self) -> bool:
        """Whether the criterion is cross-validation proper, which needs the rows themselves."""
        return self.method in ("loocv", "kfold")

    @property
    def has_target(self) -> bool:
        return self.df is not None or self.matches_sigma

    @property
    def matches_sigma(self) -> bool:
        return issubclass(_BY_SIGMA.get(self.method, Criterion), Discrepancy)

    def criterion(self, shift: float = 0.0) -> Criterion:
        """The criterion on the reduced problem. There GCV stands in for the two that need rows.

        `shift` is by how much a family's deviance exceeds the working sum of squares.
        """
        known = self.known_sigma
        if self.method == "gml":
            return Gml() if known is None else KnownScaleGml(known, shift)
        if known is not None and self.method in _BY_SIGMA:
            return _BY_SIGMA[self.method](known, self.alpha, shift)
        return Gcv(self.alpha, known)


def _correlation(given: Any) -> float | str | None:
    if given is None or (isinstance(given, str) and given == "estimate"):
        return given
    if isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) < 1:
        return float(given)
    raise FitError(f"{option('ar1', given)} will not do: give a correlation between -1 and 1, or 'estimate'.")


def _bounds(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = list(given) if isinstance(given, tuple | list | np.ndarray) and np.iterable(given) else []
    if len(ends) == 2 and all(
        end is None or (isinstance(end, Real) and not isinstance(end, bool)) for end in ends
    ):
        lower, upper = (
            absent if end is None else float(end)
            for end, absent in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if lower < upper and (math.isfinite(lower) or math.isfinite(upper)):
            return lower, upper
    raise FitError(
        f"{option('bounds', given)} will not do: give a lower and a higher limit, as in "
        f"{either('(0, 1)', '0 1')}. One of them may be {either('None', 'none')}."
    )


def _column(name: str, given: Any) -> str | None:
    if given is None or isinstance(given, str):
        return given
    raise FitError(
        f"{option(name)} takes the name of a column, not a {type(given).__name__}. Put the values in the "
        "data."
    )


def _side(name: str, given: Any) -> str | None:
    if given is None or isinstance(given, str):
        return given
    raise FitError(f'{option(name)} takes a formula as text, such as "~ s(x)", not a {type(given).__name__}.')


def _smoothing(given: Any) -> float | dict[str, float] | None:
    if isinstance(given, Mapping | pd.Series):
        return {str(label): _ratio(value, label) for label, value in given.items()}
    return None if given is None else _ratio(given)


def _ratio(value: Any, label: Any = None) -> float:
    setting = option("smoothing", value)
    if label is not None:
        setting = either(f"smoothing[{label!r}]={value!r}", f'--smoothing "{label}={value}"')
    if isinstance(value, Real) and not isinstance(value, bool) and float(value) >= 0:
        if float(value) in (0, math.inf) or 1e-100 < float(value) < 1e100:
            return float(value)
        raise FitError(
            f"{setting} is too extreme. Give 0 to interpolate, or inf to remove the penalised part."
        )
    raise FitError(
        f"{setting} will not do: give λ/θ as a number (0 interpolates, inf removes the penalised part), or "
        f"{either('a mapping like fit.smoothing', 'TERM=VALUE')}."
    )
