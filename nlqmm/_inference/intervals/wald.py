"""The joint test of several linear hypotheses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nlqmm._errors import BootstrapWarning, SpecificationError, warn
from nlqmm._inference.intervals.hypotheses import Hypotheses
from nlqmm._inference.intervals.sampling import SamplingDistribution
from nlqmm._typing import Array


@dataclass(frozen=True)
class WaldTest:
    """The outcome of `Result.wald_test`.

    Attributes
    ----------
    statistic : float
        F.
    df_num, df_denom : int and float
        Its degrees of freedom. The first is the number of distinct hypotheses.
    pvalue : float
    """

    statistic: float
    df_num: int
    df_denom: float
    pvalue: float

    def __str__(self) -> str:
        return f"F({self.df_num}, {self.df_denom:g}) = {self.statistic:.4g}, p = {self.pvalue:.4g}"


def joint_test(sampling: SamplingDistribution, hypotheses: Hypotheses) -> WaldTest:
    """Test hypotheses about β together, after dropping those that follow from the others."""
    matrix, target = hypotheses.matrix, hypotheses.null - hypotheses.offset
    # Scaling the columns keeps the coefficients' units out of the decision on rank.
    size = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(size == 0, 1.0, size)
    kept: list[int] = []
    for row in range(len(matrix)):
        if np.linalg.matrix_rank(scaled[[*kept, row]]) > len(kept):
            kept.append(row)
    implied = np.linalg.lstsq(scaled[kept].T, scaled.T, rcond=None)[0].T @ target[kept]
    if np.abs(implied - target).max() > 1e-8 * np.abs(target).max():
        raise SpecificationError(
            f"The hypotheses {', '.join(hypotheses.labels)} contradict each other. Remove one."
        )
    sampling = sampling.linear(matrix[kept])
    statistic, df, pvalue = sampling.f_test(target[kept])
    if np.isnan(statistic):
        raise SpecificationError(_untestable(len(kept), sampling))
    return WaldTest(statistic, len(kept), df, pvalue)


def joint_tests(
    sampling: SamplingDistribution,
    matrices: Mapping[str, Array],
    what: str,
    df: Sequence[float] | None = None,
) -> pd.DataFrame:
    """Test that each matrix times the estimate is zero, perhaps on its own degrees of freedom."""
    contrasts = [sampling.linear(matrix) for matrix in matrices.values()]
    if df is not None:
        contrasts = [each.on_df(own) for each, own in zip(contrasts, df, strict=True)]
    return f_tests(contrasts, list(matrices), what)


def f_tests(
    contrasts: Sequence[SamplingDistribution], labels: Sequence[str], what: str
) -> pd.DataFrame:
    """Test that each set of contrasts is zero. An impossible test is NaN, and warns."""
    rows, reasons = [], {}
    for label, own in zip(labels, contrasts, strict=True):
        statistic, df, pvalue = own.f_test()
        rows.append((statistic, len(own.estimate), df, pvalue))
        if np.isnan(statistic):
            reasons[label] = _untestable(len(own.estimate), own)
    if reasons:
        because = " ".join(dict.fromkeys(reasons.values()))
        warn(f"There is no {what} for {', '.join(reasons)}. {because}", BootstrapWarning)
    return pd.DataFrame(rows, list(labels), ["statistic", "df_num", "df_denom", "pvalue"])


def t_table(
    sampling: SamplingDistribution,
    labels: Sequence[str],
    alpha: float,
    kind: str,
    null: Array | float = 0.0,
) -> pd.DataFrame:
    """Return each estimate with its standard error, its t test and its interval.

    Estimates that have degrees of freedom of their own show them in a last column.
    """
    tests, ends = sampling.t_test(null), sampling.interval(alpha, kind)
    columns = np.column_stack([sampling.estimate, sampling.se, *tests, *ends])
    names = ["estimate", "se", "tvalue", "pvalue", "lower", "upper"]
    table = pd.DataFrame(columns, list(labels), names)
    return table if sampling.sources is None else table.assign(df=sampling.df)


def _untestable(count: int, sampling: SamplingDistribution) -> str:
    """Say why some hypotheses have no joint test."""
    if sampling.unknown.any():
        return "They involve a coefficient that has no standard error. The result's notes say why."
    if not np.isfinite(sampling.estimate).all():
        return "They involve an estimate that does not exist."
    if sampling.resampled and count > (most := int(sampling.joint_df)):
        return (
            f"These clusters can support a joint test of at most {most} hypotheses, "
            f"not {count}. Test fewer at a time."
        )
    return (
        "The covariance matrix of these contrasts is singular or unknown, so they have no joint "
        "test. Test fewer at a time, or run more bootstrap replicates."
    )
