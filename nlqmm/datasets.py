"""Classic data sets, with the column names that they have in R, and one simulated trial."""

from pathlib import Path

import pandas as pd

from nlqmm._errors import DataError

__all__ = ["describe", "load", "names"]

# Each set's factors, with their levels where R's order is not the sorted one.
_FACTORS: dict[str, dict[str, list[str] | None]] = {
    "indometh": {"Subject": None},
    "soybean": {"Plot": None, "Variety": None, "Year": None},
    "orange": {"Tree": None},
    "theoph": {"Subject": None},
    "loblolly": {"Seed": None},
    "co2": {
        "Plant": None,
        "Type": ["Quebec", "Mississippi"],
        "Treatment": ["nonchilled", "chilled"],
    },
    "orthodont": {"Subject": None, "Sex": ["Male", "Female"]},
    "phenobarb": {"Subject": None, "Apgar": None, "ApgarInd": None},
    "chickweight": {"Chick": None, "Diet": None},
    "ovary": {"Mare": None},
    "dialyzer": {"Subject": None, "QB": None},
    "urate": {"ID": None, "Arm": ["placebo", "100 mg", "400 mg"]},
}


def names() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str
    """
    return list(_FACTORS)


def load(name: str) -> pd.DataFrame:
    """Read a data set.

    Parameters
    ----------
    name : str
        One of `names`, in any case.

    Returns
    -------
    DataFrame
        A new frame, whose factors and cluster labels are categorical.

    Examples
    --------
    >>> load("indometh").shape
    (66, 3)
    """
    key = _key(name)
    frame = pd.read_csv(_folder() / f"{key}.csv")
    for column, levels in _FACTORS[key].items():
        frame[column] = pd.Categorical(frame[column], categories=levels)
    return frame


def describe(name: str) -> str:
    """Describe a data set: its columns, units, source and terms.

    Parameters
    ----------
    name : str
        One of `names`, in any case.

    Returns
    -------
    str
        Markdown text.
    """
    page = (_folder() / "README.md").read_text(encoding="utf-8")
    return page.split(f"\n## {_key(name)}\n")[1].split("\n## ")[0].strip()


def _key(name: str) -> str:
    key = str(name).strip().lower()
    if key not in _FACTORS:
        raise DataError(f"There is no data set {name!r}. Choose from {', '.join(_FACTORS)}.")
    return key


def _folder() -> Path:
    package = Path(__file__).parent
    # The build copies the files into the package; a checkout has them beside it.
    return (
        package / "_datasets" if (package / "_datasets").is_dir() else package.parent / "datasets"
    )
