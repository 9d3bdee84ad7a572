"""What the results of `inverse` and `nonlinear` share: a function recovered from indirect observations."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from gss_py.arguments import choice, entry_point
from gss_py.columns.queries import Query
from gss_py.data import Rows
from gss_py.fitting.constraints.constraint import Constraint, checked_constraints
from gss_py.functionals.functional import is_functional
from gss_py.functionals.operator import functional_rows
from gss_py.functionals.space import Space
from gss_py.inference.checks import interpolation_note
from gss_py.inference.components import smoothing_series
from gss_py.inference.intervals import KINDS, Request, intervals
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.prediction import predict, rows_to_predict
from gss_py.problems.indirect.record import RecoveryRecord
from gss_py.problems.indirect.words import outline
from gss_py.report.outline import Drawing, Outline
from gss_py.result import Result
from gss_py.terminal import one_line, printable

Record = TypeVar("Record", bound=RecoveryRecord)

_METHODS = ("gml", "gcv", "ubr", "discrepancy")


def checked_options(method: Any, **given: Any) -> Options:
    return Options.checked(method=choice("method", method, _METHODS), average="domain", **given)


def constraints_on(space: Space, given: Any) -> list[Constraint]:
    """Their places may be bare numbers, as in `predict`."""
    return [
        item
        if is_functional(item.at) or isinstance(item.at, Mapping | pd.DataFrame)
        else replace(item, at=space.frame(space.points(f"at in constraints[{k}]", item.at)))
        for k, item in enumerate(checked_constraints(given))
    ]


def diagnosed(record: Record) -> Record:
    """The record with what its diagnostics have to say."""
    return replace(record, notes=(*record.notes, *_diagnostics(record)))


def _diagnostics(record: RecoveryRecord) -> Iterator[Note]:
    found = record.sensitivity
    if rough := interpolation_note(record.model):
        yield rough
    elif not record.model.search.converged:
        yield Note(
            "not_converged",
            "The search did not converge, so this may not be the best fit. Try another method or start, "
            "tighten the tolerance of any solver inside a forward model, or give smoothing=.",
        )
    if found is not None and found.is_large:
        remedy = "" if record.model.options.method == "gml" else " method='gml' is steadier."
        yield Note(
            "sensitive_to_smoothing",
            f"A smoothing that predicts the observations well need not recover {record.name} well. "
            f"Others that the data support as well change {record.name} by {found.change:.3g} (root "
            f"mean square), where the smoothest of them varies by {found.spread:.3g}.{remedy} Trust "
            "only the features that stay when smoothing= is varied, or add what you know with shape=.",
        )


class Recovery(Result[Record]):
    def __repr__(self) -> str:
        name = type(self).__name__
        return printable(
            f"<{name} {one_line(self.formula)}: {self.nobs:,} observations, edf {self.edf:.2f}, "
            f"sigma {self.sigma:.4g}>"
        )

    @property
    def formula(self) -> str:
        """The function's name and its space."""
        return self._record.model.design.formula.text

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return len(self._record.observed)

    @property
    def edf(self) -> float:
        """tr A, the effective degrees of freedom, with one for each parameter."""
        return self._record.edf

    @property
    def sigma(self) -> float:
        """The error standard deviation at weight 1."""
        return self._record.model.sigma

    @property
    def score(self) -> float:
        """The value of the criterion that `method` names."""
        return self._record.model.score

    @property
    def converged(self) -> bool:
        """Whether every search reached its minimum."""
        return self._record.model.search.converged

    @property
    def chosen(self) -> dict[str, dict[str, float]]:
        """Options that the data chose, by margin: `m` for m="auto", and a Matérn `range`."""
        return self._record.model.design.chosen()

    @property
    def smoothing(self) -> pd.Series:
        """λ/θ for each penalised subspace. Passing it back reproduces the fit."""
        return smoothing_series(self._record.model, self._record.spent)

    @property
    def fitted(self) -> pd.Series:
        """What the fit predicts for each observation used."""
        return pd.Series(self._record.fitted, self._record.observed.index.copy(), name="fitted", copy=True)

    @property
    def residuals(self) -> pd.Series:
        """The observations less their fitted values."""
        return (self._record.observed - self._record.fitted).rename("residuals")

    @property
    def pieces(self) -> int:
        """How many independent pieces of information the data hold (Wahba 8.2).

        They are the unpenalised unknowns, and the directions whose `signal_to_noise` is above 1.
        """
        return self._record.pieces

    @property
    def quadrature_error(self) -> float:
        """The most that a fitted value changes when its integrals are taken on another mesh."""
        return self._record.quadrature_error

    @entry_point
    def eigenvalues(self) -> pd.DataFrame:
        """A row for each independent direction of the penalised part, best observed first.

        `eigenvalue` is that of Wahba 8.2, with the largest θ as 1. `signal_to_noise` is the variance that the
        function is expected to give that direction, over σ². `z` is the size of the data in that direction,
        over σ: about 1 where they are only noise. These describe the data, so they rest on the free GML fit.
        `kept` is the share of the direction that this fit's smoothing keeps.
        """
        return self._record.eigenvalues.copy()

    @entry_point
    def predict(
        self,
        at: Any = None,
        *,
        derivative: int | Mapping[str, int] | None = None,
        terms: str | Iterable[str] | None = None,
    ) -> pd.Series:
        """The function at some places, or any `Functional` of it. By default, on a grid over its region.

        Args:
            derivative: An order or, in two dimensions, orders by coordinate, such as {"x": 1}.
            terms: Labels of terms, or "Intercept", to give their sum alone.
        """
        query = self._query(terms, derivative)
        rows, index = self._rows(at, query)
        return pd.Series(predict(self._record.model, query, rows), index, name="fit")

    @entry_point
    def interval(
        self,
        at: Any = None,
        *,
        level: float = 0.95,
        kind: str = "mean",
        derivative: int | Mapping[str, int] | None = None,
        terms: str | Iterable[str] | None = None,
        unconditional: bool = False,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Columns `fit`, `se`, `lower` and `upper`. The arguments of `predict` apply.

        Args:
            kind: "mean", the Bayesian interval; "simultaneous", for all the rows at once; or "bootstrap".
            unconditional: Allow for the uncertainty of the smoothing parameters.
            draws, seed: For "simultaneous" (10,000 draws by default) and "bootstrap" (500).
        """
        kind = choice("kind", kind, [name for name in KINDS if name != "observation"])
        request = Request.checked(kind, level, unconditional, False, draws, seed)
        query = self._query(terms, derivative)
        rows, index = self._rows(at, query)
        values = intervals(self._record.model, query, rows, request)
        return pd.DataFrame(values, index, ["fit", "se", "lower", "upper"])

    def _outline(self) -> Outline:
        return outline(self._record)

    def _drawings(self) -> Sequence[Drawing]:
        from gss_py.problems.indirect.figures import drawings

        return drawings(self._record)

    def _query(self, terms: Any, derivative: Any) -> Query:
        columns = self._record.space.columns
        if len(columns) == 1 and derivative is not None and not isinstance(derivative, Mapping):
            derivative = {columns[0]: derivative}
        return Query.of(self._record.model.design, terms, derivative)

    def _rows(self, at: Any, query: Query) -> tuple[Rows, pd.Index]:
        """Places label their own rows, unless they come with an index."""
        record = self._record
        model, space = record.model, record.space
        if is_functional(at):
            rows = functional_rows(at, model, query, record.cells)
            return rows, rows.index
        data = space.frame(record.grid() if at is None else space.points("at", at))
        index = at.index.copy() if isinstance(at, pd.Series | pd.DataFrame) else None
        if index is None:
            index = pd.DataFrame(data).set_index(list(data)).index
        return rows_to_predict(model, query, data).rows, index
