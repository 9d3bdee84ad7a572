"""Rows that were dropped for a gap in a predictor, and whose responses are unlike those fitted."""

from scipy.special import ndtri

from gss_py.errors import listing, option
from gss_py.inference.checks.sample import FALSE_ALARM
from gss_py.notes import Note
from gss_py.posterior.model import Model

# The fewest rows worth comparing, and a difference in standard deviations that is plain.
_FEWEST, _PLAIN = 10, 0.25


def dropped_note(model: Model) -> Note | None:
    dropped, design = model.observed.dropped, model.design
    count, total, squares = dropped.responses
    if count < _FEWEST:
        return None
    y, mean = model.training_rows("diagnostics").y, total / count
    # Each group's own variance can be zero by chance, so the larger serves both.
    deviation = max(y.var(), squares / count - mean**2) ** 0.5
    if abs(mean - y.mean()) <= deviation * max(
        _PLAIN, -ndtri(FALSE_ALARM / 2) * (1 / count + 1 / len(y)) ** 0.5
    ):
        return None
    outcomes, response = design.schema.outcomes, design.formula.response.text
    evidence = f"the mean of {response} is {mean:.3g} there, and {y.mean():.3g} in the rows fitted"
    if len(outcomes) == 2:
        evidence = (
            f"{mean:.0%} of them have {response} = {outcomes[1]}, against {y.mean():.0%} of those fitted"
        )
    elif outcomes:
        evidence = f"they fall differently among the classes of {response}"
    names = [name for name in dropped.by_column if name in design.schema.columns]
    return Note(
        "dropped_rows_differ",
        f"The {count:,.0f} rows left out for a gap in {listing(names)} are unlike the rest: {evidence}. "
        f"The fit describes only the complete rows. Give {option('missing', 'keep')} to fit and predict "
        "them all.",
    )
