"""R's algebra on sets of terms, with a bound on its work.

formulaic parses the operators, but its own expansion of a power lists every tuple of terms, and it cannot
tell that ti(b, a) is s(a):s(b).
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import combinations, zip_longest

from gss_py.errors import suggestion
from gss_py.formula.calls import Draft, Reader
from gss_py.formula.expression import Expression
from gss_py.formula.grammar import Operation, postfix
from gss_py.formula.syntax import Cursor, Syntax
from gss_py.formula.terms import Parametric, Random, Term, is_by
from gss_py.formula.tokens import Span

MAX_TERMS = 2_000
# Margins handled in all. Products of overlapping sums can be slow although their result is small.
_MAX_WORK = 250_000

Product = tuple[Draft, ...]


@dataclass
class Sum:
    """The value of part of a formula. `intercept` is None where that part does not mention it."""

    span: Span
    products: dict[frozenset[Hashable], Product] = field(default_factory=dict)
    offsets: dict[Expression, Span] = field(default_factory=dict)
    intercept: bool | None = None


class Algebra:
    """Expands one formula. `repeats` holds second spellings of terms, to be checked against the first."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._work = 0
        self.repeats: list[Product] = []

    def expand(self, steps: list[Syntax | Operation]) -> Sum:
        stack: list[Syntax | Sum] = []
        for step, following in zip_longest(steps, steps[1:]):
            if isinstance(step, Syntax):
                # An exponent stays a number. The rest is read now, so the leftmost mistake is the one shown.
                stack.append(step if following == Operation("**", 2) else self._sum(step))
                continue
            right = stack.pop()
            left = self._sum(stack.pop()) if step.arity == 2 else Sum(right.span)
            left.span = left.span.through(right.span)
            if step.symbol == "**":
                stack.append(self._power(left, right))
            elif step.symbol == "+":
                stack.append(self._add(left, self._sum(right)))
            elif step.symbol == "-":
                stack.append(self._remove(left, self._sum(right)))
            else:
                stack.append(self._multiply(step.symbol, left, self._sum(right)))
        return self._sum(stack.pop())

    def _sum(self, operand: Syntax | Sum) -> Sum:
        if isinstance(operand, Sum):
            return operand
        result = Sum(operand.span)
        if operand.kind == "literal" and type(operand.value) in (int, float):
            if operand.value not in (0, 1):
                raise operand.span.error(
                    "The only numbers among terms are 1 and 0, for the intercept. "
                    "Put arithmetic inside I(), or a column's name in backticks."
                )
            result.intercept = operand.value == 1
        elif operand.kind in ("|", "||"):
            self._include(result, self._random(operand))
        elif operand.calls("offset"):
            result.offsets[self._reader.offset(operand)] = operand.span
        elif operand.calls("strata"):
            # Like an offset, it has no coefficients and enters no product.
            result.offsets[self._reader.strata(operand)] = operand.span
        elif operand.calls("te"):
            drafts = self._reader.margins(operand)
            margins = [draft for draft in drafts if not is_by(draft.margin)]
            _check_size(2 ** len(margins) - 1, operand.span)
            for order in range(1, len(margins) + 1):
                self._include(
                    result, (some + drafts[len(margins) :] for some in combinations(margins, order))
                )
        else:
            self._include(result, [self._reader.margins(operand)])
        return result

    def _random(self, bar: Syntax) -> Iterator[Product]:
        """A term for each grouping, of which (1 | a/b) has two: a, and the cells of a and b."""
        effects, groups = (self.expand(postfix(Cursor(side))) for side in bar.value)
        if effects.offsets or not (effects.products or effects.intercept):
            raise bar.span.error("Before the bar stand the effects that vary, as in (1 | g) or (1 + x | g).")
        for draft in (draft for product in effects.products.values() for draft in product):
            if isinstance(draft.margin, Random) or is_by(draft.margin) or "shape" in draft.margin.options:
                raise draft.span.error("A random effect cannot hold another, nor by= or shape=. Remove it.")
        remedy = "After the bar stands a column of groups, as in (1 | g), (1 | a:b) or (1 | a/b)."
        if groups.offsets or groups.intercept is not None or not groups.products:
            raise groups.span.error(remedy)
        terms = tuple(sorted(map(term_of, effects.products.values()), key=lambda term: len(term.margins)))
        for product in groups.products.values():
            margins = [draft.margin for draft in product]
            if not all(isinstance(m, Parametric) and not (m.transform or m.options) for m in margins):
                raise groups.span.error(remedy)
            group = Expression.of_groups([margin.variables[0] for margin in margins])
            random = Random(group, terms, effects.intercept is not False, bar.kind == "|" and bool(terms))
            yield (Draft(random, random.key, bar.span, "fixed"),)

    def _add(self, left: Sum, right: Sum) -> Sum:
        self._include(left, right.products.values())
        left.offsets.update(right.offsets)
        if right.intercept is not None:
            left.intercept = right.intercept
        return left

    def _remove(self, left: Sum, right: Sum) -> Sum:
        for key, product in right.products.items():
            if left.products.pop(key, None) is None:
                label = term_of(product).label
                nearest = suggestion(label, (term_of(other).label for other in left.products.values()))
                raise right.span.error(
                    f"{label} cannot be removed, because it is not among the terms before it.{nearest} "
                    "If '-' is part of a name, put the name in backticks; for a difference, write I(a - b)."
                )
        for offset, span in right.offsets.items():
            if left.offsets.pop(offset, None) is None:
                raise span.error(
                    "This offset cannot be removed, as it is not there. Write offset(-x) to negate."
                )
        if right.intercept is not None:
            left.intercept = not right.intercept
        return left

    def _multiply(self, symbol: str, left: Sum, right: Sum) -> Sum:
        firsts, seconds = _factors(left), _factors(right)
        if len(firsts) == 1 and left.products.keys() == right.products.keys():
            raise left.span.error(
                "A term cannot interact with itself. Drop one, or write I(x**2) for a square."
            )
        result = Sum(left.span)
        if symbol != ":":
            self._include(result, firsts + seconds if symbol == "*" else firsts)
        if symbol == "/":  # (a + b)/c is a + b + a:b:c
            firsts = [_joined(draft for product in firsts for draft in product)]
        self._include(result, (_joined(first + second) for first in firsts for second in seconds))
        return result

    def _power(self, base: Sum, exponent: Syntax | Sum) -> Sum:
        is_whole = isinstance(exponent, Syntax) and exponent.kind == "literal" and type(exponent.value) is int
        order = exponent.value if isinstance(exponent, Syntax) and is_whole else 0
        if order < 1:
            raise exponent.span.error(
                "A power of terms is a whole number from 1, as in (a + b)**2. Put arithmetic inside I()."
            )
        factors = _factors(base)
        if len(factors) == 1 and order > 1:
            # R would quietly read x^2 as x, which is never what was meant.
            raise base.span.error(
                "Between terms a power means interactions, and one term has none. Write I(x**2) for a square."
            )
        result = Sum(base.span)
        self._include(result, factors)
        done = 0
        for _ in range(order - 1):
            newest = list(result.products.values())[done:]
            if not newest:
                break
            done += len(newest)
            self._include(result, (_joined(first + second) for first in newest for second in factors))
        return result

    def _include(self, total: Sum, products: Iterable[Product]) -> None:
        for product in products:
            kept = total.products.setdefault(key := key_of(product), product)
            if kept is not product and _options(kept) != _options(product):
                if len(product) == 1 and _authority(product[0]) > _authority(kept[0]):
                    total.products[key], product = product, kept
                self.repeats.append(product)
            self._work += len(product)
            _check_size(len(total.products), total.span)
            if self._work > _MAX_WORK:
                raise total.span.error("This takes too many steps to expand. Write it with fewer products.")


