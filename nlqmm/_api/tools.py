"""The public functions that take or give finished results."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from nlqmm._api.base import Results, views_of
from nlqmm._api.results import QuantileResults, Result, wrap
from nlqmm._errors import SpecificationError
from nlqmm._report.compare import Comparison, Entry, comparison
from nlqmm._storage.files import read


def load(path: str | os.PathLike[str]) -> Result | QuantileResults:
    """Read a result that its ``save`` method wrote.

    The file is JSON, and nothing in it is run as code. The result summarises, predicts and
    extends its bootstrap as it did before. Its data are the columns that the model uses.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Result or QuantileResults

    Raises
    ------
    LoadError
        If the file is damaged, is not a saved result, or needs a newer release of nlqmm.
    OSError
        If the file cannot be opened.
    """
    return wrap(*read(path))


def compare(
    results: Results | Iterable[Results] | Mapping[Any, Results],
    *,
    alpha: float = 0.05,
    decimals: int = 2,
) -> Comparison:
    """Lay fits side by side: a column a fit, with standard errors in brackets.

    Variances and fit statistics follow the coefficients. Fits that have no standard errors yet
    are bootstrapped.

    Parameters
    ----------
    results : result, or list or dict of results
        The fits, which may have different coefficients. A dict's keys head the columns. A fit at
        several levels gives a column for each.
    alpha : float, default 0.05
        Estimates with a p-value below this are bold.
    decimals : int, default 2
        Decimal places. A number gets more where it needs them to show two significant digits.

    Returns
    -------
    Comparison
        With ``to_text``, ``to_markdown``, ``to_html`` and ``to_latex``.

    Notes
    -----
    A log-likelihood, AIC and BIC appear only if another column can be compared with them: one
    with the same response values, weights and quantile level. Those of ``method="laplace"``
    depend on where its smoothing stopped, so they never appear. ``glance()`` has them all.

    Examples
    --------
    >>> table = nlqmm.compare([tails, mean])  # doctest: +SKIP
    >>> print(table.to_latex())  # doctest: +SKIP
    """
    return comparison(_entries(results, "compare"), alpha, decimals)


def _entries(results: Any, function: str) -> list[Entry]:
    """Read one result, or a list or dict of them."""
    entries: list[tuple[str | None, Any]]
    if isinstance(results, Mapping):
        entries = [(str(key), entry) for key, entry in results.items()]
    elif isinstance(results, Iterable) and not isinstance(results, Results):
        entries = [(None, entry) for entry in results]
    else:
        entries = [(None, results)]
    strays = [type(entry).__name__ for _, entry in entries if not isinstance(entry, Results)]
    if strays or not entries:
        raise SpecificationError(
            f"{function} needs fitted results, but was given {strays[0] if strays else 'none'}. "
            "Pass a list or a dict of what nlqmm.fit and its siblings return."
        )

    return [(key, views_of(entry)) for key, entry in entries]
