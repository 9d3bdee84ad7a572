"""Terms and their margins.

Each has a `label` for people, a `key` that says when two are the same term, and a `spelling` that
includes the options and so parses back.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from gss_py.formula.expression import Expression
from gss_py.formula.kinds import kind_of
from gss_py.formula.options import FrozenMapping
from gss_py.formula.splines import SPLINES
from gss_py.formula.tokens import spell_value


@dataclass(frozen=True)
class Smooth:
    """A penalised margin. `options` holds only what the formula gave."""

    variables: tuple[Expression, ...]
    options: Mapping[str, Any]
    label: str

    @classmethod
    def of(cls, variables: tuple[Expression, ...], options: Mapping[str, Any]) -> "Smooth":
        return cls(variables, FrozenMapping(options), f"s({', '.join(v.text for v in variables)})")

    @property
    def kind(self) -> str:
        """A key of `kinds.KINDS`. A factor's effect counts as "polynomial", since only the data tell."""
        return kind_of(self.options, len(self.variables))

    @property
    def shapes(self) -> tuple[str, ...]:
        return self.options.get("shape", ())

    @property
    def lent(self) -> dict[str, Any]:
        """The options that a main effect passes on to its interactions. A shape is its own."""
        return {name: value for name, value in self.options.items() if name != "shape"}

    @property
    def key(self) -> Hashable:
        return ("s", *sorted(variable.text for variable in self.variables))

    @property
    def spelling(self) -> str:
        options = (f"{name}={spell_value(value)}" for name, value in self.options.items())
        return f"s({', '.join([*map(spell_variable, self.variables), *options])})"


@dataclass(frozen=True)
class Parametric:
    """An unpenalised margin, or with the transform "by" the variable that by= names.

    `options` holds degree and raw for poly(), contrasts and base for C(), at and order for jump(), or
    formulaic's for a regression spline.
    """

    variable: Expression
    label: str
    transform: Literal["poly", "center", "scale", "jump", "by", "bs", "cr", "cc"] | None = None
    options: Mapping[str, Any] = field(default_factory=FrozenMapping)

    @property
    def variables(self) -> tuple[Expression, ...]:
        return (self.variable,)

    @property
    def spans_constant(self) -> bool:
        """Whether this is a regression spline whose columns add up to 1, as a factor's indicators do."""
        is_cubic = self.transform in ("cr", "cc") and "constraints" not in self.options
        return is_cubic or self.options.get("include_intercept", False)

    @property
    def key(self) -> Hashable:
        place = (self.options.get("at"), self.options["order"]) if self.transform == "jump" else ()
        return (self.transform, self.variable.text, *place)

    @property
    def spelling(self) -> str:
        if self.transform == "jump":
            order = f", order={self.options['order']}" if self.options["order"] else ""
            return f"jump({self.variable.text}, at={spell_value(self.options['at'])}{order})"
        if self.transform == "poly":
            raw = ", raw=True" if self.options["raw"] else ""
            text = f"poly({self.variable.text}, {self.options['degree']}{raw})"
        elif self.transform in SPLINES:
            options = (f"{name}={spell_value(value)}" for name, value in self.options.items())
            text = f"{self.transform}({', '.join([self.variable.text, *options])})"
        elif self.variable.is_factor:
            text = spell_variable(self.variable, self.options)
        else:
            return self.label
        return f"lin({text})" if self.label.startswith("lin(") else text


