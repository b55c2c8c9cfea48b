"""A result's standard errors, intervals and tests."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic

import numpy as np
import pandas as pd

from nlqmm._api.base import Column, Results
from nlqmm._checks import check_alpha
from nlqmm._inference.estimands.terms import term_tests
from nlqmm._inference.intervals.hypotheses import Functions, read_hypotheses
from nlqmm._inference.intervals.sampling import DEFAULT_INTERVAL
from nlqmm._inference.intervals.wald import WaldTest, joint_test, t_table
from nlqmm._inference.prediction.targets import prediction_rows
from nlqmm._inference.results.crossing import warn_of_crossing
from nlqmm._inference.results.view import level_bands
from nlqmm._report.tables import Table


class Inference(Results, Generic[Column]):
    """The part of a result that rests on the bootstrap, or on a mean model's own covariance."""

    @property
    def bse(self) -> Column:
        """Standard errors of `params`. For a quantile model, first use runs the bootstrap."""
        return self._side_by_side([view.bse for view in self._views])

    @property
    def tvalues(self) -> Column:
        """`params` divided by `bse`."""
        return self._side_by_side([view.tvalues for view in self._views])

    @property
    def pvalues(self) -> Column:
        """Two-sided p-values of `tvalues`, on `Result.df_inference` degrees of freedom."""
        return self._side_by_side([view.pvalues for view in self._views])

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Returns
        -------
        DataFrame
            After ``bootstrap(robust=True)``, it joins the interquartile scales with the
            correlations of the draws' normal scores.

        Notes
        -----
        For `nlqmm.nlme` this is the covariance behind the standard errors that R's ``summary``
        prints. R's ``vcov`` and ``intervals`` leave out its factor N/(N − p), for N rows and p
        coefficients, so multiply by (N − p)/N to get ``vcov``. For `nlqmm.nls` it is R's ``vcov``.
        """
        names = list(self._model.fixed_names)
        return self._stacked(
            [pd.DataFrame(view.sampling.covariance(), names, names) for view in self._views]
        )

    def conf_int(self, alpha: float = 0.05, *, kind: str | None = None) -> Table:
        """Return confidence intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        kind : {"t", "percentile", "basic"}, optional
            The estimate plus or minus t standard errors; the quantiles of the bootstrap draws;
            or those quantiles reflected about the estimate. By default, `Result.interval`.

        Returns
        -------
        Table
            With columns lower and upper. For `nlqmm.nlme` they are wider than R's ``intervals`` by
            √(N/(N − p)); see `cov_params`.
        """
        return Table(
            self._stacked([view.conf_int(alpha, kind=kind) for view in self._views]), alpha=alpha
        )

    def conf_int_re(self, alpha: float = 0.05, *, kind: str = DEFAULT_INTERVAL) -> Table:
        """Return bootstrap intervals for the variance components.

        Maximum likelihood underestimates variances when clusters are few. The default intervals
        correct for that, and reach further above the estimate than below it. They are no test of
        whether a variance is zero.

        For ``nls`` and ``nlme`` this runs the default bootstrap but leaves `bse` model-based.
        Call `bootstrap` first to choose its options and to see its draws.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        kind : {"t", "percentile", "basic"}, default "t"
            As in `conf_int`, except that "t" gives each variance a χ² interval whose width and bias
            come from the bootstrap. Ends are cut back to the possible values, and a variance's are
            its SD's squared.

        Returns
        -------
        Table
            With columns estimate, lower and upper, and rows such as ``var(Asym)``,
            ``sd(Asym)``, ``corr(Asym, xmid)``, ``scale`` and the errors' other parameters.
        """
        return Table(
            self._stacked([view.conf_int_re(alpha, kind=kind) for view in self._views]), alpha=alpha
        )

    def tidy(self, alpha: float = 0.05, *, kind: str | None = None) -> Table:
        """Return the table of coefficients as one long frame.

        Parameters
        ----------
        alpha, kind
            As in `conf_int`.

        Returns
        -------
        Table
            With columns term, tau, estimate, se, tvalue, pvalue, lower and upper. With several
            responses, this table and those of `t_test` and `derived` end in a column df.
        """
        alpha, kind = check_alpha(alpha), self._views[0].interval_kind(kind)
        tables = []
        for view in self._views:
            table = t_table(view.sampling, self._model.fixed_names, alpha, kind)
            table.insert(0, "tau", np.nan if view.tau is None else view.tau)
            tables.append(table.rename_axis("term").reset_index())
        return Table(pd.concat(tables, ignore_index=True), alpha=alpha)

    def t_test(self, hypotheses: Any, *, alpha: float = 0.05, kind: str | None = None) -> Table:
        """Test linear hypotheses about the coefficients, one at a time.

        Parameters
        ----------
        hypotheses : str, list of str, array, DataFrame or tuple
            Equalities such as ``"xmid = 55"`` or ``"Asym.Year[T.1989] = Asym.Year[T.1990]"``,
            with commas between them; an expression alone is compared with zero. Or a matrix R,
            whose columns a frame may name, for Rβ = 0; or a tuple ``(R, r)`` for Rβ = r.
        alpha, kind
            As in `conf_int`.

        Returns
        -------
        Table
            A row for each hypothesis, with columns estimate, se, tvalue, pvalue, lower and
            upper. If one side is a number, the estimate is of the other side. Otherwise it is
            of the left side less the right.
        """
        alpha, kind = check_alpha(alpha), self._views[0].interval_kind(kind)
        labels, matrix, offset, null = read_hypotheses(hypotheses, self._model.fixed_names)
        tables = []
        for view in self._views:
            sampling = view.sampling.linear(matrix, offset)
            view.warn_about(sampling, labels)
            tables.append(t_table(sampling, labels, alpha, kind, null))
        return Table(self._stacked(tables), alpha=alpha)

    def wald_test(self, hypotheses: Any) -> WaldTest | Any:
        """Test linear hypotheses about the coefficients together.

        Parameters
        ----------
        hypotheses : str, list of str, array, DataFrame or tuple
            As in `t_test`. Those that follow from the others are ignored.

        Returns
        -------
        WaldTest
            For several levels, a table with a row for each.

        Notes
        -----
        With Wald's statistic W for r hypotheses and d = `Result.df_inference`, a model-based test
        refers W / r to F(r, d). The bootstrap's covariance is itself estimated from the clusters,
        so its test is Hotelling's, which refers W (d - r + 1) / (r d) to F(r, d - r + 1). With
        several responses, d is the fewest that any combination of the hypotheses has.
        """
        read, tests = read_hypotheses(hypotheses, self._model.fixed_names), []
        for view in self._views:
            view.warn_about(view.sampling.linear(read.matrix), read.labels)
            tests.append(joint_test(view.sampling, read))
        return Table(pd.DataFrame(tests, self._levels())) if self._several else tests[0]

    def wald_test_terms(self, type: int | None = None) -> Table:
        """Test each term of the fixed effects, such as a factor or an interaction.

        Parameters
        ----------
        type : {None, 2, 3}, optional
            By default, the test is `wald_test` of the term's own coefficients. So where a factor is
            also in an interaction, it is tested at the other factor's baseline, as the table says.
            Type 3 tests its effect averaged over the other factors' levels, and at the means of
            numeric terms. Type 2 tests it as if the interactions that hold it were not in the
            model. Neither depends on the baselines.

        Returns
        -------
        Table
            A row for each term, such as ``Asym.Year``, with columns statistic, df_num, df_denom and
            pvalue. A test that has too few clusters is NaN, with a warning. Types 2 and 3 allow for
            few clusters as `emmeans` does: their p-value is that of the F in a column corrected.

        Notes
        -----
        For `nlqmm.nlme` the statistic rests on `cov_params`, as that of R's ``anova`` does. R's
        ``joint_tests`` gives N/(N − p) times as much.
        """
        tables, notes = zip(*(term_tests(view, type) for view in self._views), strict=True)
        return Table(self._stacked(tables), notes=notes[0])

    def derived(
        self,
        expressions: str | Sequence[str] | Mapping[str, str],
        *,
        alpha: float = 0.05,
        kind: str | None = None,
    ) -> Table:
        """Estimate functions of the coefficients, such as a half-life.

        Each is evaluated at every bootstrap draw. Model-based errors use the delta method.

        Parameters
        ----------
        expressions : str, list of str, or dict from label to str
            Written as a curve is, in the coefficients' names, with or without backticks.
        alpha, kind
            As in `conf_int`. Percentile intervals suit a skewed quantity such as a ratio.

        Returns
        -------
        Table
            A row for each, with columns estimate, se, tvalue, pvalue (against zero), lower and
            upper.

        Examples
        --------
        >>> res.derived({"half-life": "log(2) / exp(lrc2)"})  # doctest: +SKIP
        """
        alpha, kind = check_alpha(alpha), self._views[0].interval_kind(kind)
        functions, tables = Functions(expressions, self._model.fixed_names), []
        for view in self._views:
            functions.check_finite(view.fit.estimate.beta)
            sampling = view.sampling.map(functions.values, functions.jacobian)
            view.warn_about(sampling, functions.labels)
            tables.append(t_table(sampling, functions.labels, alpha, kind))
        return Table(self._stacked(tables), alpha=alpha)

    def get_prediction(
        self,
        newdata: Any = None,
        level: int = 0,
        *,
        alpha: float = 0.05,
        kind: str | None = None,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """Return the fitted curve with pointwise confidence bands.

        The bands are for the curve, not for new observations. They come from the curve at each
        bootstrap draw, or with model-based errors from the delta method.

        Parameters
        ----------
        newdata, unseen
            As in `Result.predict`.
        level : {0, 1}, default 0
            As in `Result.predict`. Level 1 holds each cluster's random effects at their estimates,
            and warns that its bands show only the uncertainty of the fixed effects.
        alpha, kind
            As in `conf_int`.

        Returns
        -------
        DataFrame
            With columns predicted, se, lower and upper. Several levels form its first index, and
            warn if their curves cross.
        """
        alpha, kind = check_alpha(alpha), self._views[0].interval_kind(kind)
        target = prediction_rows(self._analysis.model, newdata, level, unseen)
        tables = level_bands(self._views, target, alpha, kind)
        warn_of_crossing(self._side_by_side([table["predicted"] for table in tables]))
        return self._stacked(tables)
