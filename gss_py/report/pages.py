"""The three reports: of a fit, of a selection and of a comparison."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gss_py.errors import GssError
from gss_py.formula import Formula
from gss_py.inference.comparison import comparison_table
from gss_py.inference.components import component_table
from gss_py.inference.overview.data import edf_by_model
from gss_py.inference.overview.tables import Overview
from gss_py.inference.selection import OPTIMISM, Step
from gss_py.posterior.model import Model
from gss_py.report import choices, method
from gss_py.report.figures import checks
from gss_py.report.figures.svg import svg
from gss_py.report.fit_page import fit_context
from gss_py.report.numbers import fixed
from gss_py.report.pictures import Picture
from gss_py.report.tables import Column, Table
from gss_py.report.templating import Templates
from gss_py.report.wording import Wording
from gss_py.storage.paths import PathLike, output_path, writing


@dataclass(frozen=True)
class Page:
    """The arguments of `report`."""

    path: PathLike | None
    title: str | None
    templates: PathLike | None

    def of_fit(self, overview: Overview) -> str:
        return self._publish("fit.html", lambda: fit_context(overview))

    def of_selection(
        self,
        overview: Overview,
        full: Formula,
        steps: Sequence[Step],
        table: pd.DataFrame,
        options: Mapping[str, Any],
        least_p: float,
    ) -> str:
        """`options` are those of `select` itself: rule, level, keep and seed."""
        model, rule = overview.model, options["rule"]
        kept = [component.label for component in model.design.components]
        given = {
            key: value for key, value in options.items() if value != [] and (key != "level" or rule == "test")
        }
        return self._publish(
            "selection.html",
            lambda: {
                **fit_context(overview),
                "title": f"Selecting a model of {Wording(model).response}",
                "full_formula": full.text,
                "outcome": choices.selection_sentence(full, kept, rule, options["level"]),
                "optimism": OPTIMISM,
                "steps": choices.step_table(table),
                "pairs": choices.pair_matrix(full, steps, rule, least_p),
                "call": f"fit = {method.call('select', full.text, model, given)}.fit",
            },
        )

    def of_comparison(self, models: Sequence[Model]) -> str:
        return self._publish("comparison.html", lambda: _comparison_context(models))

    def _publish(self, template: str, context: Callable[[], dict[str, Any]]) -> str:
        """The arguments are checked before the figures are drawn."""
        if self.title is not None and not isinstance(self.title, str):
            raise GssError(f"title={self.title!r} will not do: give text.")
        file, templates = None if self.path is None else output_path(self.path), Templates(self.templates)
        values = context()
        page = templates.render(template, **{**values, "title": self.title or values["title"]})
        if file is not None:
            with writing(file) as stream:
                stream.write(page.encode("utf-8", "replace"))
        return page


def _comparison_context(models: Sequence[Model]) -> dict[str, Any]:
    scores, edf = comparison_table(models), edf_by_model([component_table(model) for model in models])
    numbered = list(enumerate(models, start=1))
    calls = [f"fit{k} = {method.call('ssanova', model.design.formula.text, model)}" for k, model in numbered]
    differences = scores["delta_aic"].dropna()
    return {
        "title": f"Comparing {len(models)} models of {Wording(models[0]).response}",
        "sentences": choices.comparison_sentences(scores),
        "notes": [f"Model {k}: {note}" for k, model in numbered for note in model.notes],
        "scores": choices.score_table(scores, models),
        "imports": method.imports(models),
        "terms": Table("terms", edf, [Column(key, f"Model {key}", fixed) for key in edf.columns], None),
        "picture": Picture(
            svg(checks.aic_differences, differences),
            "Differences in AIC: " + ", ".join(f"model {k}, {value:.1f}" for k, value in differences.items()),
            "Models within the shaded band, 2 wide, are about as well supported as the best.",
        )
        if len(differences) > 1
        else None,
        "call": "\n".join([*calls, f"gss.compare({', '.join(f'fit{k}' for k, _ in numbered)})"]),
        "versions": method.versions(),
    }
