"""What the numbers say, in plain sentences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gss_py.errors import listing
from gss_py.inference.effects_axes import name_of
from gss_py.inference.effects_panels import Curves, Panel
from gss_py.inference.overview import Evidence, Overview
from gss_py.report.captions import course
from gss_py.report.numbers import counted, p_phrase, percent, rough
from gss_py.report.wording import Wording

BADGES = {"supported": "Supported", "weak": "Weak evidence", "none": "No evidence"}


@dataclass(frozen=True)
class Finding:
    """`grade` is a key of BADGES."""

    grade: str
    labels: tuple[str, ...]
    text: str


class Findings:
    def __init__(self, overview: Overview, panels: Mapping[int, Sequence[Panel]]) -> None:
        self.overview, self.panels = overview, panels
        self.design, self.response = overview.model.design, Wording(overview.model).response
        self.by_term = {item.term: item for item in overview.evidence}

    def all(self) -> list[Finding]:
        """The supported terms by size, then the doubtful ones, then those without evidence together."""
        evidence = self.overview.evidence
        findings = [
            Finding(grade, (self._label(item.term),), self.sentence(item.term))
            for grade in ("supported", "weak")
            for item in evidence
            if item.presence == grade
        ]
        unsupported = sorted(item.term for item in evidence if item.presence == "none")
        needed = [term for term in unsupported if self._supported_above(self.by_term[term])]
        findings += [Finding("none", (self._label(term),), self.sentence(term)) for term in needed]
        rest = [term for term in unsupported if term not in needed]
        if rest:
            these = "this term" if len(rest) == 1 else "any of these terms"
            text = (
                f"The data give no evidence for {these}, given the others. That does not show that there "
                "is no effect: a small one could go unseen, and the figures show how large it could be."
            )
            findings.append(Finding("none", tuple(map(self._label, rest)), text))
        return findings

    def caveat(self) -> str:
        count = len(self.by_term)
        multiplicity = (
            f"A term counts as supported only if its GML test holds at 5% after Holm's adjustment for "
            f"{count} terms; the p-values quoted are before adjustment. "
            if count > 1
            else "The term counts as supported if its GML test holds at 5%. "
        )
        return (
            f"{multiplicity}These are associations in the data at hand. They do not show that changing a "
            f"predictor would change {self.response}."
        )

    def sentence(self, term: int) -> str:
        item, p = self.by_term[term], self._p(term, "GML")
        share = f"; {percent(self.overview.terms['share'].iloc[term])} of the terms' variance"
        if item.presence == "supported":
            opening = f"{self._claim(item)} ({p}{share * (len(self.by_term) > 1)})."
            return " ".join(filter(None, [opening, self._shape(item), self._hierarchy(item)]))
        if item.presence == "weak":
            opening = (
                f"There is a hint that {self._claim(item, capital=False)} ({p}), but with "
                f"{counted(len(self.by_term), 'term')} tested it could well be chance."
            )
        else:
            opening = f"The data give no evidence for this term, given the others ({p})."
        return " ".join(filter(None, [opening, self._hierarchy(item)]))

    def _claim(self, item: Evidence, capital: bool = True) -> str:
        """A user's name keeps its case even at the start of a sentence."""
        margins = self.design.formula.terms[item.term].margins
        names = self._names(item.term)
        the = "The" if capital else "the"
        if len(names) == 1 or not self._is_interaction(item.term):
            axis = self.design.schema.variables[margins[0].variables[0].text]
            verb = "differs between the levels of" if axis.kind == "factor" else "is associated with"
            return f"{self.response} {verb} {listing(names)}"
        if len(names) == 2:
            return f"{the} association of {self.response} with {names[0]} depends on {names[1]}"
        return f"{the} joint association of {self.response} with {listing(names[:-1])} depends on {names[-1]}"

    def _shape(self, item: Evidence) -> str:
        """The direction is left unsaid where the term is only the effect at some other variable's zero."""
        panels, component = self.panels[item.term], self.design.components[item.term]
        first = panels[0] if len(panels) == 1 else None
        is_curve = isinstance(first, Curves) and first.by is None and not first.axis.is_factor
        sentences = []
        if isinstance(first, Curves) and is_curve and first.quantity.role == "term" and not item.conditional:
            sentences.append(self._direction(item, first))
        if item.departure is not None:
            p, straight = self._p(item.term, "GML_parametric"), is_curve and len(component.null) == 1
            if straight and self._is_line(item.term):
                more, less = "is curved", "a straight line"
            else:
                more, less = "goes beyond its parametric part", "its parametric part"
            sentences.append(
                {
                    "supported": f"The relationship {more} ({p}).",
                    "weak": f"There is weak evidence that the relationship {more} ({p}).",
                    "none": f"The data do not show that more than {less} is needed ({p}).",
                }[item.departure]
            )
        return " ".join(sentences)

    def _direction(self, item: Evidence, curves: Curves) -> str:
        component, axis = self.design.components[item.term], curves.axis
        spec = self.design.formula.terms[item.term].margins[0]
        if len(component.names) == 1 and getattr(spec, "transform", None) in (None, "center"):
            row = self.overview.coefficients.loc[component.names[0]]
            step = "unit" if axis.scale.kind == "number" else "day"
            return (
                f"One more {step} of {axis.name} goes with a change of {rough(row['estimate'])} in "
                f"{self.response} (95% interval {rough(row['lower'])} to {rough(row['upper'])})."
            )
        where = "Within a cycle" if axis.periodic else "Over most of the data"
        return f"{where}, the fitted effect {course(curves)}."

    def _hierarchy(self, item: Evidence) -> str:
        above = self._supported_above(item)
        if item.conditional:
            others = listing(map(self._label, item.inside))
            return f"This holds at the baseline of the other variables in {others}, so read them together."
        if not above:
            return ""
        others = listing(map(self._label, above))
        if item.presence == "supported":
            return f"This is an average, which {others} {'modifies' if len(above) == 1 else 'modify'}."
        return f"Even so, the evidence for {others} shows a role for {listing(self._names(item.term))}."

    def _supported_above(self, item: Evidence) -> list[int]:
        return [other for other in item.inside if self.by_term[other].presence == "supported"]

    def _is_interaction(self, term: int) -> bool:
        return len(self.design.components[term].products[0]) > 1

    def _is_line(self, term: int) -> bool:
        """Whether the one unpenalised function is a straight line, which an L-spline's need not be."""
        return "operator" not in self.design.formula.terms[term].margins[0].options

    def _names(self, term: int) -> list[str]:
        return list(dict.fromkeys(map(name_of, self.design.variables([term]))))

    def _label(self, term: int) -> str:
        return self.design.components[term].label

    def _p(self, term: int, column: str) -> str:
        return p_phrase(self.overview.tests[column].iloc[term], self.overview.least_p_value)
