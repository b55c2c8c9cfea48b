"""The caveats of a fit, in words."""

from collections.abc import Iterator

from nlqmm._core.records import Fit
from nlqmm._design.model import BuiltModel
from nlqmm._errors import ConvergenceWarning, EstimateWarning
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._inference.notes.finding_notes import finding_note
from nlqmm._inference.notes.influence import units_with_response
from nlqmm._inference.notes.leverage import censoring_notes
from nlqmm._inference.notes.note import Note, for_response

_FEW_CLUSTERS = 20
_FEW_GROUPS = 10


def fit_notes(model: BuiltModel, fit: Fit) -> Iterator[Note]:
    """Yield the caveats that are known as soon as a model is fitted."""
    method, estimate = fit.settings.method, fit.estimate
    if not estimate.converged:
        yield Note(
            f"The fit did not converge. {estimate.message} Do not rely on these estimates: try "
            "other starting values, fewer random effects, or a larger Control(max_iter=...).",
            ConvergenceWarning,
        )
    for finding in estimate.findings:
        yield finding_note(model, finding)
    yield from censoring_notes(model, estimate)
    yield from map(Note, model.data_notes)
    if fit.settings.tau is not None:
        for key in model.response_keys:
            own = _rounding_notes(model.of_response(key), estimate.has_learnt_errors)
            yield from (for_response(key, note) for note in own)
        yield from _rounding_notes(model, estimate.has_learnt_errors)
    if model.n_dropped:
        were = (
            "row with missing values was"
            if model.n_dropped == 1
            else "rows with missing values were"
        )
        yield Note(f"{model.n_dropped} {were} dropped.")
    if (same := estimator_for(model.problem, fit.settings).name) != method:
        why = "No group was given, so this" if model.group is None else "This"
        also = "" if estimate.extra else f": it is the {same} fit"
        yield Note(f"{why} fit has no random effects{also}.")
    counted = model.problem.counted_units
    if fit.settings.tau is None and (model.problem.unit_weights[counted] % 1).any():
        yield Note(
            "The weights are not whole numbers. The residual SD and model-based standard errors "
            "count them as copies, where R takes them as precisions. Call bootstrap() for "
            "standard errors that do not depend on their unit.",
            EstimateWarning,
        )
    clusters = int(counted.sum())
    if model.problem.nesting and clusters < _FEW_GROUPS:
        outer = model.level_names[0]
        yield Note(
            f"There are only {clusters} groups of {outer}, too few to estimate their variance "
            "well or for the bootstrap, which resamples whole groups. Consider making them fixed: "
            f"add factor({outer}) to the fixed effects, and keep one level of random effects."
        )
    elif model.group is not None and clusters < _FEW_CLUSTERS:
        yield Note(
            f"There are only {clusters} {'groups' if model.problem.nesting else 'clusters'}, so "
            "standard errors and intervals are rough."
        )
    yield from _sparse_response_notes(model)


def _sparse_response_notes(model: BuiltModel) -> Iterator[Note]:
    if not model.response_keys:
        return
    counts = units_with_response(model.problem).sum(axis=1)
    units = "rows" if model.group is None else "groups" if model.problem.nesting else "clusters"
    for key, count in zip(model.response_keys, counts, strict=True):
        if count < min(_FEW_CLUSTERS, counts.max() / 2):
            yield Note(
                f"Only {count} {units} have the response {key!r}, so the standard errors of the "
                "coefficients that rest on it are rough."
            )


def _rounding_notes(model: BuiltModel, allowed_for: bool) -> Iterator[Note]:
    if model.rounding is not None:
        yield _rounding_note(model.spec.measured, model.rounding.description, allowed_for)


def _rounding_note(name: str, steps: str, allowed_for: bool) -> Note:
    fact = f"{name} is rounded to {steps}, which is coarse beside its scatter."
    if allowed_for:
        return Note(
            f"{fact} Each value is taken for the interval that rounds to it, so the curves and "
            "forecasts describe the value before rounding."
        )
    return Note(
        f"{fact} This method's curve can then stick to a tied value, with a slope and a standard "
        'error that are too small. Use method="calibrated", which allows for the rounding.',
        EstimateWarning,
    )
