"""`select` and `compare`, and their results."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import pandas as pd

from gss_py.arguments import choice, entry_point, flag, number, whole_number
from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import FitError, Message, either, marked, option, suggestion
from gss_py.fit import Fit, checked_fit
from gss_py.fitting.regression import prepare
from gss_py.formula import Formula
from gss_py.inference.comparison import comparison_table
from gss_py.inference.elimination import RULES
from gss_py.inference.selection import OPTIMISM, Selector, Step
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.report import choices
from gss_py.report.outline import Outline
from gss_py.report.summary import Summary
from gss_py.report.wording import Wording
from gss_py.result import Reported
from gss_py.terminal import one_line, printable

_UNCONSTRAINED = (
    "select tests and scores terms, which is not valid under "
    f"{either('shape=, bounds= or constraints=', 'shape= or --bounds')}. Select without them, then add them "
    "to the formula chosen."
)


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Reported):
    """The outcome of `select`: the final `fit`, and how it was reached from the full `formula`.

    Its report is the final fit's, with the steps and the evidence for each pair.
    """

    _template = "selection.html"

    fit: Fit
    formula: str
    rule: str
    level: float
    seed: int
    _steps: tuple[Step, ...]
    _full: Formula
    _keep: tuple[str, ...]
    _draws: int
    _robust: bool = True
    _sides: tuple[tuple[str, str], ...] = ()

    @property
    def terms(self) -> list[str]:
        """The labels of the terms kept."""
        return self.fit.terms

    @property
    def table(self) -> pd.DataFrame:
        """Every step in order: its `term`, `action`, the rule's `value` and `threshold`, and the `reason`.

        `gain` is the share by which the term lowers the squared error, or the deviance, of rows left out.
        """
        index = pd.RangeIndex(1, len(self._steps) + 1, name="step")
        return pd.DataFrame(
            [asdict(step) for step in self._steps], index, [item.name for item in fields(Step)]
        )

    def _outline(self) -> Outline:
        sentence = choices.selection_sentence(self._full, self.terms, self.rule, self.level)
        return Outline(
            title=f"Selecting a model of {Wording(self.fit._model).response}",
            formula=self.fit.formula,
            in_notebook=[sentence],
            tables={"Steps": choices.step_table(self.table)},
        )

    def _sections(self) -> Mapping[str, Any]:
        from gss_py.report.choice_pages import selection_sections

        options = {"rule": self.rule, "level": self.level, "keep": list(self._keep), "seed": self.seed}
        options["robust"] = self._robust
        options |= dict(self._sides)
        return selection_sections(
            self.fit._overview, self._full, self._steps, self.table, options, 1 / (self._draws + 1)
        )

    def _notes(self) -> Sequence[Note]:
        return [Note("selection_optimism", OPTIMISM), *self.fit.notes]

    def __repr__(self) -> str:
        return self._text(Message(option("rule", self.rule)))

    def _text(self, rule: str) -> str:
        terms = [printable(step.term) for step in self._steps]
        width = max(map(len, terms), default=0)
        return printable(
            f"Selection by {rule}{f' at level {self.level:g}' * (self.rule == 'test')} from "
            f"{one_line(self.formula)}",
            "",
            *(
                f"  {term:<{width}}  {step.action:<13}  {step.reason}"
                + f"; held-out gain {choices.gain(step.gain)}" * (not math.isnan(step.gain))
                for term, step in zip(terms, self._steps, strict=True)
            ),
            "",
            f"Selected: {one_line(self.fit.formula)}",
            OPTIMISM,
        )


@single_threaded_blas()
def select(
    formula: str,
    data: Any,
    *,
    rule: str = "test",
    level: float = 0.05,
    keep: str | Iterable[str] = (),
    seed: int = 0,
    robust: bool = True,
    context: Mapping[str, Any] | None = None,
    **fit_options: Any,
) -> Selection:
    """Reduce a full formula to the terms that the data support. An interaction keeps its main effects.

    Every candidate is fitted to the rows that are complete for the full formula.

    Args:
        rule: "test" (the GML test), "gcv", "gml", or "signal" (keep 95% of the fitted signal).
        level: For "test", the chance of keeping any false interaction.
        keep: Terms that must stay.
        seed: For the tests' Monte Carlo draws.
        robust: Whether the tests allow for uneven and non-Gaussian errors, as in `Fit.test`.
        fit_options: As for `ssanova`, except `smoothing` and `df`.
    """
    allowed = [item.name for item in fields(Options) if item.name not in ("smoothing", "df")]
    if any(fit_options.get(name) is not None for name in ("bounds", "constraints")):
        raise FitError(_UNCONSTRAINED)
    for name, value in fit_options.items():
        if name in ("smoothing", "df") and value is not None:
            raise FitError(
                f"select cannot hold {option(name)} fixed while the terms change. Select first, then refit "
                "with it."
            )
        if name not in (*allowed, "smoothing", "df"):
            raise FitError(
                f"select has no option {name!r}.{suggestion(name, [*allowed, 'rule', 'level', 'keep'])}"
            )
    rule, level = choice("rule", rule, RULES), number("level", level, 0, 1)
    if rule != "test" and level != 0.05:
        raise FitError(
            f"{option('level', level, 'g')} has no part in {option('rule', rule)}. Use "
            f"{option('rule', 'test')}, or leave it out."
        )
    robust = flag("robust", robust)
    if fit_options.get("clusters") is not None and (rule in ("gcv", "gml") or not robust):
        cause = option("rule", rule) if robust else either("robust=False", "--no-robust")
        raise FitError(
            f"{cause} takes the rows to be independent, and {option('clusters')} says that they are not. "
            "Leave it out."
        )
    kept = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else list(keep)
    if not all(isinstance(label, str) for label in kept):
        raise FitError(
            f"{option('keep', keep)} will not do: give a term's label, such as 's(x)', or a list of them."
        )
    parsed, training, options = prepare(formula, data, context, **fit_options)
    # The rule "gml" reads it only to allow for a family's overdispersion.
    if not robust and rule != "test" and (rule != "gml" or options.family.scale is None):
        raise FitError(
            f"{either('robust=False', '--no-robust')} has no part in {option('rule', rule)}. Use "
            f"{option('rule', 'test')}, or leave it out."
        )
    if parsed.shapes:
        raise FitError(_UNCONSTRAINED)
    selector = Selector(
        parsed,
        training,
        options,
        rule,
        level,
        parsed.expand(kept) if kept else (),
        whole_number("seed", seed, 0),
        robust,
    )
    fit = checked_fit(selector.run(), training, data)
    return Selection(
        fit,
        parsed.text,
        rule,
        level,
        selector.seed,
        tuple(selector.steps),
        parsed,
        tuple(kept),
        selector.draws,
        robust,
        tuple(options.sides.items()),
    )


class Comparison(Reported, pd.DataFrame):
    """The table that `compare` gives. It is a DataFrame that can also write a report."""

    _metadata = ["_models"]  # noqa: RUF012
    _template = "comparison.html"

    def _outline(self) -> Outline:
        scores = choices.score_table(self, self._models)
        return Outline(
            title=f"Comparing {len(self._models)} models of {Wording(self._models[0]).response}",
            in_notebook=[],
            tables={} if scores is None else {"Scores": scores},
        )

    def _sections(self) -> Mapping[str, Any]:
        from gss_py.report.choice_pages import comparison_sections

        return comparison_sections(self._models)

    def _notes(self) -> Sequence[Note]:
        return [
            Note(note.code, f"Model {k}: {marked(note)}")
            for k, model in enumerate(self._models, start=1)
            for note in model.notes
        ]

    def __repr__(self) -> str:
        return printable(*super().__repr__().split("\n"))

    def _repr_html_(self) -> str | None:
        """pandas would cut the formulas short."""
        if not self._outline().tables:
            return pd.DataFrame._repr_html_(self)
        return Summary(self._outline, notes=())._repr_html_()


@entry_point
def compare(*fits: Fit) -> Comparison:
    """A row for each fit of the same response: `formula`, `nobs`, `edf`, `sigma`, `r_squared` and scores.

    Lower `gcv`, `gml` and `aic` are better. `gml` is a likelihood of the residuals from the unpenalised
    columns, so it is given only when all the fits have the same ones.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise FitError("compare takes two or more fits, as in gss.compare(first, second).")
    models = tuple(fit._model for fit in fits)
    table = Comparison(comparison_table(models))
    table._models = models
    return table
