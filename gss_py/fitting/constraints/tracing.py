"""Some terms along one variable, as polynomial pieces whose extremes can be found exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gss_py.columns.sampling import chunks
from gss_py.engine.conditions import PiecewisePolynomial, nodes
from gss_py.formula import Expression
from gss_py.posterior.model import Model
from gss_py.posterior.state_space import StateSpacePosterior
from gss_py.spaces.basis import KernelSections
from gss_py.spaces.capped import Capped, uncapped
from gss_py.spaces.interval import Interval, Polynomials
from gss_py.spaces.parametric import Jump, Powers
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.products import Locations

# The margins that are polynomials between their knots.
TRACEABLE = Polynomials, Periodic, Powers, Jump
_FEWEST_PIECES = 24
# Beyond this degree powers lose more to rounding than a short piece gains from them.
_HIGHEST_DEGREE = 9

Values = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Tracer:
    """Rows on the model's basis; or `as_values`, with the model's own fit as the only column."""

    model: Model
    as_values: bool = False

    def rows(
        self, terms: Sequence[int], values: Values, along: Expression | None = None, order: int = 0
    ) -> np.ndarray:
        """The terms' sum, or its derivative `along` a variable, where the variables have these values."""
        model, size = self.model, len(next(iter(values.values())))
        if self.as_values and isinstance(model.posterior, StateSpacePosterior):
            points = values[model.design.inputs[0][0].text][:, None]
            return model.posterior.curve_values(0, points, order)[:, None]
        parts = []
        for part in chunks(size, self._width):
            rows = self._on_basis(terms, {name: x[part] for name, x in values.items()}, along, order)
            parts.append(rows @ model.posterior.coefficients[:, None] if self.as_values else rows)
        return np.vstack(parts)

    def level(self) -> PiecewisePolynomial:
        """The intercept, less the centre of the response."""
        posterior = self.model.posterior
        return separate(np.array([[posterior.intercept[0]] if self.as_values else posterior.intercept_row]))

    def along(
        self,
        terms: Sequence[int],
        variable: Expression,
        span: tuple[float, float],
        held: Values,
        order: int = 0,
    ) -> PiecewisePolynomial:
        """Over the `span` of a variable, once for each row of values at which the others are `held`."""
        design = self.model.design
        members = {
            j for term in terms for j in design.components[term].members if variable in design.inputs[j]
        }
        knots = np.concatenate([np.linspace(*span, 2), *map(self.model.posterior.knots, members)]).clip(*span)
        breaks = np.unique(knots)
        if len(breaks) <= _FEWEST_PIECES // 2:
            breaks = np.union1d(breaks, np.linspace(*span, _FEWEST_PIECES + 1))
        # A product of margins in one variable has the sum of their degrees.
        degree = max(
            sum(self._degree(j) for j in design.components[term].members if j in members) for term in terms
        )
        t = nodes(int(np.clip(degree - order, 0, _HIGHEST_DEGREE)))
        copies = len(next(iter(held.values()), [0]))
        x = np.tile(breaks[:-1] + t[:, None] * np.diff(breaks), copies)
        values = {name: np.tile(column.repeat(len(breaks) - 1), len(t)) for name, column in held.items()}
        rows = self.rows(terms, {**values, variable.text: x.ravel()}, variable, order)
        columns = np.flatnonzero(rows.any(axis=0))
        pieces = PiecewisePolynomial.through(rows[:, columns].reshape(*x.shape, len(columns)), columns)
        # The m-th derivative of a spline kernel's sections vanishes at the ends of the domain.
        margins = [design.margins[j] for j in members]
        natural = all(isinstance(margin, Interval) and margin.m == order for margin in margins)
        return replace(pieces, natural=natural and isinstance(self.model.basis, KernelSections))

    @property
    def _width(self) -> int:
        return self.model.design.null_size + sum(self.model.basis.ranks)

    def _on_basis(
        self, terms: Sequence[int], values: Values, along: Expression | None, order: int
    ) -> np.ndarray:
        design, basis, size = self.model.design, self.model.basis, len(next(iter(values.values())))
        components = [design.components[term] for term in terms]
        members = {j for component in components for j in component.members}
        points = {j: np.column_stack([values[v.text] for v in design.inputs[j]]) for j in members}
        at, rows = Locations(design.margins, points, size), np.zeros((size, self._width), order="F")
        blocks = design.blocks(basis.ranks)
        for component in components:
            derivative = {j: (order,) for j in component.members if order and along in design.inputs[j]}
            rows[:, list(component.null)] = component.null_columns(at, derivative)
            for which in component.subspaces:
                unpenalised = [part.margin for part in design.subspaces[which] if not part.penalised]
                # Most subspaces of a term with by= belong to other levels.
                if all(at.null(j, derivative).any() for j in unpenalised):
                    basis.write(which, at, derivative, rows[:, blocks[which]])
        return rows

    def _degree(self, j: int) -> int:
        whole = self.model.design.margins[j]
        match margin := uncapped(whole):
            case Interval(m=m):
                # Kernel sections have one degree more, which cancels only in some fits.
                return 2 * m - (not isinstance(self.model.basis, KernelSections) or isinstance(whole, Capped))
            case Polynomials(m=m):
                return m - 1
            case Periodic(m=m):
                return 2 * m
            case Powers(coefficients=coefficients):
                return len(coefficients) - 1
        assert isinstance(margin, Jump)
        return margin.order


def separate(rows: np.ndarray) -> PiecewisePolynomial:
    """Values that stand alone, one for each row."""
    columns = np.flatnonzero(rows.any(axis=0))
    return PiecewisePolynomial(rows[None][:, :, columns], columns)
