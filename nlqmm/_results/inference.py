"""A result's standard errors, intervals and tests."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._checks import check_alpha, check_choice, check_names
from nlqmm._errors import SpecificationError
from nlqmm._inference.components import component_table, components
from nlqmm._inference.spread import DEFAULT_INTERVAL, INTERVALS, Spread
from nlqmm._results.bootstrap import Bootstrap
from nlqmm._results.estimates import Estimates
from nlqmm._results.expressions import Expression, read_hypotheses
from nlqmm._results.notes import Note, give_warnings, spread_notes
from nlqmm._results.wald import WaldTest, joint_test
from nlqmm._typing import Array


class Inference(Estimates):
    """The part of a result that rests on the bootstrap, or on a mean model's own covariance."""

    @property
    def boot(self) -> Bootstrap | None:
        """The bootstrap behind the standard errors, or None. Reading it never runs one."""
        analysis = self._analysis
        if analysis.options is None or analysis.model_based:
            return None
        return analysis.record(self._position)

    @property
    def df_inference(self) -> float:
        """Degrees of freedom of the t distribution in tests and intervals.

        For the bootstrap it is M - 1, with M clusters, or N - p when there is no group. The
        model-based errors of ``nls`` have N - p, and those of ``nlme`` N - M - p + 1.
        """
        analysis = self._analysis
        return analysis.model_df if analysis.model_based else analysis.bootstrap_df

    @property
    def interval(self) -> str:
        """The default kind of interval: "t", "percentile" or "basic"."""
        if self._analysis.model_based:
            return "t"
        options = self._analysis.options
        return DEFAULT_INTERVAL if options is None else options.interval

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`. For a quantile model, first use runs the bootstrap."""
        return self._by_coefficient(self._spread().se, "se")

    @property
    def tvalues(self) -> pd.Series:
        """`params` divided by `bse`."""
        return self._by_coefficient(self._spread().t_test()[0], "tvalue")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, on `df_inference` degrees of freedom."""
        return self._by_coefficient(self._spread().t_test()[1], "pvalue")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Returns
        -------
        DataFrame
            After ``bootstrap(robust=True)``, it joins the interquartile scales with the
            correlations of the draws' normal scores.
        """
        names = list(self.model.fixed_names)
        return pd.DataFrame(self._spread().covariance(), names, names)

    def conf_int(self, alpha: float = 0.05, *, kind: str | None = None) -> pd.DataFrame:
        """Return confidence intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        kind : {"t", "percentile", "basic"}, optional
            The estimate plus or minus t standard errors; the quantiles of the bootstrap draws;
            or those quantiles reflected about the estimate. By default, `interval`.

        Returns
        -------
        DataFrame
            With columns lower and upper.
        """
        alpha, kind = check_alpha(alpha), self._kind(kind)
        lower, upper = self._spread().interval(alpha, kind)
        return pd.DataFrame({"lower": lower, "upper": upper}, list(self.model.fixed_names))

    def conf_int_re(self, alpha: float = 0.05, *, kind: str = DEFAULT_INTERVAL) -> pd.DataFrame:
        """Return bootstrap intervals for the variance components.

        With few clusters, maximum likelihood underestimates variances, and these intervals
        lean low with it, so they cover less often than they claim. They are no test of whether
        a variance is zero.

        For ``nls`` and ``nlme`` this runs the default bootstrap but leaves `bse` model-based.
        Call `bootstrap` first to choose its options and to see its draws.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        kind : {"t", "percentile", "basic"}, default "t"
            Ends are cut back to the possible values, and a variance's are its SD's squared.

        Returns
        -------
        DataFrame
            With columns estimate, lower and upper, and rows such as ``var(Asym)``,
            ``sd(Asym)``, ``corr(Asym, xmid)``, ``scale`` and ``power``.
        """
        alpha, kind = check_alpha(alpha), check_choice("kind", kind, INTERVALS)
        analysis, estimate, names = self._analysis, self._fit.estimate, self.model.random_names
        correlated = self.model.covariance in ("full", "compound")
        pairs = list(combinations(range(len(names)), 2)) if correlated else []
        labels = [f"sd({name})" for name in names]
        labels += [*(f"corr({names[i]}, {names[j]})" for i, j in pairs), "scale"]
        draws = analysis.draws(self._position)
        point = components(estimate.cov[None], np.array([estimate.scale]), pairs)[0]
        sample = components(draws.cov, draws.scale, pairs)
        if estimate.power is not None:
            labels.append("power")
            point, sample = np.append(point, estimate.power), np.column_stack([sample, draws.power])
        spread = Spread(point, analysis.bootstrap_df, sample, True, analysis.ready().robust)
        self._warn(spread, labels, uses_se=kind == "t")
        return pd.DataFrame(
            component_table(spread, len(names), len(pairs), alpha, kind),
            [*(f"var({name})" for name in names), *labels],
            ["estimate", "lower", "upper"],
        )

    def tidy(self, alpha: float = 0.05, *, kind: str | None = None) -> pd.DataFrame:
        """Return the table of coefficients as a plain frame.

        Parameters
        ----------
        alpha, kind
            As in `conf_int`.

        Returns
        -------
        DataFrame
            With columns term, tau, estimate, se, tvalue, pvalue, lower and upper.
        """
        alpha, kind = check_alpha(alpha), self._kind(kind)
        table = _table(self._spread(), self.model.fixed_names, alpha, kind)
        table.insert(0, "tau", np.nan if self.tau is None else self.tau)
        return table.rename_axis("term").reset_index()

    def t_test(
        self, hypotheses: Any, *, alpha: float = 0.05, kind: str | None = None
    ) -> pd.DataFrame:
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
        DataFrame
            A row for each hypothesis, with columns estimate, se, tvalue, pvalue, lower and
            upper. If one side is a number, the estimate is of the other side. Otherwise it is
            of the left side less the right.
        """
        alpha, kind = check_alpha(alpha), self._kind(kind)
        labels, matrix, offset, null = read_hypotheses(hypotheses, self.model.fixed_names)
        spread = self._spread().linear(matrix, offset)
        self._warn(spread, labels)
        return _table(spread, labels, alpha, kind, null)

    def wald_test(self, hypotheses: Any) -> WaldTest:
        """Test linear hypotheses about the coefficients together.

        Parameters
        ----------
        hypotheses : str, list of str, array, DataFrame or tuple
            As in `t_test`. Those that follow from the others are ignored.

        Returns
        -------
        WaldTest

        Notes
        -----
        With Wald's statistic W for r hypotheses and d = `df_inference`, a model-based test refers
        W / r to F(r, d). The bootstrap's covariance is itself estimated from the clusters, so its
        test is Hotelling's, which refers W (d - r + 1) / (r d) to F(r, d - r + 1).
        """
        read = read_hypotheses(hypotheses, self.model.fixed_names)
        spread = self._spread()
        self._warn(spread.linear(read.matrix), read.labels)
        return joint_test(spread, read)

    def derived(
        self,
        expressions: str | Sequence[str] | Mapping[str, str],
        *,
        alpha: float = 0.05,
        kind: str | None = None,
    ) -> pd.DataFrame:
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
        DataFrame
            A row for each, with columns estimate, se, tvalue, pvalue (against zero), lower and
            upper.

        Examples
        --------
        >>> res.derived({"half-life": "log(2) / exp(lrc2)"})  # doctest: +SKIP
        """
        alpha, kind = check_alpha(alpha), self._kind(kind)
        named = isinstance(expressions, Mapping)
        texts = check_names("expressions", expressions.values() if named else expressions)  # type: ignore[union-attr]
        labels = [str(label) for label in (expressions if named else texts)]
        parsed = [Expression(text, self.model.fixed_names) for text in texts]
        for text, expression in zip(texts, parsed, strict=True):
            if expression.is_constant:
                raise SpecificationError(f"{text!r} involves no coefficient.")
            if not np.isfinite(expression.value(self._fit.estimate.beta)):
                raise SpecificationError(
                    f"{text!r} has no finite value at the estimates. Check their signs in params."
                )
        spread = self._spread().map(
            lambda beta: np.array([expression.value(beta) for expression in parsed]),
            lambda beta: np.array([expression.gradient(beta) for expression in parsed]),
        )
        self._warn(spread, labels)
        return _table(spread, labels, alpha, kind)

    def _kind(self, kind: str | None) -> str:
        if kind is None:
            return self.interval
        if check_choice("kind", kind, INTERVALS) != "t" and self._analysis.model_based:
            raise SpecificationError(
                f"A {kind} interval needs bootstrap draws, and this {self.method} result has "
                "model-based standard errors. Call bootstrap() first."
            )
        return kind

    def _spread(self) -> Spread:
        return self._analysis.spread(self._position)

    def _warn(self, spread: Spread, labels: Sequence[str], *, uses_se: bool = True) -> None:
        self._give(list(spread_notes(spread, labels, uses_se=uses_se)))

    def _give(self, notes: Sequence[Note]) -> None:
        give_warnings(notes, self.tau if len(self._analysis.fits) > 1 else None)


def _table(
    spread: Spread, labels: Sequence[str], alpha: float, kind: str, null: Array | float = 0.0
) -> pd.DataFrame:
    columns = [spread.estimate, spread.se, *spread.t_test(null), *spread.interval(alpha, kind)]
    names = ["estimate", "se", "tvalue", "pvalue", "lower", "upper"]
    return pd.DataFrame(np.column_stack(columns), list(labels), names)