def key_of(product: Product) -> frozenset[Hashable]:
    return frozenset([draft.key for draft in product])


def term_of(product: Product) -> Term:
    return Term.of(tuple(draft.margin for draft in product))


def _check_size(terms: int, span: Span) -> None:
    if terms > MAX_TERMS:
        raise span.error(
            f"This expands to more than {MAX_TERMS:,} terms. Use fewer variables or a lower order of "
            "interaction, as in (s(a) + s(b) + s(c))**2."
        )


def _factors(operand: Sum) -> list[Product]:
    """The terms of one side of a product."""
    for offset, span in operand.offsets.items():
        if offset.parts("strata"):
            raise span.error("strata() cannot be part of an interaction. Write strata(g) + x:g instead.")
        raise span.error("An offset cannot be part of an interaction. Add it on its own, with '+'.")
    for draft in (own[0] for own in operand.products.values() if isinstance(own[0].margin, Random)):
        raise draft.span.error("A random effect cannot be part of an interaction. Write (1 + x | g).")
    if operand.intercept is not None:
        raise operand.span.error(
            "1 and 0 cannot be part of an interaction. Put them outside it, as in a*b - 1."
        )
    return [
        tuple(draft._replace(mode="bare") if draft.mode == "plain" else draft for draft in product)
        for product in operand.products.values()
    ]


def _joined(drafts: Iterable[Draft]) -> Product:
    """One term from margins that may repeat, as a does in (a + b):(a + c)."""
    joined: dict[Hashable, Draft] = {}
    for draft in drafts:
        kept = joined.setdefault(draft.key, draft)
        if kept is not draft:
            weaker, stronger = (kept, draft) if _authority(draft) > _authority(kept) else (draft, kept)
            defers = weaker.mode == "bare" and not weaker.margin.options
            if not defers and weaker.margin.options != stronger.margin.options:
                raise draft.span.error(
                    f"{draft.margin.label} has two sets of options in this product. Make them agree."
                )
            joined[draft.key] = stronger
    return tuple(joined.values())


def _authority(draft: Draft) -> tuple[bool, int]:
    """Of two spellings of a margin, the one that defines it ranks higher."""
    return draft.mode != "bare", len(draft.margin.options)


def _options(product: Product) -> dict[Hashable, object]:
    return {draft.key: (draft.mode == "bare", draft.margin.options or None) for draft in product}
