"""The summary and plot methods that every result has."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

from nlqmm._api.base import Results
from nlqmm._report import plots
from nlqmm._report.summary import summarize

if TYPE_CHECKING:
    from nlqmm._report.sheet import Summary


class Reports(Results):
    """Tables and plots of one fit, or of one model at several levels.

    The plots need matplotlib. Each draws on ``ax`` or on a new figure, never shows it, and
    returns the Axes, or a flat array of Axes if there are several panels.
    """

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the fit. A quantile fit is bootstrapped first, unless it has been.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, show it in a notebook, or call ``as_text``, ``as_html``, ``as_latex`` or
            ``as_csv``.
        """
        return summarize(self._views, alpha)

    def plot(
        self,
        x: str | None = None,
        *,
        by: str | Sequence[str] | None = None,
        bands: bool | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the fitted curves over the data, with the random effects at zero.

        Other numeric covariates are held at their medians, and other factors at their commonest
        levels. The plot states these values. A transformed response stays transformed.

        Parameters
        ----------
        x : str, optional
            The covariate on the horizontal axis. By default, the one that varies most within
            clusters.
        by : str or list of str, optional
            Columns whose combinations get a panel each. If ``ax`` is a single Axes, they share
            it and differ in colour.
        bands : bool, optional
            Whether to draw pointwise confidence bands. True bootstraps if need be. By default
            they are drawn only if the fit already has standard errors.
        alpha : float, default 0.05
            The bands have level ``1 - alpha``.
        ax : Axes or array of Axes, optional
            Where to draw.

        Returns
        -------
        Axes or array of Axes
        """
        return plots.plot_curves(self._views, x, by=by, bands=bands, alpha=alpha, ax=ax)

    def plot_clusters(
        self,
        x: str | None = None,
        *,
        clusters: Sequence[Hashable] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw a panel a cluster: its data, its own curve, and the curve with no random effects.

        Parameters
        ----------
        x : str, optional
            The covariate on the horizontal axis. By default, the one that varies most within
            clusters. If others vary within a cluster too, its fitted values are joined instead.
        clusters : list, optional
            Labels of the clusters to draw. By default all, or 48 evenly spaced ones if there are
            more, which the plot then says.
        ax : Axes or array of Axes, optional
            Where to draw: one for each cluster.

        Returns
        -------
        Axes or array of Axes
        """
        return plots.plot_clusters(self._views, x, clusters=clusters, ax=ax)

    def plot_coefficients(
        self, names: str | Sequence[str] | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw each coefficient and its confidence interval against the quantile level.

        A quantile fit is bootstrapped first, unless it has been.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to draw, a panel each. By default all.
        alpha : float, default 0.05
            The intervals have level ``1 - alpha``.
        ax : Axes or array of Axes, optional
            Where to draw: one for each coefficient.

        Returns
        -------
        Axes or array of Axes
        """
        return plots.plot_coefficients(self._views, names, alpha=alpha, ax=ax)

    def plot_residuals(self, x: str | None = None, *, level: int = 1, ax: Any = None) -> Any:
        """Draw the residuals, under a strip with the share of rows below the curve.

        Where a quantile curve fits, that share is near τ all along the axis. It counts rows by
        their weights. A bar above it adds the rows that lie on the curve.

        Parameters
        ----------
        x : str, optional
            Any column of the data. By default, the covariate that varies most within clusters,
            or the fitted value if there is no covariate.
        level : {1, 0}, default 1
            Residuals from each cluster's own curve (1), or from that with no random effects (0).
            At level 0 the clusters' spread is in the residuals, so the share need not be near τ.
        ax : Axes or array of Axes, optional
            Where to draw: one for each quantile level. The strip takes the top of each.

        Returns
        -------
        Axes or array of Axes
            Those of the residuals.
        """
        return plots.plot_residuals(self._views, x, level=level, ax=ax)

    def plot_random_effects(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the clusters' predicted random effects in order, a panel for each effect.

        Parameters
        ----------
        alpha : float, default 0.05
            The bars are normal intervals of level ``1 - alpha`` from the conditional SDs. They
            leave out the uncertainty of the estimates.
        ax : Axes or array of Axes, optional
            Where to draw: one for each random effect.

        Returns
        -------
        Axes or array of Axes
        """
        return plots.plot_random_effects(self._views, alpha=alpha, ax=ax)

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """Draw the log-likelihood at each step of ``history``, a colour for each stage.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            Where to draw: one for each quantile level.

        Returns
        -------
        Axes or array of Axes
        """
        return plots.plot_convergence(self._views, ax=ax)