@dataclass(frozen=True)
class Random:
    """(1 + x | g): each level of the `group` has its own coefficients of the `effects` and `intercept`."""

    group: Expression
    effects: tuple["Term", ...]
    intercept: bool
    correlated: bool
    options: Mapping[str, Any] = field(default_factory=FrozenMapping)

    @property
    def variables(self) -> tuple[Expression, ...]:
        return (self.group, *(variable for term in self.effects for variable in term.variables))

    @property
    def key(self) -> Hashable:
        effects = frozenset(term.key for term in self.effects)
        return ("|", self.group.text, effects, self.intercept, self.correlated)

    @property
    def label(self) -> str:
        return self._written([term.label for term in self.effects], self.group.inner.text)

    @property
    def spelling(self) -> str:
        group = self.group.inner.text if self.group.levels is None else spell_variable(self.group)
        return self._written([term.spell(set()) for term in self.effects], group)

    def _written(self, effects: list[str], group: str) -> str:
        words = effects if effects and self.intercept else [str(int(self.intercept)), *effects]
        if self.intercept and self.correlated and effects and not _has_smooth(self.effects):
            words = ["1", *words]
        return f"({' + '.join(words)} {'|' if self.correlated or not effects else '||'} {group})"


Margin = Smooth | Parametric | Random


@dataclass(frozen=True)
class Term:
    """A product of margins. The variable of by= comes last. It adds to the linear `predictor` so numbered."""

    label: str
    margins: tuple[Margin, ...]
    predictor: int = 0

    @classmethod
    def of(cls, margins: tuple[Margin, ...]) -> "Term":
        own = tuple(margin for margin in margins if not is_by(margin))
        by = tuple(margin for margin in margins if is_by(margin))
        if _is_pure_interaction(own):
            words = (margin.label if margin.variables[1:] else margin.variables[0].text for margin in own)
            label = f"ti({', '.join(words)})"
        else:
            label = ":".join(margin.label for margin in own)
        return cls(f"{label[:-1]}, by={by[0].label})" if by else label, own + by)

    @property
    def by(self) -> Parametric | None:
        last = self.margins[-1]
        return last if isinstance(last, Parametric) and is_by(last) else None

    @property
    def bar(self) -> Random | None:
        """What it stands for, if it was written with a bar."""
        return self.margins[0] if isinstance(self.margins[0], Random) else None

    @property
    def key(self) -> frozenset[Hashable]:
        return frozenset(margin.key for margin in self.margins)

    @property
    def variables(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(variable for margin in self.margins for variable in margin.variables))

    @property
    def shapes(self) -> tuple[str, ...]:
        return tuple(shape for item in self.margins if isinstance(item, Smooth) for shape in item.shapes)

    def spell(self, with_options: set[Hashable]) -> str:
        """The term in full, beside main effects of which those `with_options` must not lend it theirs."""
        words, own = [], self.margins[:-1] if self.by else self.margins
        pure = _is_pure_interaction(own)
        for margin in own:
            word = margin.spelling
            if isinstance(margin, Smooth) and not margin.options and len(margin.variables) == 1:
                if margin.key in with_options:
                    word = word if pure else f"ti({word})"
                elif pure:
                    word = spell_variable(margin.variables[0])
            words.append(word)
        text = f"ti({', '.join(words)})" if pure else ":".join(words)
        return f"{text[:-1]}, by={spell_variable(self.by.variable)})" if self.by else text


def _has_smooth(terms: tuple[Term, ...]) -> bool:
    return any(isinstance(margin, Smooth) for term in terms for margin in term.margins)


def is_by(margin: Margin) -> bool:
    return isinstance(margin, Parametric) and margin.transform == "by"


def spell_variable(variable: Expression, coding: Mapping[str, Any] | None = None) -> str:
    """An expression, with the levels and contrasts that its `text` leaves out."""
    if not variable.is_factor:
        return variable.text
    words = [variable.inner.text]
    if coding:
        base = f"({spell_value(coding['base'])})" if "base" in coding else ""
        words.append(f"contr.{coding['contrasts']}{base}")
    if variable.levels is not None:
        words.append(f"levels={spell_value(variable.levels)}")
    return f"C({', '.join(words)})"


def _is_pure_interaction(margins: tuple[Margin, ...]) -> bool:
    return len(margins) > 1 and all(isinstance(margin, Smooth) for margin in margins)
