"""A parsed formula, and look-ups among its terms."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from gss_py.errors import FormulaError, listing, marked, suggestion
from gss_py.formula.algebra import Algebra, Product, Sum, key_of, term_of
from gss_py.formula.calls import Draft, Reader
from gss_py.formula.expression import Expression
from gss_py.formula.foreign import as_text
from gss_py.formula.grammar import postfix
from gss_py.formula.kinds import check_together
from gss_py.formula.options import FrozenMapping
from gss_py.formula.syntax import Cursor, Syntax
from gss_py.formula.terms import Margin, Parametric, Random, Smooth, Term, is_by, spell_variable
from gss_py.formula.tokens import Span, tokenize

_TWO_CYCLES = (
    " For a trend and a cycle in one column, write s(t) + s(t % 12, period=12). A date counts in days there: "
    "s(date) + s(date % 365.25, period=365.25)."
)


@dataclass(frozen=True)
class Formula:
    """A response and its terms, ordered by their number of margins and then as written.

    `context` holds only the entries that the formula uses: `parse(text, context)` gives it again.
    With several linear predictors, `parts` has the formula of each by name, and `terms` has all their terms.
    """

    text: str
    response: Expression
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    intercept: bool
    context: Mapping[str, Any]
    parts: Mapping[str, "Formula"] = field(default_factory=FrozenMapping)
    # The columns inside strata().
    strata: tuple[str, ...] = ()

    @property
    def variables(self) -> tuple[Expression, ...]:
        """The distinct predictor expressions of the terms."""
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term.variables))

    @property
    def margins(self) -> list[Margin]:
        """Those of each term in turn, so that one may come several times."""
        within = (own for term in self.terms if term.bar for own in term.bar.effects)
        return [margin for term in (*self.terms, *within) for margin in term.margins]

    @cached_property
    def groupings(self) -> set[Expression]:
        """The variables that have random effects, or would if they were factors."""
        alone = (margin for margin in self.smooths if len(margin.variables) == 1)
        return {term.bar.group for term in self.terms if term.bar} | {own.variables[0] for own in alone}

    @property
    def smooths(self) -> list[Smooth]:
        return [margin for margin in self.margins if isinstance(margin, Smooth)]

    @property
    def shapes(self) -> set[str]:
        return {shape for margin in self.smooths for shape in margin.shapes}

    def expand(self, labels: str | Iterable[str]) -> tuple[Term, ...]:
        """The terms that the labels name, each once. A label may be a sum, or shorthand such as te(a, b)."""
        if isinstance(labels, str) or not isinstance(labels, Iterable):
            labels = [labels]
        return tuple(dict.fromkeys(term for label in labels for term in self._look_up(label)))

    def with_terms(self, terms: Iterable[Term]) -> "Formula":
        """The same response, offsets and intercept with other terms, which keep their options."""
        terms = tuple(terms)
        if self.parts:
            parts = enumerate(self.parts.items())
            return joined(
                {name: part.with_terms(t for t in terms if t.predictor == k) for k, (name, part) in parts}
            )
        main_effects = (term.margins[0] for term in terms if len(term.margins) == 1)
        with_options = {margin.key for margin in main_effects if margin.options}
        words = [
            *([] if self.intercept else ["0"]),
            *(term.spell(with_options) for term in terms),
            *(f"offset({offset.text})" for offset in self.offsets),
            *(f"strata({Expression.of_column(name).text})" for name in self.strata),
        ]
        response = spell_variable(self.response)
        if response.startswith("~"):  # a negation, which would be read as a missing response
            response = f"({response})"
        return parse(f"{response} ~ {' + '.join(words) or '1'}", self.context)

    def __str__(self) -> str:
        return self.text

    @cached_property
    def _by_key(self) -> dict[frozenset[Hashable], Term]:
        return {term.key: term for term in self.terms}

    def _look_up(self, label: str) -> list[Term]:
        if not isinstance(label, str):
            raise FormulaError(f'A term is named by a string such as "s(x)", not by {type(label).__name__}.')
        if self.parts:
            return self._look_up_in_parts(label)
        try:
            named = Algebra(Reader(self.context)).expand(postfix(Cursor(tokenize(label))))
        except FormulaError as error:
            raise FormulaError(f"{marked(error)}\n{self._inventory()}") from None
        if named.offsets or named.intercept is not None or not named.products:
            raise FormulaError(f"{label!r} must name terms, and no offset or intercept. {self._inventory()}")
        return [self._own(term_of(product)) for product in named.products.values()]

    def _look_up_in_parts(self, label: str) -> list[Term]:
        """A label without a part's name is the mean's, or if every part has a name, that term in them all."""
        names = [name for name in self.parts if name and label.startswith(in_part(name, ""))]
        names = sorted(names, key=len)[-1:]
        label = label.removeprefix(in_part(names[0], "")) if names else label
        names = names or ([""] if "" in self.parts else list(self.parts))
        labels = {term.label: term for term in self.terms}
        return [labels[in_part(name, own.label)] for name in names for own in self.parts[name].expand(label)]

    def _own(self, wanted: Term) -> Term:
        if wanted.key in self._by_key:
            return self._by_key[wanted.key]
        # A label leaves out where its jump is, if there is only one.
        matches = [term for term in self.terms if _loose_key(term, wanted) == wanted.key]
        if len(matches) == 1:
            return matches[0]
        # A term in the same columns is nearer than one that is merely spelt alike.
        alike = [term.label for term in self.terms if _columns(term) == _columns(wanted)]
        labels = (term.label for term in self.terms)
        nearest = f" Did you mean {alike[0]!r}?" if alike else suggestion(wanted.label, labels)
        raise FormulaError(f"The model has no term {wanted.label}.{nearest} {self._inventory()}")

    def _inventory(self) -> str:
        labels = listing((term.label for term in self.terms), most=20)
        return f"The model's terms are {labels}." if labels else "The model has no terms."


def in_part(name: str, label: str) -> str:
    return f"{name}: {label}" if name else label


def joined(parts: Mapping[str, Formula]) -> Formula:
    """The formula of several predictors. It has the text and the offsets of the first."""
    terms = tuple(
        replace(term, label=in_part(name, term.label), predictor=k)
        for k, (name, part) in enumerate(parts.items())
        for term in part.terms
    )
    context = FrozenMapping({name: entry for part in parts.values() for name, entry in part.context.items()})
    return replace(next(iter(parts.values())), terms=terms, context=context, parts=FrozenMapping(parts))


def parse(text: str, context: Mapping[str, Any] | None = None) -> Formula:
    """Read a formula. `context` adds functions and constants; no other variable is ever looked up."""
    text = as_text(text)
    if context is not None and not isinstance(context, Mapping):
        raise FormulaError(f'context is a mapping such as {{"f": f}}, not {type(context).__name__}.')
    reader = Reader({} if context is None else context)
    cursor = _start(text)
    left = cursor.expression()
    if cursor.next.kind != "~":
        raise cursor.unexpected("The response is one column or expression, followed by '~'.")
    cursor.take()
    response = _read_response(left, reader)
    algebra = Algebra(reader)
    right = algebra.expand(postfix(cursor))
    _check_response_is_apart(response, right)
    strata = [offset for offset in right.offsets if offset.parts("strata")]
    if strata and not response.parts("Surv"):
        raise right.offsets[strata[0]].error(
            "strata() gives each group its own baseline hazard, so it needs a response Surv(time, event). "
            "Here, add the column as a term."
        )
    return Formula(
        text=text,
        response=reader.with_levels(response),
        terms=_resolved_terms(right, algebra.repeats, reader),
        offsets=tuple(offset for offset in right.offsets if offset not in strata),
        strata=tuple(dict.fromkeys(name for offset in strata for name in offset.columns)),
        intercept=right.intercept is not False,
        context=FrozenMapping(reader.checker.used),
    )


def _read_response(syntax: Syntax, reader: Reader) -> Expression:
    if syntax.calls("Surv"):
        if not 1 <= len(syntax.arguments) <= 3 or syntax.keywords:
            raise syntax.span.error("Write Surv(time, event), or Surv(start, stop, event), without names.")
        return Expression.of_parts("Surv", *map(reader.variable, syntax.arguments))
    if not syntax.calls("cbind"):
        return reader.variable(syntax)
    if len(syntax.arguments) != 2 or syntax.keywords:
        raise syntax.span.error("cbind() takes two counts, as in cbind(successes, failures).")
    return Expression.of_parts("cbind", *map(reader.variable, syntax.arguments))


def _start(text: str) -> Cursor:
    tokens = tokenize(text)
    if all(token.kind != "~" for token in tokens):
        span = next((token.span for token in tokens if token.kind == "="), Span(text, 0, len(text)))
        raise span.error("A formula needs '~' between the response and the terms, as in y ~ s(x).")
    if tokens[0].kind == "~":
        raise tokens[0].span.error("The response is missing. Name it before the '~', as in y ~ s(x).")
    return Cursor(tokens)


def _resolved_terms(right: Sum, repeats: list[Product], reader: Reader) -> tuple[Term, ...]:
    """The terms in order, once their margins have what the rest of the formula says about them."""
    main_effects = {
        product[0].key: product[0].margin for product in right.products.values() if len(product) == 1
    }

    margins = {draft.key: draft.margin for product in right.products.values() for draft in product}
    jumps = Counter(margin.label for margin in margins.values() if _is_jump(margin))

    def resolved(draft: Draft) -> Margin:
        margin = draft.margin
        if isinstance(margin, Random):
            effects = (
                Term.of(tuple(resolved(Draft(own, own.key, draft.span, "bare")) for own in term.margins))
                for term in margin.effects
            )
            return replace(margin, group=reader.with_levels(margin.group), effects=tuple(effects))
        if isinstance(margin, Parametric):
            if _is_jump(margin) and "at" not in margin.options:
                raise draft.span.error("jump() needs the place of the break, as in jump(x, at=3).")
            label = margin.spelling if _is_jump(margin) and jumps[margin.label] > 1 else margin.label
            return replace(margin, variable=reader.with_levels(margin.variable), label=label)
        variables, options = margin.variables, margin.options
        if draft.mode == "bare" and isinstance(main := main_effects.get(draft.key), Smooth):
            variables, options = main.variables, {**main.lent, **options}
        check_together(options, len(variables), draft.span)
        return Smooth.of(tuple(map(reader.with_levels, variables)), options)

    for product in right.products.values():
        _check_product(product)
    terms = {key: Term.of(tuple(map(resolved, product))) for key, product in right.products.items()}
    for repeat in repeats:
        if term := terms.get(key_of(repeat)):
            options = {margin.key: margin.options for margin in term.margins}
            for draft in repeat:
                own, other = resolved(draft).options, options[draft.key]
                if own != other:
                    cycles = _TWO_CYCLES if own.get("period") != other.get("period") else ""
                    raise draft.span.error(
                        f"{term.label} is in the formula twice, with different options. Keep one of the "
                        f"two.{cycles}"
                    )
    return tuple(sorted(terms.values(), key=lambda term: len(term.margins)))


def _check_product(product: Product) -> None:
    by = [draft for draft in product if is_by(draft.margin)]
    if by and sum(isinstance(draft.margin, Parametric) for draft in product) > 1:
        raise by[-1].span.error(
            "A term with by= can have no other unpenalised margin. Write s(x):a:b, or by=a * b for numbers."
        )
    seen: set[Expression] = set()
    for draft in product:
        if isinstance(draft.margin, Smooth) or draft in by:
            for variable in draft.margin.variables:
                if variable.inner in seen:
                    raise draft.span.error(
                        f"{variable.text} is in two margins of one term, and cannot interact with itself. "
                        "Drop one."
                    )
                seen.add(variable.inner)


def _is_jump(margin: Margin) -> bool:
    return isinstance(margin, Parametric) and margin.transform == "jump"


def _loose_key(term: Term, wanted: Term) -> frozenset[Hashable]:
    """The term's key, with a jump standing for any in `wanted` that has its variable and no place."""
    loose = {m.variables: m.key for m in wanted.margins if _is_jump(m) and "at" not in m.options}
    return frozenset(loose.get(m.variables, m.key) if _is_jump(m) else m.key for m in term.margins)


def _check_response_is_apart(response: Expression, right: Sum) -> None:
    drafts = (draft for product in right.products.values() for draft in product)
    predictors = [(variable, draft.span) for draft in drafts for variable in draft.margin.variables]
    for variable, span in [*predictors, *right.offsets.items()]:
        # A response made of several columns may share some, as in `after - before ~ s(before)`.
        reads_it = len(response.columns) == 1 and response.columns[0] in variable.columns
        if reads_it or variable.inner == response.inner:
            raise span.error(
                f"The response {response.text} cannot also be a predictor. Drop it from the terms."
            )


def _columns(term: Term) -> set[str]:
    return {column for variable in term.variables for column in variable.columns}
