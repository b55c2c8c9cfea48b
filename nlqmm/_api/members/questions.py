"""From a fit to the reader's question: estimates by treatment, and each cluster's own."""

from collections.abc import Mapping, Sequence
from typing import Any

from nlqmm._api.base import Results
from nlqmm._api.means import Means
from nlqmm._errors import warn
from nlqmm._inference.estimands.individuals import individual_parameters
from nlqmm._inference.estimands.means import marginal_means
from nlqmm._inference.estimands.names import merged_notes
from nlqmm._report.tables import Table


class Questions(Results):
    """Marginal means, features of the curve, and the clusters' own parameters."""

    def emmeans(
        self,
        specs: str | Sequence[str],
        param: str | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        back_transform: bool = False,
        *,
        response: str | None = None,
    ) -> Means:
        """Estimate a parameter, the curve or one of its features at each level of some factors.

        As in R's emmeans, other factors are averaged over, and numeric covariates are held at their
        means. One with only two values counts as a factor. The estimates are those of a typical
        cluster, whose random effects are zero. A quantile fit is bootstrapped first, unless it has
        been.

        Parameters
        ----------
        specs : str or list of str
            The factors, as in ``"~ Variety"`` or ``"~ Variety * Year"``. With ``"~ Variety |
            Year"``, varieties are compared within each year. ``"~ 1"`` gives one row.
        param : str, optional
            A parameter, or an expression such as ``"exp(lCl)"``. By default, the curve itself. The
            expression may hold these features of the curve along a column x:

            - ``area(x, from, to)``, the area under it, where ``to`` may be ``Inf``;
            - ``peak(x, from, to)`` and ``peak_at(x, from, to)``, its greatest value and the place;
            - ``slope(x)``, its slope at the grid's x, or ``slope(x, at)`` at another;
            - ``steepest_at(x, from, to)``, where it rises or falls fastest;
            - ``reach(x, value)`` or ``reach(x, value, from, to)``, where it first has a value.
        at : dict, optional
            Values for covariates, or the levels of a factor to use. Several values of a covariate
            each get their own rows. For an event table, the amount, ADDL, II, SS, RATE and DUR
            describe the doses.
        weights : {"equal", "proportional", "cells"}, default "equal"
            How other factors' levels count in an average: alike, by their rows in the whole data,
            or by the rows in each cell.
        back_transform : bool, default False
            If the formula's left side is a monotone function such as ``log(conc)``, give the curve
            or the features of ``conc`` itself. Otherwise an area, a peak and the value in ``reach``
            are those of ``log(conc)``.
        response : str, optional
            With several responses, the one whose curve is meant. By default each gets its rows.

        Returns
        -------
        Means
            With the methods ``tidy``, ``pairs``, ``against``, ``letters`` and ``plot``.

        Warns
        -----
        EstimateWarning
            If the data lack a combination of levels, or a feature does not exist, which makes the
            row NaN; or if a feature lies at an end of its range.

        Notes
        -----
        Tests and intervals count degrees of freedom in the clusters that each estimate rests on,
        and allow for a standard error's being too small when those are few. So they are more
        cautious than the table of coefficients, and than R's.

        Examples
        --------
        >>> res.emmeans("~ Variety | Year", param="Asym").pairs()  # doctest: +SKIP
        >>> res.emmeans("~ Variety", param="reach(Time, 0.9 * Asym)").letters()  # doctest: +SKIP
        """
        return Means(
            marginal_means(self._views, specs, param, at, weights, back_transform, response)
        )

    def parameters(
        self,
        expressions: str | Sequence[str] | Mapping[str, str] | None = None,
        given: Any = None,
        *,
        back_transform: bool = False,
        response: str | None = None,
    ) -> Table:
        """Return each cluster's own parameters, or functions of them, beside its covariates.

        They hold the cluster's covariates and its predicted random effects, which are drawn toward
        zero when it has few rows. This never runs the bootstrap.

        Parameters
        ----------
        expressions : str, list of str, or dict from label to str, optional
            Written as ``param`` is in `emmeans`. By default, the curve's parameters. With an event
            table, a feature follows the cluster's own doses.
        given : DataFrame or dict of arrays, optional
            Measurements of new clusters, as in `Result.predict`. The table is then of those alone.
        back_transform : bool, default False
            As in `emmeans`.
        response : str, optional
            With several responses, the one whose features are meant.

        Returns
        -------
        Table
            A row for each cluster, or for each of its values of a covariate that the expressions
            depend on. Several levels form the first index.

        Examples
        --------
        >>> res.parameters({"CL": "exp(lCl)", "AUC": "area(Time, 0, 24)"})  # doctest: +SKIP
        """
        found = individual_parameters(self._views, expressions, given, back_transform, response)
        notes = merged_notes([view.tau for view in self._views], found.notes)
        for text, category in notes:
            if category is not None:
                warn(text, category)
        frame = self._stacked(found.tables)
        return Table(frame, notes=[note.text for note in notes], labels=found.covariates)
