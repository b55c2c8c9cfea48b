"""An estimator's findings, in words."""

from dataclasses import replace

import numpy as np

from nlqmm._core import findings as found
from nlqmm._design.model import BuiltModel
from nlqmm._errors import EstimateWarning
from nlqmm._inference.notes.note import Note, for_response, joined

_REMEDY = 'method="calibrated" allows for this.'


def finding_note(model: BuiltModel, finding: found.Finding) -> Note:
    """Return the note for one finding."""
    if finding.of:
        note = finding_note(model.of_response(finding.of), replace(finding, of=""))
        return for_response(finding.of, note)
    match finding:
        case found.Fallback(sentence):
            return Note(sentence)
        case found.ThinTail(count):
            rows = {0: "Less than one row is", 1: "Only 1 row is"}.get(
                count, f"Only {count} rows are"
            )
            return Note(
                f"{rows} expected beyond the curve, too few to locate this quantile or its "
                "standard errors well. Use a level nearer 0.5, or more data.",
                EstimateWarning,
            )
        case found.Outlier(row):
            at = np.flatnonzero(model.to_user(np.arange(len(model.data))) == row)[0]
            return Note(
                f"Row {model.data.index[at]}, where {model.response} is {model.problem.y[row]:g}, "
                "holds most of the loss. It inflates the scale, which shrinks the random effects "
                "and can move the curve. Check that it is no typing error or code for a missing "
                "value.",
                EstimateWarning,
            )
        case found.SeveralPeaks():
            return Note(
                "Some clusters fit the curve in two very different ways, so the likelihood may "
                "have a higher maximum than this one. Compare llf from other starts. Fewer "
                "random effects, or writing a parameter that must be positive as exp(...), often "
                "cures this.",
                EstimateWarning,
            )
        case found.Misfit(covariate, share):
            return Note(
                f"A flexible smoother along {covariate} fits these rows much better than the "
                f"curve: its loss is {share:.0%} lower. Either the curve's form does not suit the "
                "data, or the search missed the best maximum. Plot the residuals, and try other "
                "values in start= or another curve.",
                EstimateWarning,
            )
        case found.RoughIntegral(error):
            return Note(
                f"The log-likelihood has an integration error of about {error:.2g}, so the "
                "estimates may be off its maximum, and differences of that size in llf, or twice "
                "it in AIC, mean nothing. Try fewer random effects, a larger Control(nodes=...), "
                "or writing a parameter that must be positive as exp(...).",
                EstimateWarning,
            )
        case found.Coincident(coefficients):
            return Note(
                f"{joined([model.fixed_names[i] for i in coefficients])} can change places in "
                "the curve, and are estimated as equal. The data determine their mean but barely "
                "their difference, so their standard errors mean little, and so does the way in "
                "which any variance is split between them. That casts no doubt on the curve. "
                "Write it with one parameter for both.",
                EstimateWarning,
            )
        case found.Undetermined(coefficients):
            return Note(
                "The data barely determine "
                f"{joined([model.fixed_names[i] for i in coefficients])}: very different values "
                "fit about as well. Try a simpler curve, or data that cover more of it.",
                EstimateWarning,
            )
        case found.FarOrigin():
            return _far_origin(model, finding)
        case found.AtBound(coefficients):
            names = joined([model.fixed_names[at] for at in coefficients])
            return Note(
                f"The estimate lies on a bound for {names}: the data alone would put it beyond. "
                "A symmetric interval or a p-value would mislead there, so there is none. If the "
                "bound is no law of your subject, widen it."
            )
        case found.TwoValues(low, high):
            return Note(
                f"{model.response} is always {low:g} or {high:g}, so each of its quantiles is one "
                f"of those two: {high:g} wherever the chance of {high:g} is above 1 − τ. The curve "
                "can show only where that step lies. Its shape, standard errors and forecasts mean "
                "little. For the chance itself, fit the mean with nlqmm.nls or nlqmm.nlme, or use "
                "a logistic regression.",
                EstimateWarning,
            )
        case found.Confounded(effects, with_residual):
            names = _effects(model, effects)
            other = "from the residual variance" if with_residual else "from each other"
            return Note(
                f"The design cannot separate the variance parameters of {names} {other}: other "
                "values imply the same variances and correlations of the rows. Their estimates "
                "are arbitrary, and so is the distance between quantile curves that rests on "
                "them. Use fewer random effects, a simpler covariance=, or more rows in each "
                "cluster.",
                EstimateWarning,
            )
        case found.Collapsed(effects):
            names = _effects(model, effects)
            return Note(
                f"The random effects of {names} collapsed to nearly zero. The paper's algorithm "
                "can do this because of the response's units or the start, so it is no evidence "
                "that the clusters are alike. Use the default method, 'quadrature'.",
                EstimateWarning,
            )
        case found.ZeroVariance(effects):
            names = _effects(model, effects)
            return Note(
                f"The variance between clusters is estimated as zero for {names}. The model would "
                "fit as well with fewer random effects."
            )
        case found.PerfectCorrelation(effects):
            names = _effects(model, effects)
            return Note(
                f"The random effects of {names} are perfectly correlated, so their covariance "
                "matrix is singular. Fewer random effects, or covariance='diag', may suit these "
                "data."
            )
        case found.BeyondLimits(share):
            return Note(
                f"The curve lies beyond a limit of measurement at {share:.0%} of the rows. There "
                "it rests on the model of the errors, and not on measured values."
            )
        case found.MissedLevel(share):
            return Note(
                f"The curve misses its level: {share:.0%} of the rows lie below it. The responses "
                "share their coefficients, which cannot put them all at this quantile. Give this "
                "one a coefficient of its own, such as a factor exp(c) or a term + c, or use "
                "forecast(), which needs none.",
                EstimateWarning,
            )
        case found.Ties(value, share):
            return Note(
                f"The curve sits on tied responses: {model.response} is exactly {value:g} in "
                f"{share:.0%} of the rows. The quantile does not change smoothly there, so "
                "standard errors and p-values are unreliable. For counts, consider adding "
                "uniform noise between 0 and 1."
            )
        case found.UnevenScatter(ratio):
            # A round figure, so that the levels of one model share the note.
            times = next(each for each in (10, 3, 1.5, 1) if ratio > each)
            return Note(
                f"The scatter about the curve is more than {times} times as wide in one part of "
                "it as in another, but this method takes it to be constant. The curve can then "
                f"miss its level, and the variances can be far too large. {_REMEDY}"
            )
        case found.FewRows(size):
            return Note(
                f"With about {size:.0f} rows a cluster, the random effects take up part of the "
                "errors, which pulls a curve this far from the median toward it and biases the "
                f"variances. More clusters do not cure that. {_REMEDY}"
            )
    assert isinstance(finding, found.Rival | found.MirrorImage)
    return _other_maximum(model, finding)


