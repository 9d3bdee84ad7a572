"""From a full formula to the terms that the data support: screening if need be, then backward elimination."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, inf, nan
from typing import Any

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.points import Collinear
from gss_py.data import Training
from gss_py.errors import FitError, option
from gss_py.fitting.regression import fit_model
from gss_py.formula import Formula, Smooth, Term
from gss_py.inference.components import smoothing_series
from gss_py.inference.elimination import RULES, ByTest, Verdict
from gss_py.inference.hypotheses import Tester
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.progress import progress

OPTIMISM = (
    "The same data chose these terms, so the final fit's p-values and intervals are optimistic. "
    "Confirm them on new data."
)
# More smoothing parameters than this among the interactions, and they are screened first.
_MOST_AT_ONCE = 30
_BATCH = 8
_LEAST_DRAWS = 9999
_SCREENING_LEVEL = 0.05
# How often every waiting pair is screened, and the multiple of the limit within which a p-value is promising.
_SWEEPS, _PROMISING = 2, 10
# A term that passes the screen is tested again in full, so until then a coarser basis and fewer rows do.
_FULL, _SCREENING = Budget(), Budget(flipped_rows=1000, coarseness=6.0)
_INESTIMABLE = "the data cannot tell its unpenalised columns from those of the other terms"


@dataclass(frozen=True)
class Step:
    """`action` is "screened out", "passed screen", "dropped" or "kept"."""

    term: str
    action: str
    value: float
    threshold: float
    reason: str
    gain: float = float("nan")


def _variables(term: Term) -> frozenset[tuple[int, str]]:
    """A term is built only on terms of its own predictor."""
    return frozenset((term.predictor, (x.inner if x.is_factor else x).text) for x in term.variables)


def _is_interaction(term: Term) -> bool:
    return len(term.margins) > 1


def _narrowed(training: Training, formula: Formula) -> Training:
    """The same rows with only what `formula` reads, so that a fit equals one made from that formula."""
    rows, schema = training.rows, training.schema
    texts = [variable.text for variable in formula.variables]
    names = [name for expression in (*formula.variables, *formula.offsets) for name in expression.columns]
    return training._replace(
        rows=replace(
            rows, values={t: rows.values[t] for t in texts}, columns={n: rows.columns[n] for n in names}
        ),
        schema=replace(
            schema,
            columns={n: schema.columns[n] for n in names},
            variables={t: schema.variables[t] for t in texts},
        ),
    )


class Selector:
    """Each interaction is tested at level/(their number), which bounds the chance of keeping a false one.

    The main effects that no interaction needs are then a second family, treated the same way.
    """

    def __init__(
        self,
        formula: Formula,
        training: Training,
        options: Options,
        rule: str,
        level: float,
        keep: Collection[Term],
        seed: int,
        robust: bool = True,
    ) -> None:
        self.formula, self.training, self.options = formula, training, options
        self.rule, self.level, self.seed, self.robust = rule, level, seed, robust
        self.asked = {term.label for term in keep}
        self.fixed = self._with_parents([*keep, *(term for term in formula.terms if term.bar)])
        self.candidates = [term for term in formula.terms if _is_interaction(term) and term not in self.fixed]
        self.pair_level = level / max(len(self.candidates), 1)
        # Enough draws that about twenty of them lie beyond the strictest limit.
        self.draws = max(_LEAST_DRAWS, min(ceil(20 * len(formula.terms) / level), 200_000))
        if rule == "test" and level * self.draws < 2 * len(formula.terms):
            raise FitError(
                f"{option('level', level, 'g')}, shared among {len(formula.terms)} terms, is beyond what "
                f"{self.draws:,} draws can show. Give at least {2 * len(formula.terms) / self.draws:.2g}."
            )
        self.steps: list[Step] = []
        self._last: tuple[object, Any] = None, None

    def run(self) -> Model:
        base = [term for term in self.formula.terms if term not in self.candidates]
        if self._fits_at_once() and (whole := self._fit_if_estimable(self.formula.terms)):
            model = whole
            terms, verdicts = self._eliminate(model, self.formula.terms, self.candidates, self.pair_level)
        else:
            model, terms, verdicts = self._screen_and_eliminate(base)
        mains = [term for term in terms if not _is_interaction(term) and self._is_free(term, terms)]
        terms, main_verdicts = self._eliminate(model, terms, mains, self.level / max(len(mains), 1))
        for term in terms:
            verdict = {**verdicts, **main_verdicts}.get(term.label)
            if verdict:
                self._record(term, "kept", verdict)
            else:
                self.steps.append(
                    Step(term.label, "kept", float("nan"), float("nan"), self._why_needed(term, terms))
                )
        return self._fit(terms)

    def _fits_at_once(self) -> bool:
        subspaces = sum(
            2 ** sum(isinstance(spec, Smooth) for spec in term.margins) - 1 for term in self.candidates
        )
        enough_rows = 4 * len(self.formula.terms) <= len(self.training.rows)
        return len(self.candidates) <= 1 or (subspaces <= _MOST_AT_ONCE and enough_rows)

    def _screen_and_eliminate(self, terms: list[Term]) -> tuple[Model, list[Term], dict[str, Verdict]]:
        """A weak pair may show only once the strong ones are fitted, so the screen is repeated.

        Promising pairs are tried against each new fit. When none of those passes, so are the others, once.
        """
        model, verdicts, screened = self._fit(terms), dict[str, Verdict](), dict[str, Verdict]()
        waiting, limit, tested, sweeps = self.candidates, max(_SCREENING_LEVEL, self.level), list[Term](), 0
        budget = _SCREENING if self.rule == "test" else _FULL
        while waiting:
            fresh = self._screen(model, terms, tested, limit)
            if not any(verdict.keep for verdict in fresh.values()) and sweeps < _SWEEPS:
                fresh |= self._screen(model, terms, [term for term in waiting if term not in tested], limit)
                tested, sweeps = waiting, sweeps + 1
            for term in [term for term in tested if term.label not in fresh]:
                self.steps.append(Step(term.label, "screened out", nan, nan, _INESTIMABLE))
                waiting = [other for other in waiting if other != term]
            screened |= fresh
            passing = [term for term in tested if term.label in fresh and fresh[term.label].keep]
            room = max(1, min(_BATCH, len(self.training.rows) // 4 - len(terms)))
            passed = sorted(passing, key=lambda term: fresh[term.label].support, reverse=True)[:room]
            if not passed:
                break
            # Each can be estimated alone. Those that cannot be together wait for the next screen.
            while not (
                larger := self._fit_if_estimable(
                    self._with_parents([*terms, *passed]), len(passed) > 1, budget
                )
            ):
                passed = passed[: len(passed) // 2]
            for term in passed:
                self._record(term, "passed screen", screened[term.label])
            tried = self._with_parents([*terms, *passed])
            waiting, limit = [term for term in waiting if term not in tried], self.pair_level
            tested = [term for term in waiting if screened[term.label].value <= _PROMISING * limit]
            terms, verdicts = self._eliminate(larger, tried, self.candidates, limit)
            model = self._fit(terms, budget) if len(terms) < len(tried) and self.rule != "signal" else larger
        for term in waiting:
            self._record(term, "screened out", screened[term.label])
        if model.budget == _SCREENING:
            model = self._fit(terms)
            terms, verdicts = self._eliminate(model, terms, self.candidates, self.pair_level)
        return model, terms, verdicts

    def _screen(
        self, model: Model, terms: list[Term], waiting: list[Term], limit: float
    ) -> dict[str, Verdict]:
        """Test each waiting term against the current fit. One that the data cannot estimate gets no verdict.

        A batch of them shares one pass over the rows. A score test needs their columns, but not their θ.
        """
        size = max(1, min(_BATCH, (model.n - model.design.null_size) // 8))
        verdicts = {}
        for start in progress(range(0, len(waiting), size), "Screening"):
            for batch, widened in self._widened(model, terms, waiting[start : start + size]):
                rule = ByTest(
                    widened, Tester(widened, max(self.draws // 3, _LEAST_DRAWS), self.seed, self.robust)
                )
                for term in batch:
                    among = widened.design.find([other.label for other in self._with_parents([*terms, term])])
                    verdicts[term.label] = rule.weigh(widened.design.find(term.label), among, limit)
        return verdicts

    def _widened(
        self, model: Model, terms: list[Term], batch: list[Term]
    ) -> Iterator[tuple[list[Term], Model]]:
        """The model at its own θ, with the columns of the batch, or of its parts that can be estimated."""
        formula = self.formula.with_terms(self._with_parents([*terms, *batch]))
        held = defaultdict(lambda: inf, smoothing_series(model).to_dict())
        try:
            wide = fit_model(
                formula,
                _narrowed(self.training, formula),
                self.options.by("gml", smoothing=held),
                budget=_SCREENING,
            )
        except Collinear:
            for part in (batch[: len(batch) // 2], batch[len(batch) // 2 :]) if len(batch) > 1 else ():
                yield from self._widened(model, terms, part)
            return
        # To the tests, that θ is where their searches start.
        search = replace(wide.search, fixed=np.full(len(wide.theta), nan))
        yield batch, replace(wide, options=replace(wide.options, smoothing=None), search=search)

    def _eliminate(
        self, model: Model, terms: Sequence[Term], family: Collection[Term], level: float
    ) -> tuple[list[Term], dict[str, Verdict]]:
        """Drop the weakest free term of the family until every one earns its place."""
        rule = RULES[self.rule](model, Tester(model, self.draws, self.seed, self.robust))
        position = {term.label: model.design.find(term.label) for term in terms}
        terms, verdicts = list(terms), dict[str, Verdict]()
        self.fixed += [model.design.formula.terms[k] for k in model.design.eliminated]
        for _ in progress(range(len(terms) + 1), "Eliminating"):
            among = [k for term in terms for k in position[term.label]]
            free = [term for term in terms if term in family and self._is_free(term, terms)]
            if len(terms) == 1 and not self.formula.intercept:
                free = []
            # Verdicts from before the last drop only say whom to judge first: the weakest, until one that
            # is judged afresh stays the weakest. If none fails, all are judged afresh.
            verdicts, fresh = (
                {term.label: verdicts[term.label] for term in free if term.label in verdicts},
                [],
            )
            while True:
                failing = [term for term in free if term.label in verdicts and not verdicts[term.label].keep]
                weakest = min(failing, key=lambda term: verdicts[term.label].support, default=None)
                unjudged = [term for term in free if term.label not in verdicts]
                due = [term for term in unjudged or ([weakest] if weakest else free) if term not in fresh]
                if not due:
                    break
                verdicts[due[0].label] = rule.weigh(position[due[0].label], among, level)
                fresh.append(due[0])
            if weakest is None:
                break
            self._record(weakest, "dropped", verdicts[weakest.label])
            terms.remove(weakest)
        return terms, verdicts

    def _fit(self, terms: Iterable[Term], budget: Budget = _FULL) -> Model:
        formula = self.formula.with_terms(terms)
        if (formula, budget) != self._last[0]:
            model = fit_model(formula, _narrowed(self.training, formula), self.options, budget=budget)
            self._last = (formula, budget), model
        return self._last[1]

    def _fit_if_estimable(
        self, terms: Iterable[Term], has_fallback: bool = True, budget: Budget = _FULL
    ) -> Model | None:
        with suppress(*[Collinear] * has_fallback):
            return self._fit(terms, budget)
        return None

    def _with_parents(self, terms: Collection[Term]) -> list[Term]:
        """These terms and those that they are built on, in the formula's order."""
        outer = [_variables(term) for term in terms if _is_interaction(term)]
        return [
            term
            for term in self.formula.terms
            if term in terms or any(_variables(term) < each for each in outer)
        ]

    def _needing(self, term: Term, terms: Sequence[Term]) -> list[Term]:
        return [other for other in terms if _is_interaction(other) and _variables(term) < _variables(other)]

    def _is_free(self, term: Term, terms: Sequence[Term]) -> bool:
        return term not in self.fixed and not self._needing(term, terms)

    def _why_needed(self, term: Term, terms: Sequence[Term]) -> str:
        if term.label in self.asked:
            return "it is listed in keep"
        needing = self._needing(term, terms)
        if term in self.fixed and not needing:
            return "random effects describe how the data were collected"
        return (
            f"{needing[0].label} is built on it" if needing else "a model without an intercept needs a term"
        )

    def _record(self, term: Term, action: str, verdict: Verdict) -> None:
        self.steps.append(
            Step(term.label, action, verdict.value, verdict.threshold, verdict.reason, verdict.gain())
        )
