"""The members that only the results at several quantile levels have."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from nlqmm._api.base import Results
from nlqmm._checks import check_flag
from nlqmm._inference.prediction.targets import INNERMOST, prediction_rows
from nlqmm._inference.results.crossing import rearranged, warn_of_crossing
from nlqmm._inference.results.equality import equal_coefficients
from nlqmm._report.tables import Table


class Levels(Results):
    """What sets the levels of one model against each other."""

    @property
    def taus(self) -> tuple[float, ...]:
        """The levels, in the order given."""
        return tuple(result.tau for result in self._views if result.tau is not None)

    def equality_test(self, names: str | Sequence[str] | None = None) -> Table:
        """Test that coefficients are the same at every level.

        The tests are those of `Result.wald_test`, on the differences between levels in the
        replicates that succeeded at all of them.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to test. By default all.

        Returns
        -------
        Table
            With columns statistic, df_num, df_denom and pvalue. It has a row for each
            coefficient and, if there are several, a row ``(joint)`` for them together. A test
            that has too few clusters is NaN, with a warning.
        """
        return Table(equal_coefficients(self._views, names))

    def predict(
        self,
        newdata: Any = None,
        level: int = INNERMOST,
        *,
        unseen: str = "raise",
        rearrange: bool = False,
        given: Any = None,
    ) -> pd.DataFrame:
        """Return the fitted curves, with a column a quantile level.

        Parameters
        ----------
        newdata, level, unseen, given
            As in `Result.predict`.
        rearrange : bool, default False
            Sort each row's values so that they rise with the quantile level.

        Returns
        -------
        DataFrame

        Warns
        -----
        CrossingWarning
            If a lower level's curve lies above a higher one's, unless they are rearranged.
        """
        target = prediction_rows(self._analysis.model, newdata, level, unseen, given)
        curves = self._predicted(target)
        if check_flag("rearrange", rearrange):
            return rearranged(curves)
        warn_of_crossing(curves)
        return curves
