"""The joint test of several linear hypotheses."""

from dataclasses import dataclass

import numpy as np

from nlqmm._errors import SpecificationError
from nlqmm._inference.hypotheses import Hypotheses
from nlqmm._inference.spread import Spread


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


def joint_test(spread: Spread, hypotheses: Hypotheses) -> WaldTest:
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
    statistic, df, pvalue = spread.linear(matrix[kept]).f_test(target[kept])
    if np.isnan(statistic):
        raise SpecificationError(untestable(len(kept), spread))
    return WaldTest(statistic, len(kept), df, pvalue)


def untestable(count: int, spread: Spread) -> str:
    """Say why some hypotheses have no joint test."""
    if spread.resampled and count > spread.df:
        return (
            f"These clusters can support a joint test of at most {spread.df:g} hypotheses, not "
            f"{count}. Test fewer at a time."
        )
    return (
        "The covariance matrix of these contrasts is singular or unknown, so they have no joint "
        "test. Test fewer at a time, or run more bootstrap replicates."
    )
