"""The tables of a summary or a report, and how strong the evidence for each term is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from gss_py.formula import Parametric, Random, Smooth
from gss_py.inference import components
from gss_py.inference.hazards import proportionality
from gss_py.inference.hypotheses import Outcome, Tester, anova_table
from gss_py.inference.random_effects import variance_table
from gss_py.inference.variables import columns_by_term, terms_by_column, variable_table
from gss_py.likelihoods.cox import harrell
from gss_py.posterior.model import Model
from gss_py.posterior.residuals import predictor
from gss_py.spaces.margin import Margin
from gss_py.spaces.nominal import Levels, Nominal
from gss_py.spaces.parametric import Coding

LEVEL = 0.05
Grade = Literal["supported", "weak", "indirect", "none", "held"]


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjustment, which bounds the chance of any false finding. NaN is no test, and stays NaN."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


def grade(p_value: float, adjusted: float) -> Grade:
    return "supported" if adjusted <= LEVEL else "weak" if p_value <= LEVEL else "none"


def _has_every_level(margin: Margin) -> bool:
    return isinstance(margin, Coding) and margin.null_size == len(margin.table)


@dataclass(frozen=True)
class TermEvidence:
    """What the GML tests say of one term. One that is "held" by constraints has no tests.

    `jointly` names those columns of a main effect whose terms are significant together. Its `presence` is
    "indirect" if its own test is not, but that one is, or its second question, or a term built on it.

    `departure` grades the second question, and is None where that is not a question of its own. `inside`
    lists the terms of higher order that are built on this one. It is `conditional` if one of them has a
    margin that is not centred, so that this term is the effect where that margin is zero. An interaction is
    `inclusive` if it also holds main effects that the formula lacks, as s(x, by=g) does without s(x).
    """

    term: int
    presence: Grade
    jointly: tuple[str, ...]
    departure: Grade | None
    inside: tuple[int, ...]
    conditional: bool
    inclusive: bool


@dataclass(frozen=True, eq=False)
class Overview:
    """`draws` and `seed` are the defaults of `Fit.anova`, so that the two give the same p-values."""

    model: Model
    draws: int = 9999
    seed: int = 0

    @property
    def least_p_value(self) -> float:
        """The floor of a Monte Carlo p-value."""
        return 1 / (self.draws + 1)

    @cached_property
    def outcomes(self) -> dict[tuple[int, str], Outcome]:
        return self.tester.every_term()

    @cached_property
    def tester(self) -> Tester:
        return Tester(self.model, self.draws, self.seed)

    @cached_property
    def variables(self) -> pd.DataFrame:
        return variable_table(self.model, lambda terms: self.tester.together(terms).p_values[2])

    @property
    def shares_variables(self) -> bool:
        """Whether some predictor is in several terms, so that `variables` says more than `terms`."""
        return any(len(terms) > 1 for terms in terms_by_column(self.model.design).values())

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        return components.coefficient_table(self.model)

    @cached_property
    def terms(self) -> pd.DataFrame:
        return components.component_table(self.model)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The p-values of `Fit.anova`, and the GML ones adjusted over the terms."""
        table = anova_table(self.model, self.outcomes).drop(columns="edf")
        table.insert(3, "Holm", holm(table["GML"].to_numpy()))
        return table.assign(Holm_parametric=holm(table["GML_parametric"].to_numpy()))

    @cached_property
    def subspaces(self) -> pd.DataFrame:
        return components.subspace_table(self.model).assign(
            smoothing=components.smoothing_series(self.model).to_numpy()[: len(self.model.theta)]
        )

    @cached_property
    def r_squared(self) -> tuple[float, float]:
        """As it is, and adjusted."""
        return components.r_squared(self.model)

    @cached_property
    def survival(self) -> tuple[int, float, pd.DataFrame] | None:
        """For survival data: the events, the concordance, and the check of proportional hazards."""
        rows = self.model.rows
        if rows is None or not self.model.likelihood.responses.timed:
            return None
        return int(rows.y.sum()), harrell(rows, predictor(self.model)), proportionality(self.model)

    @cached_property
    def sigmas(self) -> pd.Series | None:
        """The error standard deviation of each source, if they have their own."""
        return components.sigma_series(self.model)

    @cached_property
    def variances(self) -> pd.DataFrame:
        return variance_table(self.model)

    @cached_property
    def evidence(self) -> list[TermEvidence]:
        """For each term, predictor by predictor, the largest share first."""
        parts = [term.predictor for term in self.model.design.formula.terms]
        return [self._evidence(int(term)) for term in np.lexsort([-self.terms["share"].to_numpy(), parts])]

    def between_levels(self, term: int) -> float | None:
        """σ√θ: for a random intercept, the standard deviation of the population that its levels come from."""
        design = self.model.design
        component = design.components[term]
        if [type(design.margins[j]) for j in component.members] not in ([Nominal], [Levels]):
            return None
        return float(self.model.sigma * np.sqrt(self.model.theta[component.subspaces[0]]))

    def _is_centred(self, margin: Smooth | Parametric | Random) -> bool:
        if not isinstance(margin, Parametric):
            return True
        return (
            margin.transform == "by"
            and self.model.design.schema.variables[margin.variable.text].kind == "factor"
        )

    def _evidence(self, term: int) -> TermEvidence:
        design, row = self.model.design, self.tests.iloc[term]
        columns = columns_by_term(design)
        orders = [len(written.margins) for written in design.formula.terms]
        inside = tuple(
            k for k in design.beside(term) if columns[term] <= columns[k] and orders[term] < orders[k]
        )
        # In several predictors, a variable's test as a whole says nothing of one of them.
        whole = [name for name, own in sorted(terms_by_column(design).items()) if term in own]
        whole *= design.predictors == 1 or "" in design.formula.parts
        whole *= not design.formula.terms[term].predictor
        component, held = design.components[term], term in self.model.imposed.terms
        presence, own = grade(row["GML"], row["Holm"]), self.variables["p_value"][whole]
        jointly = tuple(own.index[own <= LEVEL]) if orders[term] == 1 else ()
        above = any(self.tests["Holm"].iloc[other] <= LEVEL for other in inside)
        if presence == "none" and (jointly or above or row["GML_parametric"] <= LEVEL):
            presence = "indirect"
        return TermEvidence(
            term=term,
            presence="held" if held else presence,
            jointly=jointly,
            departure=grade(row["GML_parametric"], row["Holm_parametric"])
            if component.null and component.subspaces and not held
            else None,
            inside=inside,
            inclusive=not design.formula.terms[term].bar
            and (
                len(component.products) > 1
                or any(_has_every_level(design.margins[j]) for j in component.products[0])
            ),
            conditional=any(
                not self._is_centred(margin) and not set(margin.variables[0].columns) <= columns[term]
                for other in inside
                for margin in design.formula.terms[other].margins
            ),
        )