def _effects(model: BuiltModel, effects: tuple[int, ...]) -> str:
    return joined([model.random_names[at] for at in effects])


def _far_origin(model: BuiltModel, finding: found.FarOrigin) -> Note:
    names = joined([model.fixed_names[at] for at in finding.coefficients])
    advice = "Measure the covariate from an origin within the data"
    columns = dict(zip(model.curve.covariates, model.problem.x, strict=True))
    distances = {name: abs(x.mean()) / np.ptp(x) for name, x in columns.items() if np.ptp(x)}
    if distances and distances[name := max(distances, key=distances.__getitem__)] > 1:
        first = columns[name].min()
        advice += f", as in ({name} {'-' if first > 0 else '+'} {abs(first):.6g})"
    if finding.overflow:
        return Note(
            f"The value of {names} is too extreme for the arithmetic, so the fit may have stopped "
            f"short of its maximum. That happens when the data lie far from the origin. {advice}.",
            EstimateWarning,
        )
    return Note(
        f"The value of {names} describes the curve far from the data, so it is known only to "
        "within a large factor, and its standard error means little. That casts no doubt on the "
        f"curve or the other coefficients. {advice}."
    )


def _other_maximum(model: BuiltModel, finding: found.Rival | found.MirrorImage) -> Note:
    pairs = zip(finding.coefficients, finding.values, strict=True)
    values = ", ".join(f"{model.fixed_names[at]} = {value:.4g}" for at, value in pairs)
    if isinstance(finding, found.Flipped):
        return Note(
            "These estimates reverse the model's usual order, as when absorption is slower than "
            "elimination or a rate is negative. The same typical curve in the usual order has "
            f"{values}, but the random effects fit worse that way. With a random effect on every "
            "parameter and covariance='full', both orders fit about alike. To rule this one out, "
            "use bounds=.",
            EstimateWarning,
        )
    if isinstance(finding, found.MirrorImage):
        return Note(
            f"A mirror image of these estimates is the very same model: {values}. No data can "
            "choose between them. If it is the one that you mean, give it in start=."
        )
    behind = finding.behind
    which = "Another maximum" + (" of the mean model" if finding.model == "mean" else "")
    if isinstance(finding, found.Reversed):
        return Note(
            "These estimates reverse an order that the formula suggests, as when a top lies below "
            "a bottom, a rate is negative or absorption is slower than elimination, because the "
            f"random effects fit better that way. {which} keeps the order, and is {behind:.1f} "
            f"lower in log-likelihood: {values}. If that is the one that you mean, give it in "
            "start=, or rule this one out with bounds=.",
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
