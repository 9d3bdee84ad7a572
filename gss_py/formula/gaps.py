"""The terms that give a column's gaps an effect of their own, in each term that reads the column."""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import combinations

from gss_py.formula.expression import Expression
from gss_py.formula.formula import Formula, joined, parse
from gss_py.formula.terms import Margin, Parametric, Smooth, Term, is_by


def with_gap_terms(
    formula: Formula,
    free: Collection[str],
    shrunken: Collection[str],
    is_common: Callable[[Sequence[str]], bool],
) -> Formula:
    """With missing(x) for each of the `free` columns, and s(missing(x)) for the `shrunken`.

    Each interaction comes again with s(missing(x)) in place of its margins in x, where it `is_common` for a
    row to have gaps in all those columns. A column whose missing() is in the formula already gets no more.
    """
    if formula.parts:

        def of_part(part: Formula) -> Formula:
            read = {name for variable in part.variables for name in variable.columns}
            first, second = ([name for name in own if name in read] for own in (free, shrunken))
            return with_gap_terms(part, first, second, is_common)

        return joined({name: of_part(part) for name, part in formula.parts.items()})
    written = {variable.gaps_of for variable in formula.variables}
    words = [
        _margin(name).label if name in shrunken else Expression.of_gaps(name).text
        for name in (*free, *shrunken)
        if name not in written
    ]
    main_effects = (term.margins[0] for term in formula.terms if len(term.margins) == 1)
    with_options = {margin.key for margin in main_effects if margin.options}
    companions = {
        companion.key: companion
        for term in formula.terms
        if len(term.margins) > 1
        for companion in _companions(term, lambda names: written.isdisjoint(names) and is_common(names))
    }
    words += [term.spell(with_options) for term in companions.values()]
    return parse(" + ".join([formula.text.rstrip(), *words]), formula.context) if words else formula


def _margin(name: str) -> Smooth:
    return Smooth.of((Expression.of_gaps(name),), {})


def _companions(term: Term, is_wanted: Callable[[Sequence[str]], bool]) -> Iterator[Term]:
    read = dict.fromkeys(name for variable in term.variables for name in variable.columns)
    names = [name for name in read if is_wanted([name])]
    for some in (some for size in (1, 2) for some in combinations(names, size) if is_wanted(some)):
        rest = [
            _plain(margin)
            for margin in term.margins
            if not any(name in variable.columns for variable in margin.variables for name in some)
        ]
        if len(some) + len(rest) > 1:
            yield Term.of((*map(_margin, some), *rest))


def _plain(margin: Margin) -> Margin:
    """Without what belongs to its own term: a shape, or the role of by=."""
    if isinstance(margin, Smooth):
        return Smooth.of(margin.variables, margin.lent)
    return Parametric(margin.variables[0], margin.label) if is_by(margin) else margin
