"""From `part=` to a query: which of a model's several predictors, or which class, is wanted."""

from dataclasses import replace
from typing import Any

from gss_py.columns.queries import Query
from gss_py.errors import FitError, listing, option, suggestion
from gss_py.formula.formula import in_part
from gss_py.posterior.model import Model

MEAN = "mean"


def part_names(model: Model) -> list[str]:
    """In the order of their predictors. The first class has none, and comes last."""
    parts = list(model.design.formula.parts)
    if model.likelihood.has_mean:
        return [MEAN, *parts[1:]]
    return [*parts, str(model.design.schema.outcomes[0])]


def query_of_part(model: Model, part: Any, terms: Any, derivative: Any, on_response: bool) -> Query:
    """`terms` may name their part themselves, as "spread: s(x)" does."""
    design, names = model.design, part_names(model)
    if str(part) not in names and (terms is None or str(part) != MEAN):
        absent = f" Fit it with {option(part)}." if part in ("spread", "zeros") else suggestion(part, names)
        what = "class" if not model.likelihood.has_mean else "part"
        raise FitError(
            f"This model has no {what} {str(part)!r}. Give {option('part')} as one of "
            f"{listing(map(repr, names), 10)}.{absent * model.likelihood.has_mean}"
        )
    predictor = names.index(str(part)) if str(part) in names else None
    if predictor == design.predictors and not on_response:
        raise FitError(
            f"The terms give the other classes' log odds against {names[-1]!r}, whose own are zero. Name one "
            "of those, or ask for its probability."
        )
    if terms is None:
        return replace(Query.of(design, None, derivative, predictor or 0), on_response=on_response)
    if str(part) != MEAN:
        prefix, labels = in_part(str(part), ""), [terms] if isinstance(terms, str) else terms
        terms = [prefix + str(label).removeprefix(prefix) for label in labels]
    query = Query.of(design, terms, derivative)
    owners = {design.formula.terms[term].predictor for term in query.terms} | {query.predictor}
    if len(owners | ({0} if query.offsets else set())) > 1:
        raise FitError(
            f"{option('terms', terms)} are of several predictors, so their sum means nothing. Ask for one "
            f"{option('part')} at a time."
        )
    return query
