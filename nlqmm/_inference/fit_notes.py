"""The caveats of a fit, in words."""

from collections.abc import Iterator

import numpy as np

from nlqmm._core.records import Fit, Flag
from nlqmm._design.model import BuiltModel
from nlqmm._errors import ConvergenceWarning, EstimateWarning
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._inference.level_notes import LEVEL_NOTES
from nlqmm._inference.notes import Note, joined
from nlqmm._inference.support import censoring_notes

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
    for flag in estimate.flags:
        yield _flag_note(model, flag)
    yield from censoring_notes(model, estimate)
    yield from map(Note, model.data_notes)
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
    if fit.settings.tau is None and (model.problem.weights % 1).any():
        yield Note(
            "The weights are not whole numbers. The residual SD and model-based standard errors "
            "count them as copies, where R takes them as precisions. Call bootstrap() for "
            "standard errors that do not depend on their unit.",
            EstimateWarning,
        )
    clusters = model.problem.n_units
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


def _flag_note(model: BuiltModel, flag: Flag) -> Note:
    if flag.kind == "fallback":
        return Note(flag.detail)
    if flag.kind in LEVEL_NOTES:
        return LEVEL_NOTES[flag.kind](model, flag)
    if flag.kind == "thin_tail":
        count = flag.index[0]
        rows = {0: "Less than one row is", 1: "Only 1 row is"}.get(count, f"Only {count} rows are")
        return Note(
            f"{rows} expected beyond the curve, too few to locate this quantile or its standard "
            "errors well. Use a level nearer 0.5, or more data.",
            EstimateWarning,
        )
    if flag.kind == "outlier":
        (row,) = flag.index
        at = np.flatnonzero(model.to_user(np.arange(len(model.data))) == row)[0]
        return Note(
            f"Row {model.data.index[at]}, where {model.response} is {model.problem.y[row]:g}, "
            "holds most of the loss. It inflates the scale, which shrinks the random effects and "
            "can move the curve. Check that it is no typing error or code for a missing value.",
            EstimateWarning,
        )
    if flag.kind == "several_peaks":
        return Note(
            "Some clusters fit the curve in two very different ways, so the likelihood may have a "
            "higher maximum than this one. Compare llf from other starts. Fewer random effects, "
            "or writing a parameter that must be positive as exp(...), often cures this.",
            EstimateWarning,
        )
    if flag.kind in ("rival", "reversed", "mirror"):
        return _other_maximum(model, flag)
    if flag.kind == "misfit":
        return Note(
            f"A flexible smoother along {flag.detail} fits these rows much better than the curve: "
            f"its loss is {flag.values[0]:.0%} lower. Either the curve's form does not suit the "
            "data, or the search missed the best maximum. Plot the residuals, and try other "
            "values in start= or another curve.",
            EstimateWarning,
        )
    if flag.kind == "rough_integral":
        return Note(
            f"The log-likelihood has an integration error of about {flag.values[0]:.2g}, so the "
            "estimates may be off its maximum, and differences of that size in llf, or twice it "
            "in AIC, mean nothing. Try fewer random effects, a larger Control(nodes=...), or "
            "writing a parameter that must be positive as exp(...).",
            EstimateWarning,
        )
    if flag.kind == "unidentified":
        return Note(
            f"The data barely determine {joined([model.fixed_names[i] for i in flag.index])}: "
            "very different values fit about as well. Try a simpler curve, or data that cover "
            "more of it.",
            EstimateWarning,
        )
    names = joined([model.random_names[i] for i in flag.index])
    if flag.kind == "confounded":
        other = "from the residual variance" if flag.values[0] else "from each other"
        return Note(
            f"The design cannot separate the variance parameters of {names} {other}: other values "
            "imply the same variances and correlations of the rows. Their estimates are "
            "arbitrary, and so is the distance between quantile curves that rests on them. Use "
            "fewer random effects, a simpler covariance=, or more rows in each cluster.",
            EstimateWarning,
        )
    if flag.kind == "collapsed":
        return Note(
            f"The random effects of {names} collapsed to nearly zero. The paper's algorithm can do "
            "this because of the response's units or the start, so it is no evidence that the "
            "clusters are alike. Use the default method, 'quadrature'.",
            EstimateWarning,
        )
    if flag.kind == "zero_variance":
        return Note(
            f"The variance between clusters is estimated as zero for {names}. The model would fit "
            "as well with fewer random effects."
        )
    return Note(
        f"The random effects of {names} are perfectly correlated, so their covariance matrix is "
        "singular. Fewer random effects, or covariance='diag', may suit these data."
    )


def _other_maximum(model: BuiltModel, flag: Flag) -> Note:
    pairs = zip(flag.index, flag.values[-len(flag.index) :], strict=True)
    values = ", ".join(f"{model.fixed_names[at]} = {value:.4g}" for at, value in pairs)
    if flag.kind == "mirror":
        return Note(
            f"A mirror image of these estimates is the very same model: {values}. No data can "
            "choose between them. If it is the one that you mean, give it in start=."
        )
    behind = flag.values[0]
    which = "Another maximum" + (" of the mean model" if flag.detail == "mean" else "")
    if flag.kind == "reversed":
        return Note(
            "These estimates reverse an order that the formula suggests, as when a top lies below "
            "a bottom or absorption is slower than elimination, because the random effects fit "
            f"better that way. {which} keeps the order, and is {behind:.1f} lower in "
            f"log-likelihood: {values}. If that is the one that you mean, give it in start=.",
            EstimateWarning,
        )
    if behind < -0.5:
        return Note(
            f"{which} has a log-likelihood that is {-behind:.1f} higher than the one that start= "
            f"leads to: {values}. Leave out start= to reach it, unless you can rule it out.",
            EstimateWarning,
        )
    return Note(
        f"{which} fits about as well, within {max(abs(behind), 0.1):.1f} in log-likelihood, and "
        f"tells a different story: {values}. The data barely choose between the two, and the "
        "standard errors do not allow for that. If it makes more sense, give it in start=.",
        EstimateWarning,
    )
