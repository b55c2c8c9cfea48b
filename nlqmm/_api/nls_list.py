"""`nls_list`, and the result that it returns."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._api.call import Call
from nlqmm._api.functions import Terms
from nlqmm._api.r_arguments import advising
from nlqmm._checks import check_alpha
from nlqmm._core.control import Control
from nlqmm._errors import ConvergenceWarning, EstimateWarning, SpecificationError, warn
from nlqmm._formula.lexer import split
from nlqmm._inference.results.nls_list import ClusterFits, fit_each_cluster
from nlqmm._messages import listing
from nlqmm._report.plots.nls_list import plot_cluster_fits
from nlqmm._report.tables import Table
from nlqmm._typing import Array


class NlsList:
    """The fits that `nls_list` gives: one for each cluster.

    If ``tau`` was a list, every table has the level first in its index.
    """

    def __init__(self, levels: Sequence[ClusterFits], several: bool) -> None:
        self._levels, self._several, self._model = tuple(levels), several, levels[0].model

    def __repr__(self) -> str:
        tau, model = self._levels[0].tau, self._model
        how = "by least squares" if tau is None else "at each level"
        if tau is not None and not self._several:
            how = f"at tau = {tau:g}"
        lines = [f"A fit for each {model.group}, {how}", " ".join(model.formula.split())]
        lines.append(repr(self.params))
        if count := len(self.failures):
            lines.append(f"{count} could not be fitted; failures gives the reasons.")
        return "\n".join(lines)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each cluster. A cluster that failed has NaN."""
        return self._by_cluster(lambda fits: fits.beta)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`, with the scatter pooled over the clusters."""
        return self._by_cluster(lambda fits: fits.standard_errors(pool=True))

    @property
    def failures(self) -> pd.Series:
        """The reason for each cluster that has no fit."""

        def reasons(fits: ClusterFits) -> pd.Series:
            texts = [each for each in fits.outcomes if isinstance(each, str)]
            return pd.Series(texts, self._model.clusters[~fits.succeeded], object, name="reason")

        return self._stacked(reasons)

    @property
    def scale(self) -> float | pd.Series:
        """The root mean square of the residuals, pooled over the clusters."""
        sds = {fits.tau: fits.pooled_sd for fits in self._levels}
        return pd.Series(sds).rename_axis("tau") if self._several else self._levels[0].pooled_sd

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's own cluster's curve."""
        return self._by_row(lambda fits: fits.fitted, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._by_row(lambda fits: self._model.problem.y - fits.fitted, "resid")

    def conf_int(self, alpha: float = 0.05, *, pool: bool = True) -> Table:
        """Return confidence intervals, with a row for each cluster and coefficient.

        They come from the curve's linearisation. At a level τ they are rough, and most of all in
        the tails of small clusters.

        Parameters
        ----------
        alpha : float, default 0.05
        pool : bool, default True
            Whether all clusters share one estimate of the scatter, as in R's ``intervals``.

        Returns
        -------
        Table
            With the columns ``lower`` and ``upper``.
        """
        alpha = check_alpha(alpha)
        index = pd.MultiIndex.from_product(
            [self._model.clusters.to_flat_index(), self._model.fixed_names],
            names=[self._model.group, "term"],
        )

        def intervals(fits: ClusterFits) -> pd.DataFrame:
            lower, upper = fits.intervals(alpha, pool=pool)
            return pd.DataFrame({"lower": lower.ravel(), "upper": upper.ravel()}, index)

        return Table(self._stacked(intervals), alpha=alpha)

    def plot(self, *, alpha: float = 0.05, pool: bool = True, ax: Any = None) -> Any:
        """Draw each cluster's coefficients with their intervals, in a panel for each coefficient.

        A coefficient whose intervals do not overlap needs a random effect.

        Parameters
        ----------
        alpha, pool
            As in `conf_int`.
        ax : Axes or array of Axes, optional

        Returns
        -------
        Axes or array of Axes
        """
        return plot_cluster_fits(self._levels, check_alpha(alpha), pool, ax)

    def _by_cluster(self, values: Callable[[ClusterFits], Array]) -> pd.DataFrame:
        clusters, names = self._model.clusters, list(self._model.fixed_names)
        return self._stacked(
            lambda fits: pd.DataFrame(np.copy(values(fits)), clusters.copy(), names)
        )

    def _by_row(self, values: Callable[[ClusterFits], Array], name: str) -> pd.Series:
        model = self._model
        return self._stacked(
            lambda fits: pd.Series(model.to_user(values(fits)), model.data.index.copy(), name=name)
        )

    def _stacked(self, table: Callable[[ClusterFits], Any]) -> Any:
        if not self._several:
            return table(self._levels[0])
        return pd.concat({fits.tau: table(fits) for fits in self._levels}, names=["tau"])


@advising
def nls_list(
    formula: str,
    data: Any,
    tau: float | Iterable[float] | None = None,
    *,
    fixed: Terms = None,
    group: str | None = None,
    start: Any = None,
    missing: str = "drop",
    control: Control | None = None,
    where: Mapping[str, str] | None = None,
    bounds: Any = None,
    equations: str | None = None,
    time: str | None = None,
) -> NlsList:
    """Fit a curve to each cluster by itself, as R's ``nlsList`` does.

    This is the usual first look at which parameters vary between clusters.

    Parameters
    ----------
    formula : str
        ``"response ~ curve | cluster"``.
    data : DataFrame
    tau : float or list of float, optional
        The quantile level, or several. By default the fits are by least squares.
    fixed : str, list or dict, optional
        As in `fit`. It declares the parameters of a hand-written curve.
    group : str, optional
        The column that labels the clusters, if the formula does not name it.
    start, missing, control, where, bounds, equations, time
        As in `fit`.

    Returns
    -------
    NlsList

    Warns
    -----
    ConvergenceWarning
        If some clusters cannot be fitted. They get NaN, and ``failures`` has the reasons.

    Examples
    --------
    >>> import nlqmm
    >>> trees = nlqmm.datasets.load("orange")
    >>> fits = nlqmm.nls_list("circumference ~ SSlogis(age, Asym, xmid, scal) | Tree", trees)
    >>> fits.params.shape
    (5, 3)
    """
    formula, group = _without_group(formula, group)
    call = Call(
        "nls" if tau is None else "nlrq",
        formula,
        data,
        group=group,
        start=start,
        weights=None,
        missing=missing,
        control=control,
        bounds=bounds,
        tau=tau,
        fixed=fixed,
        where=where,
        equations=equations,
        time=time,
    )
    with warnings.catch_warnings():  # the fit of all the rows is only a start
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", EstimateWarning)
        pooled, several = call.run()
    levels = fit_each_cluster(pooled.model, pooled.fits)
    for fits in levels:
        _warn_of_failures(fits, several)
    return NlsList(levels, several)


def _without_group(formula: str, group: str | None) -> tuple[str, str]:
    """Take the clusters' column from after the formula's last bar, unless it is given apart."""
    if not isinstance(formula, str):
        raise SpecificationError(
            "nls_list fits one response, so its formula must be text. For several, call it on the "
            "rows of each."
        )
    if group is not None:
        if split(formula, "|")[1:]:
            raise SpecificationError("Name the clusters after a bar or in group=, but not in both.")
        return formula, group
    *curve, named = split(formula, "|")
    if not (curve and named):
        raise SpecificationError(
            "nls_list needs clusters. Name their column after a bar, as in "
            "'y ~ SSlogis(x, Asym, xmid, scal) | Tree'."
        )
    return "|".join(curve), named.replace("/", ":") if split(named, "/")[1:] else named


def _warn_of_failures(fits: ClusterFits, several: bool) -> None:
    failed = np.flatnonzero(~fits.succeeded)
    if len(failed):
        level, labels = f"At tau = {fits.tau:g}, " if several else "", fits.model.clusters[failed]
        warn(
            f"{level}{len(failed)} of {len(fits.outcomes)} clusters could not be fitted, and have "
            f"NaN: {listing(labels)}. For the first: {fits.outcomes[failed[0]]} The result's "
            "failures has every reason.",
            ConvergenceWarning,
        )
