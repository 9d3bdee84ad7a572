"""What the numbers say, in plain sentences."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from gss_py.errors import GssError, listing
from gss_py.formula import Smooth
from gss_py.inference.effects.axes import Axis, name_of
from gss_py.inference.effects.levels import drawn_by_level
from gss_py.inference.effects.panels import Curves, Panel, Surface
from gss_py.inference.effects.passages import Passages
from gss_py.inference.overview.tables import LEVEL, Overview, TermEvidence
from gss_py.inference.variables import columns_by_term
from gss_py.report import passages, shapes
from gss_py.report.numbers import approximate, counted, p_phrase, percent, position
from gss_py.report.prose import code, codes, var
from gss_py.report.scales import EffectScale
from gss_py.report.wording import Wording
from gss_py.spaces.parametric import Jump

BADGES = {
    "supported": "Supported",
    "weak": "Weak evidence",
    "indirect": "Indirect evidence",
    "none": "No evidence",
    "held": "Constrained",
}
_MOST_DESCRIBED = 4
# With fewer levels than this, their spread is too poorly known to quote.
_POPULATION = 8


@dataclass(frozen=True)
class Finding:
    """`grade` is a key of BADGES."""

    grade: str
    labels: tuple[str, ...]
    text: str


class Narrative:
    def __init__(self, overview: Overview, panels: Mapping[int, Sequence[Panel]], part: int = 0) -> None:
        """Its sentences are about the predictor so numbered."""
        self.overview, self.panels, self.part = overview, panels, part
        wording = Wording(overview.model)
        self.design, self.response, self.measure = (
            overview.model.design,
            wording.subject(part),
            EffectScale.of(overview.model, part),
        )
        self.passages = Passages(overview.model, part)
        self.by_term = {item.term: item for item in overview.evidence}
        self.tested = sum(item.presence != "held" for item in overview.evidence)

    def all(self) -> list[Finding]:
        """By size: constrained terms, supported ones, doubtful ones; then the rest together."""
        evidence = self.overview.evidence
        findings = [
            Finding(grade, (self._label(item.term),), self.sentence(item.term))
            for grade in ("held", "supported", "weak", "indirect")
            for item in evidence
            if item.presence == grade
        ]
        if rest := sorted(item.term for item in evidence if item.presence == "none"):
            these = "this term" if len(rest) == 1 else "any of these terms"
            text = (
                f"The data give no evidence for {these}, given the others. That does not show that there "
                "is no effect: a small one could go unseen."
            )
            findings.append(Finding("none", tuple(map(self._label, rest)), text))
        return findings

    def verdict(self) -> str:
        """Which terms matter, which are curved and which interactions hold, for a model of several."""
        supported = [item for item in self.overview.evidence if item.presence == "supported"]
        count = self.tested
        kind = "terms" if count == len(self.by_term) else "unconstrained terms"
        if count < 2:
            return ""
        if not supported:
            names = dict.fromkeys(var(name) for item in self.overview.evidence for name in item.jointly)
            together = f" Taken whole, {listing(names)} may still matter." if names else ""
            return f"The data support none of the {count} {kind}, each given the others.{together}"
        some = f"{len(supported)} of the {count}"
        if len(supported) == count:
            some = "both" if count == 2 else f"all {count}"
        which = "; the largest is" if len(supported) > 1 else ":"
        sentences = [f"The data support {some} {kind}{which} {code(self._label(supported[0].term))}."]
        curved = [
            item.term for item in supported if item.departure == "supported" and self._is_line(item.term)
        ]
        interactions = [
            term
            for term, item in self.by_term.items()
            if self._is_interaction(term) and not item.inclusive and item.presence != "held"
        ]
        held = [self._label(item.term) for item in supported if item.term in interactions]
        found = {"curvature": list(map(self._label, curved)), "interaction": held}
        clauses = [f"of {kind} in {codes(labels)}" for kind, labels in found.items() if labels]
        if clauses:
            sentences.append(f"There is evidence {', and '.join(clauses)}.")
        if interactions and not held:
            sentences.append("No interaction is supported.")
        return " ".join(sentences)

    def caveat(self) -> str:
        count = self.tested
        multiplicity = (
            f"A term counts as supported only if its GML test holds at 5% after Holm's adjustment for "
            f"{count} terms; the p-values quoted are before adjustment. "
            if count > 1
            else "The term counts as supported if its GML test holds at 5%. " * count
        )
        if count < len(self.by_term):
            multiplicity = f"A constrained term is not tested. {multiplicity.replace('The term', 'Another')}"
        return (
            f"{multiplicity}{self.measure.caveat}These are associations in the data at hand. They do not "
            f"show that changing a predictor would change {var(Wording(self.overview.model).response)}."
        )

    def sentence(self, term: int) -> str:
        if (part := self.design.formula.terms[term].predictor) != self.part:
            return Narrative(self.overview, self.panels, part).sentence(term)
        item, p = self.by_term[term], self._p(term, "GML")
        share = f"; {percent(self.overview.terms['share'].iloc[term])} of the terms' variance"
        if item.presence == "held":
            return self._description(item) or "Its figure shows the estimate under the constraints."
        if item.presence == "supported":
            claim = re.sub("^the ", "The ", self._claim(item))
            opening = f"{claim} ({p}{share * (len(self.by_term) > 1)})."
            return " ".join(filter(None, [opening, self._shape(item), self._hierarchy(item)]))
        if item.presence == "weak":
            opening = (
                f"There is a hint that {self._claim(item, capital=False)} ({p}), but with "
                f"{counted(self.tested, 'term')} tested it could well be chance."
            )
        elif item.presence == "indirect":
            opening = f"This term's own test is not decisive ({p}).{self._indirect(item)}"
        else:
            opening = f"The data give no evidence for this term, given the others ({p})."
        return " ".join(filter(None, [opening, self._hierarchy(item)]))

    def _indirect(self, item: TermEvidence) -> str:
        """What speaks for a term that its own test does not, other than a term built on it."""
        overview, text = self.overview, ""
        if overview.tests["GML_parametric"].iloc[item.term] <= LEVEL:
            part = "a straight line" if self._is_line(item.term) else "its parametric part"
            text += f" But it seems to depart from {part} ({self._p(item.term, 'GML_parametric')})."
        for name in item.jointly:
            p = p_phrase(overview.variables.loc[name, "p_value"], overview.least_p_value)
            text += f" Taken together, the terms in {var(name)} are significant ({p})."
        return text

    def _claim(self, item: TermEvidence, capital: bool = True) -> str:
        """A user's name keeps its case even at the start of a sentence."""
        margins = self.design.formula.terms[item.term].margins
        names = self._names(item.term)
        the = "The" if capital else "the"
        if bar := self.design.formula.terms[item.term].bar:
            effects = ["mean"] * bar.intercept + [f"effect of {code(term.label)}" for term in bar.effects]
            return f"{the} levels of {var(name_of(bar.group))} differ in their {listing(effects)}"
        if jump := self._jump(item.term):
            return (
                f"{the} curve of {self.response} against {names[0]} has a {'bend' if jump.order else 'step'}"
            )
        if item.inclusive and len(names) > 1:
            return f"{self.response} is associated with {listing(names)} taken together"
        if item.inclusive:
            return f"{the} levels of {names[0]} do not all have an effect of zero"
        if len(names) == 1 or not self._is_interaction(item.term):
            axis = self.design.schema.variables[margins[0].variables[0].text]
            verb = "differs between the levels of" if axis.kind == "factor" else "is associated with"
            if getattr(margins[0], "kind", None) == "periodic":
                verb = "follows a cycle in"
            return f"{self.response} {verb} {listing(names)}"
        groups = [listing(var(name_of(variable)) for variable in margin.variables) for margin in margins]
        swing = self.panels[item.term][-1].quantity if self.panels[item.term] else None
        if swing and swing.role == "swing" and swing.within:
            other = next((name for name in groups if name != var(swing.within.name)), groups[0])
            return f"{the} cycle of {self.response} in {var(swing.within.name)} changes with {other}"
        joint = "joint " * (len(groups) > 2)
        return (
            f"{the} {joint}association of {self.response} with {listing(groups[:-1])} depends on {groups[-1]}"
        )

    def _shape(self, item: TermEvidence) -> str:
        sentences = [self._description(item)]
        if item.departure is not None:
            p = self._p(item.term, "GML_parametric")
            more, less = "goes beyond its parametric part", "its parametric part"
            if getattr(self.design.formula.terms[item.term].margins[0], "kind", None) == "lspline":
                more, less = (
                    "departs from the functions that its operator leaves unpenalised",
                    "the operator's own model",
                )
            elif self._is_line(item.term):
                more, less = "is curved", "a straight line"
            elif self._is_linear_in_each(item.term):
                more, less = "is curved", "a straight line in each variable"
            sentences.append(
                {
                    "supported": f"The relationship {more} ({p}).",
                    "weak": f"There is weak evidence that the relationship {more} ({p}).",
                    "none": f"The data do not show that more than {less} is needed ({p}).",
                }[item.departure]
            )
        return " ".join(filter(None, sentences))

    def _beside_offset(self, term: int) -> str:
        """A rate can fall with the exposure while the count itself rises."""
        formula = self.design.formula
        own = {column for variable in formula.terms[term].variables for column in variable.columns}
        shared = sorted(own.intersection(column for offset in formula.offsets for column in offset.columns))
        if not shared:
            return ""
        return f"That leaves out the offset, which also changes with {listing(map(var, shared))}."

    def _description(self, item: TermEvidence) -> str:
        """Of the term's columns over all their terms, where they can be set, and otherwise of the term."""
        if drawn_by_level(self.overview.model, item.term):
            return self._between_levels(item.term)
        whole = self._of_columns(item.term)
        return whole or " ".join(filter(None, [self._of_term(item), self._beside_offset(item.term)]))

    def _of_columns(self, term: int) -> str:
        axes, panels = [] if self._jump(term) else self.passages.columns_of(term), self.panels[term]
        # An expression may have no value once one of its columns is the same in every row.
        with suppress(GssError):
            if len(axes) == 1:
                return f"{self._of_column(term, axes[0])} {self._spread(term)}".strip()
            if len(axes) == 2 and panels and not panels[0].quantity.per:
                found = self.passages.within(axes[0], axes[1])
                return passages.of_groups(axes[0], axes[1], found, self.measure, self._subject)
        return ""

    @property
    def _subject(self) -> str:
        return self.response if self.measure.is_plain else self.measure.subject

    def _of_column(self, term: int, axis: Axis) -> str:
        """A column that is in several terms of its own is described under the largest."""
        model, measure, reads = self.overview.model, self.measure, columns_by_term(self.design)
        own = [k for k, item in self.by_term.items() if reads[k] == {axis.name} and not self._jump(k)]
        own = [k for k in own if self.passages.columns_of(k)]
        if (
            first := next((k for k in own if self.by_term[k].presence in ("supported", "held")), term)
        ) != term:
            return f"The whole effect of {var(axis.name)} is given under {code(self._label(first))}."
        passage = self.passages.along(axis)
        text = passages.of_column(axis, passage, measure, self._subject)
        if self._is_slope(term) and own == [term] and self.design.variables([term])[0].column:
            text = self._per_unit(axis, self.passages.slope(axis))
        family = model.likelihood
        means = self.passages.means(axis, passage) if family.has_intercept and not measure.is_plain else None
        if means is None:
            return text
        where = "" if text.startswith(("As", "Within")) or axis.is_factor else passages.stretch(axis, passage)
        return f"{text} {passages.of_means(passage, means, measure, where)}".strip()

    def _is_slope(self, term: int) -> bool:
        spec, names = self.design.formula.terms[term].margins[0], self.design.components[term].names
        is_factor = self.design.schema.variables[spec.variables[0].text].kind == "factor"
        return len(names) == 1 and getattr(spec, "transform", None) in (None, "center") and not is_factor

    def _per_unit(self, axis: Axis, limits: Iterable[float]) -> str:
        measure, step = self.measure, "unit" if axis.scale.kind == "number" else "day"
        change = measure.change(*limits)
        if measure.is_plain:
            change = f"a change in {self.response} of {measure.interval(*limits)}"
        return f"One more {step} of {var(axis.name)} goes with {change}."

    def _spread(self, term: int) -> str:
        scale = self.design.schema.variables[self.design.variables([term])[0].text]
        if len(scale.levels) < _POPULATION or not (spread := self.overview.between_levels(term)):
            return ""
        return f"The standard deviation between levels is about {approximate(spread)}{self.measure.unit}."

    def _of_term(self, item: TermEvidence) -> str:
        """The direction is left unsaid where the term is only the effect at some other variable's zero."""
        panels = self.panels[item.term]
        if not panels or item.conditional:
            return ""
        first, measure, subject = panels[0], self.measure, self.measure.subject
        surfaces = [
            panel for panel in panels if isinstance(panel, Surface) and panel.quantity == first.quantity
        ]
        if (jump := self._jump(item.term)) and isinstance(first, Curves):
            where = f"{var(first.axis.name)} = {position(first.axis, jump.at)}"
            if not jump.order and not measure.is_plain:
                return f"The step at {where} is {measure.change(*self._coefficient(item.term))}."
            what = {0: self.response, 1: "the slope"}.get(jump.order, f"derivative {jump.order}")
            change = measure.on_link.interval(*self._coefficient(item.term))
            return f"At {where}, {what}{measure.unit} changes by {change}."
        if first.quantity.per is not None:
            measure, subject = measure.on_link, f"the slope in {var(first.quantity.per.name)}"
        elif self._is_interaction(item.term):
            return self._interaction(panels, surfaces)
        if isinstance(first, Surface):
            return shapes.of_surfaces(surfaces, measure, subject)
        if first.by is not None:
            return ""
        if first.axis.is_factor:
            return f"{shapes.of_levels(first, measure, subject)} {self._spread(item.term)}".strip()
        if first.quantity.per is not None or not self._is_slope(item.term):
            return shapes.of_curve(first, measure, subject)
        return self._per_unit(first.axis, self._coefficient(item.term))

    def _between_levels(self, term: int) -> str:
        table = self.overview.variances
        table = table[(table["term"] == term) & table["name"].str.startswith("sd(")]
        parts = [
            f"{approximate(row.estimate)} for "
            f"{'the mean' if row.name == 'sd(Intercept)' else code(row.name[3:-1])}"
            for row in table[:_MOST_DESCRIBED].itertuples()
        ]
        return f"The standard deviation between levels{self.measure.unit} is about {listing(parts)}."

    def _interaction(self, panels: Sequence[Panel], surfaces: Sequence[Surface]) -> str:
        for panel in (panel for panel in panels[::-1] if isinstance(panel, Curves) and not panel.held):
            if panel.quantity.role == "swing":
                return shapes.of_swing(panel, self.measure)
            if panel.by and 0 < len(panel.by.scale.levels) <= _MOST_DESCRIBED and not panel.axis.is_factor:
                return shapes.of_each_level(panel, self.measure)
            if panel.by and not panel.by.is_factor and (contrast := shapes.of_slices(panel, self.measure)):
                return contrast
        return shapes.of_interaction(surfaces, self.measure) if surfaces else ""

    def _coefficient(self, term: int) -> list[float]:
        row = self.overview.coefficients.loc[self.design.components[term].names[0]]
        return [row["estimate"], row["lower"], row["upper"]]

    def _hierarchy(self, item: TermEvidence) -> str:
        above = self._supported_above(item)
        if item.conditional:
            others = codes(map(self._label, item.inside))
            return f"Its test is at the baseline of the other variables in {others}, so read them together."
        if not above:
            return ""
        others = codes(map(self._label, above))
        if item.presence == "supported":
            own = self._names(item.term)
            over = listing(dict.fromkeys(name for k in above for name in self._names(k) if name not in own))
            by_rows = self.overview.model.averages_over_data(above) or self.passages.columns_of(item.term)
            where = (
                f" over the values of {over} in the data" if by_rows else f" over the whole range of {over}"
            )
            whole = where if over else ""
            return f"This is an average{whole}, which {others} {'modifies' if len(above) == 1 else 'modify'}."
        return f"Even so, the evidence for {others} shows a role for {listing(self._names(item.term))}."

    def _supported_above(self, item: TermEvidence) -> list[int]:
        return [other for other in item.inside if self.by_term[other].presence == "supported"]

    def _jump(self, term: int) -> Jump | None:
        margin, *others = (self.design.margins[j] for j in self.design.components[term].members)
        return margin if isinstance(margin, Jump) and not others else None

    def _is_interaction(self, term: int) -> bool:
        return len(self.design.formula.terms[term].margins) > 1

    def _is_line(self, term: int) -> bool:
        """Whether the term's unpenalised part is one straight line, which an L-spline's need not be."""
        first, *others = self.design.formula.terms[term].margins
        is_single = len(self.design.components[term].null) == 1 and not others
        return is_single and len(self._names(term)) == 1 and "operator" not in first.options

    def _is_linear_in_each(self, term: int) -> bool:
        """Whether every smooth margin leaves just its linear functions unpenalised."""
        return all(
            margin.kind in ("polynomial", "thinplate")
            and margin.options.get("m", 2) == 2
            and len(margin.variables) < 4
            for margin in self.design.formula.terms[term].margins
            if isinstance(margin, Smooth)
        )

    def _names(self, term: int) -> list[str]:
        return list(dict.fromkeys(var(name_of(variable)) for variable in self.design.variables([term])))

    def _label(self, term: int) -> str:
        return self.design.components[term].label

    def _p(self, term: int, column: str) -> str:
        return p_phrase(self.overview.tests[column].iloc[term], self.overview.least_p_value)
