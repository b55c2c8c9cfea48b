"""The scatter, shape and serial correlation of the errors that a fit has learnt."""

import numpy as np
from scipy.special import ndtr, ndtri

from nlqmm._core.errors.error_shape import Shape
from nlqmm._core.layout import parameter
from nlqmm._inference.notes.note import joined
from nlqmm._inference.prediction.full_model import FullModel
from nlqmm._inference.results.view import FitView
from nlqmm._report.formats.digits import number, short
from nlqmm._report.formats.table import Cell, CellTable, Row, numeric
from nlqmm._report.responses import ResponseFit
from nlqmm._typing import Array

_BINS = 4
_EVEN = 1.3  # a ratio of scatters that is called about constant
_SKEWED = 1.25  # a ratio of the reaches of the two tails that is worth a word
_LIGHT, _HEAVY = 3.6, 4.5  # the same, for their sum in SDs, which is 3.92 for normal errors
_CLEAR = 2.5  # standard errors, which a bootstrap of few clusters makes somewhat too small


def error_table(result: FitView, response: ResponseFit) -> CellTable:
    """Tabulate the scatter along the curve, and describe it and the errors in words."""
    model, full = response.model, response.estimate.full
    assert full is not None
    assert full.errors is not None
    problem, shape = model.problem, full.errors.shape
    curve = problem.predict(full.beta)
    sd = full.errors.sd(problem, curve) * _half_range(shape)
    along = model.scatter.along if model.scatter else None
    x = curve if along is None else model.covariate(along)
    free = ~problem.scatter.tied if problem.scatter else np.ones(len(x), dtype=bool)
    edges = np.quantile(x[free], np.arange(1, _BINS) / _BINS)
    bins = [free & (np.searchsorted(edges, x) == k) for k in range(_BINS)]
    bins = [at for at in bins if at.any()] if np.ptp(sd[free]) else [free]
    heights, scatters = (np.array([np.median(each[at]) for at in bins]) for each in (curve, sd))
    rows: list[Row] = [
        [Cell(_span(x[at])), numeric(number(height, 3)), numeric(number(scatter, 3))]
        for at, height, scatter in zip(bins, heights, scatters, strict=True)
    ]
    shown = {"Scale (sigma)": full.scale}
    shown |= {parameter(k).label: parameter(k).shown(v) for k, v in response.own_extra.items()}
    numbers = [[Cell(label), Cell(), numeric(number(value, 3))] for label, value in shown.items()]
    words = [
        [Cell(_scatter_words(heights, scatters, along, model.spec.logarithmic))],
        [Cell(_shape_words(shape, _refitted_shapes(result, response)))],
    ]
    header = [Cell(along or "range of the curve"), Cell("median curve"), Cell("scatter (SD)")]
    return CellTable(
        "lrr", [rows, numbers, words], header, response.named("Scatter and Errors within a Cluster")
    )


def serial_table(result: FitView, response: ResponseFit, alpha: float) -> CellTable:
    """Tabulate the serial correlation with its intervals, and say what it is at some gaps."""
    problem, correlation = response.model.problem, response.model.spec.correlation
    assert problem.serial is not None
    assert correlation is not None
    if result.analysis.model_based:
        intervals, source = result.model_based_serial(alpha, response.key), "model-based"
    else:
        intervals = result.serial_correlation(alpha, response=response.key)
        source = "from the cluster bootstrap"
    rows: list[Row] = [
        [Cell(name), *(numeric(number(value)) for value in values)]
        for name, values in intervals.items()
    ]
    gaps = np.diff(problem.serial.times[problem.sequence])[np.diff(problem.cluster) == 0]
    usual = np.quantile(gaps[gaps > 0], 0.5, method="lower") if correlation.time else 1.0
    gaps = usual * np.array([1, 2, 4])
    found = problem.serial.process.from_named(response.estimate.extra).correlation(gaps)
    words = (
        f"At gaps of {joined([f'{gap:.3g}' for gap in gaps])} in {correlation.time or 'rows'}, "
        f"errors have correlations of {joined([f'{r:.2f}' for r in found])}. The intervals are "
        f"{source}."
    )
    kind = "smooth process plus noise" if correlation.kind == "smooth" else correlation.kind
    header = [kind, "estimate", f"[{short(alpha / 2)}", f"{short(1 - alpha / 2)}]"]
    title = f"Serial Correlation along {correlation.time or 'the Rows'}"
    return CellTable("lrrr", [rows, [[Cell(words)]]], [*map(Cell, header)], response.named(title))


def _half_range(shape: Shape) -> float:
    """Return half the distance from the 16th to the 84th centile: a normal's SD."""
    return float(np.diff(shape.quantile(ndtr(np.array([-1.0, 1.0]))))[0] / 2)


def _span(x: Array) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (x.min(), x.max())))


def _scatter_words(heights: Array, scatters: Array, along: str | None, logarithm: bool) -> str:
    ratio, sizes = scatters.max() / scatters.min(), np.abs(heights)
    fold = f"about {ratio:.{int(ratio < 10)}f}-fold"
    if ratio < _EVEN:
        return "The scatter is about constant along the curve."
    # A share of a logarithm would depend on the measurement's unit.
    if not logarithm and sizes.all() and (shares := scatters / sizes).max() < _EVEN * shares.min():
        return f"The scatter is about proportional to the curve: {shares.mean():.0%} of its height."
    if np.ptp(sizes) and np.corrcoef(sizes, np.log(scatters))[0, 1] > 0.8:
        return f"The scatter grows with the height of the curve, {fold}."
    return f"The scatter changes {fold} along {along or 'the curve'}."


def _refitted_shapes(result: FitView, response: ResponseFit) -> list[Shape]:
    """Return the shape of one response's errors in each of the bootstrap's good refits."""
    analysis = result.analysis.of_response(response.key) if response.key else result.analysis
    draws = analysis.draws(result.position).good
    return [FullModel.of(response.model.problem, draw).errors.shape for draw in draws]


def _reaches(shape: Shape) -> Array:
    """Return how many SDs below and above the median the middle 95% of the errors reach."""
    low, below, above, high = shape.quantile(np.array([0.025, ndtr(-1), ndtr(1), 0.975]))
    return np.abs([low, high]) / (above - below) * 2


def _shape_words(shape: Shape, refitted: list[Shape]) -> str:
    """Describe the errors. Only what stands out from the refits' spread is said to be so."""
    low, high = _reaches(shape)
    skew_se = tails_se = np.inf
    if len(refitted) > 1:
        lows, highs = np.transpose([_reaches(each) for each in refitted])
        skew_se, tails_se = np.std([np.log(highs / lows), np.log(lows + highs)], axis=1, ddof=1)

    if max(low, high) <= _SKEWED * min(low, high):
        skew = "about symmetric"
    elif abs(np.log(high / low)) < _CLEAR * skew_se:
        skew = "not clearly skewed"
    else:
        skew = f"skewed to the {'right' if high > low else 'left'}"
    if _LIGHT <= low + high <= _HEAVY:
        tails = "nearly normal tails"
    elif abs(np.log((low + high) / (2 * ndtri(0.975)))) < _CLEAR * tails_se:
        tails = "tails that may be normal"
    else:
        tails = "heavy tails" if low + high > _HEAVY else "light tails"
    return (
        f"The errors are {skew}, with {tails}: 95% lie from {low:.1f} SDs below the median "
        f"to {high:.1f} above it, against 2.0 each way for normal errors. SD here is half the "
        "distance from the 16th to the 84th centile."
    )
