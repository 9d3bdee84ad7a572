"""The order of the checks. One fault sets off several, so a cause that is found silences its symptoms."""

from collections.abc import Iterator

from gss_py.inference.checks.autocorrelation import autocorrelation_note
from gss_py.inference.checks.clock import time_zone_note
from gss_py.inference.checks.codes import missing_codes
from gss_py.inference.checks.covariance import covariance_notes
from gss_py.inference.checks.detail import detail_note, small_k_note
from gss_py.inference.checks.dispersion import fractions_note, overdispersion_note
from gss_py.inference.checks.dropped import dropped_note
from gss_py.inference.checks.groups import group_notes, identifier_notes
from gss_py.inference.checks.jagged import jagged_notes
from gss_py.inference.checks.leverage import leverage_note
from gss_py.inference.checks.outliers import find_outliers
from gss_py.inference.checks.parts import part_notes
from gss_py.inference.checks.proportional import proportionality_note
from gss_py.inference.checks.sample import sample_residuals
from gss_py.inference.checks.separation import follows_runs, separation_note
from gss_py.inference.checks.smoothing import convergence_note, interpolation_note, unbounded_terms
from gss_py.inference.checks.spread import spread_note
from gss_py.inference.checks.terms import concurvity_note, crowding_notes
from gss_py.inference.checks.weights import weights_note
from gss_py.notes import Note
from gss_py.posterior.model import Model


def diagnose(model: Model) -> list[Note]:
    notes = [note for note in _findings(model) if note and note.code not in model.likelihood.excused]
    first = [small_k_note(model), detail_note(model, {note.code for note in notes})]
    return [note for note in first if note] + notes


def _findings(model: Model) -> Iterator[Note | None]:
    yield dropped_note(model)
    if model.interpolates:
        # An interpolant can mimic anything, and has no residuals.
        yield from (code.note for code in missing_codes(model, model.training_rows("diagnostics")))
        yield interpolation_note(model) or convergence_note(model)
        yield from crowding_notes(model)
        return
    residuals, fit = sample_residuals(model), model.gml_solution
    codes, noisy = missing_codes(model, residuals.rows), fit.rss**0.5 > 1e4 * model.rounding
    excused, is_smoothed = model.likelihood.excused, model.edf > model.problem.null_size + 1
    outliers = (
        find_outliers(model, residuals) if (noisy or is_smoothed) and "outliers" not in excused else None
    )
    if outliers:
        yield outliers.note
    yield from (code.note for code in codes if not (outliers and outliers.accounts_for(code)))

    separation = separation_note(model)
    yield from part_notes(model)
    if weights := None if "survey_weights" in excused else weights_note(model):
        yield weights
        yield separation if separation and not follows_runs(model) else None
    if weights or (outliers and outliers.spoil_fit):
        yield convergence_note(model)
        return
    rough = None if separation else interpolation_note(model)
    yield separation
    yield rough or convergence_note(model)
    # A fit that is too rough for its family has been told of overdispersion already.
    said = (note := separation or rough) is not None and note.code == "overdispersion"
    yield fractions_note(model) or (None if said else overdispersion_note(model))
    if separation:
        # Vanishing weights set off the checks of residuals and terms too, to no purpose.
        yield from jagged_notes(model)
        return
    yield from covariance_notes(model)
    yield proportionality_note(model)
    yield from (*identifier_notes(model), *group_notes(model))
    yield from () if codes else crowding_notes(model)
    yield from () if rough else (*jagged_notes(model), concurvity_note(model))

    # Residuals say nothing when the fit leaves few degrees of freedom, or only rounding.
    if not model.likelihood.has_mean:
        return
    if not noisy or unbounded_terms(model, fit.theta) or fit.residual_df <= max(10, 0.25 * model.n):
        return
    if clock := time_zone_note(model):
        yield clock
    else:
        yield autocorrelation_note(model, residuals)
        allowed = model.likelihood.is_discrete or model.options.vcov == "robust"
        yield None if allowed else spread_note(model, residuals)
    yield None if codes else leverage_note(model, residuals)
