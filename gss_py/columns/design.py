"""The frozen design: all that is needed to turn rows, old or new, into the columns [T Z]."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.columns.margins import points_of
from gss_py.columns.random import RandomTerm
from gss_py.data import Rows, Schema
from gss_py.formula import Expression, Formula, Smooth
from gss_py.spaces.capped import Capped, uncapped
from gss_py.spaces.margin import Margin
from gss_py.spaces.matern import Matern
from gss_py.spaces.parametric import Coding, Jump, Powers
from gss_py.spaces.products import Derivative, Locations, Subspace, moving_margins
from gss_py.spaces.regression_spline import RegressionSpline


@dataclass(frozen=True)
class Component:
    """A term as laid out: its products of margins, its columns of T, its subspaces.

    `names` label the columns of a wholly parametric term, and are empty for any other. `indicators` are the
    margins, one for each level of a by= factor, that take that factor's place in the subspaces.
    """

    label: str
    products: tuple[tuple[int, ...], ...]
    null: tuple[int, ...]
    subspaces: tuple[int, ...]
    names: tuple[str, ...]
    indicators: tuple[int, ...] = ()

    @cached_property
    def members(self) -> list[int]:
        return list(dict.fromkeys(j for members in (*self.products, self.indicators) for j in members))

    def null_columns(self, at: Locations, derivative: Derivative) -> np.ndarray:
        parts = [at.null_product(members, derivative) for members in self.products]
        if derivative:
            # A product without the differentiated margin, such as a level's mean, is constant along it.
            moving = moving_margins(derivative)
            parts = [part * (moving <= set(own)) for part, own in zip(parts, self.products, strict=True)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


@dataclass(frozen=True, eq=False)
class Design:
    """`inputs[j]` are the variables of `margins[j]`; `components` follow `formula.terms`.

    The engine sees T − `centre` and y − `response_centre`. Only the intercept is changed by that.
    """

    formula: Formula
    schema: Schema
    margins: tuple[Margin, ...]
    inputs: tuple[tuple[Expression, ...], ...]
    components: tuple[Component, ...]
    subspaces: tuple[Subspace, ...]
    subspace_labels: tuple[str, ...]
    centre: np.ndarray
    response_centre: float
    random: tuple[RandomTerm, ...] = ()

    @property
    def random_terms(self) -> list[int]:
        return [item.term for item in self.random]

    @property
    def eliminated(self) -> list[int]:
        """The terms whose effects are no columns of [T Z]: all the random ones, or none."""
        return [item.term for item in self.random if not item.subspaces]

    @property
    def penalised_margins(self) -> set[int]:
        return {part.margin for subspace in self.subspaces for part in subspace if part.penalised}

    @property
    def null_size(self) -> int:
        return len(self.centre)

    def group_of(self, item: RandomTerm) -> Expression:
        return self.inputs[item.grouping][0]

    def levels_of(self, item: RandomTerm) -> int:
        return len(self.schema.variables[self.group_of(item).text].levels)

    @property
    def predictors(self) -> int:
        """K."""
        return len(self.formula.parts) or 1

    @property
    def intercepts(self) -> int:
        """T begins with these, one for each predictor."""
        return self.predictors * self.formula.intercept

    @property
    def subspace_predictors(self) -> np.ndarray:
        """The predictor of each subspace, (q,)."""
        pairs = zip(self.formula.terms, self.components, strict=True)
        return np.array([term.predictor for term, item in pairs for _ in item.subspaces], dtype=int)

    def terms_of(self, predictor: int) -> tuple[int, ...]:
        return tuple(k for k, term in enumerate(self.formula.terms) if term.predictor == predictor)

    def beside(self, term: int) -> tuple[int, ...]:
        """The terms of this one's predictor."""
        return self.terms_of(self.formula.terms[term].predictor)

    def null_of(self, predictor: int) -> list[int]:
        """A predictor's columns of T."""
        return [predictor] * self.formula.intercept + self.parts(self.terms_of(predictor), False)[0]

    def positions(self, ranks: Sequence[int]) -> list[np.ndarray]:
        """Where each predictor's columns stand in [T Z]."""
        owners = np.repeat(self.subspace_predictors, ranks)
        features = (self.null_size + np.flatnonzero(owners == k) for k in range(self.predictors))
        return [np.append(self.null_of(k), own).astype(int) for k, own in enumerate(features)]

    def find(self, labels: str | Iterable[str]) -> list[int]:
        """The positions of the terms with these labels."""
        known = [component.label for component in self.components]
        return [known.index(term.label) for term in self.formula.expand(labels)]

    def variables(self, terms: Iterable[int]) -> list[Expression]:
        members = (j for term in terms for j in self.components[term].members)
        return list(dict.fromkeys(variable for j in members for variable in self.inputs[j]))

    def parts(self, terms: Iterable[int], intercept: bool = True) -> tuple[list[int], list[int]]:
        """The columns of T and the subspaces of some terms."""
        chosen = [self.components[term] for term in terms]
        null = [*range(intercept * self.intercepts)] + [j for item in chosen for j in item.null]
        return null, [b for item in chosen for b in item.subspaces]

    def term_of(self, subspace: int) -> Component:
        return next(component for component in self.components if subspace in component.subspaces)

    def is_capped(self, subspace: int) -> bool:
        """Whether the user's k= limits it."""
        return any(
            p.penalised and isinstance(self.margins[p.margin], Capped) for p in self.subspaces[subspace]
        )

    def chosen(self) -> dict[str, dict[str, float]]:
        """The options that the data chose, by their margin's label: m for m="auto", and a Matérn range."""
        found: dict[str, dict[str, float]] = {}
        for term, component in zip(self.formula.terms, self.components, strict=True):
            margins = {
                self.inputs[j]: self.margins[j]
                for j in component.members
                if not isinstance(self.margins[j], Powers | Coding | Jump | RegressionSpline)
            }
            for spec in (spec for spec in term.margins if isinstance(spec, Smooth)):
                margin = uncapped(margins[spec.variables])
                if isinstance(margin, Matern) and "range" not in spec.options:
                    found.setdefault(spec.label, {})["range"] = margin.range
                elif spec.options.get("m") == "auto":
                    found.setdefault(spec.label, {})["m"] = vars(margin)["m"]
        return found

    def locations(self, rows: Rows) -> Locations:
        """The rows as points of every margin whose variables they hold."""
        points = {
            j: points_of(rows, variables)
            for j, variables in enumerate(self.inputs)
            if all(variable.text in rows.values for variable in variables)
        }
        return Locations(self.margins, points, len(rows))

    def null_columns(self, at: Locations) -> np.ndarray:
        """T, not centred, (n, M)."""
        columns = [component.null_columns(at, {}) for component in self.components]
        return np.hstack([np.ones((at.size, self.intercepts)), *columns])

    def target(self, rows: Rows) -> np.ndarray:
        """The response less the offset."""
        assert rows.response is not None
        return rows.response if rows.offset is None else rows.response - rows.offset

    def known(self, rows: Rows) -> np.ndarray | float:
        """What the predictor has beyond [T Z]·(d, b)."""
        return self.response_centre if rows.offset is None else rows.offset + self.response_centre

    def blocks(self, ranks: Sequence[int]) -> list[slice]:
        """Where each subspace's features stand in [T Z]."""
        ends = (self.null_size + np.cumsum(ranks, dtype=int)).tolist()
        return [slice(end - rank, end) for end, rank in zip(ends, ranks, strict=True)]
