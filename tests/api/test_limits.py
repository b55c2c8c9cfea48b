"""Requests that are too large are refused at a stated limit, before they fill the memory."""

import numpy as np
import pandas as pd
import pytest

import nlqmm
from nlqmm._design import matrices
from nlqmm._storage import files


def many_levels(rows):
    at = np.arange(rows)
    return pd.DataFrame({"y": np.sin(at), "f": at % 1900, "g": at % 7})


@pytest.fixture
def no_matrices(monkeypatch):
    monkeypatch.setattr(matrices.Block, "matrix", lambda *_: pytest.fail("A matrix was made."))


@pytest.mark.usefixtures("no_matrices")
@pytest.mark.parametrize("estimator", [nlqmm.fit, nlqmm.nlme])
def test_very_many_random_effects(estimator):
    with pytest.raises(nlqmm.SpecificationError, match=r"1,900 random effects.*more than 200"):
        estimator("y ~ A", many_levels(4000), random="A ~ factor(f) | g")


@pytest.mark.usefixtures("no_matrices")
def test_very_many_columns_on_very_many_rows():
    with pytest.raises(nlqmm.SpecificationError, match=r"300,000 rows.*500,000,000"):
        nlqmm.nls("y ~ A", many_levels(300_000), fixed="A ~ factor(f)")


def test_a_large_file_of_another_kind_is_refused_by_its_opening(tmp_path):
    many_levels(10_000).to_csv(tmp_path / "data.csv")
    with pytest.raises(nlqmm.LoadError, match="read_csv"):
        nlqmm.load(tmp_path / "data.csv")


def test_the_size_of_a_saved_result(tmp_path, monkeypatch):
    result, path = nlqmm.nls("y ~ A", many_levels(10_000), fixed="A ~ 1"), tmp_path / "fit.json"
    result.save(path)
    path.write_text(path.read_text(), encoding="utf-16")
    assert nlqmm.load(path).nobs == 10_000
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    with pytest.raises(nlqmm.LoadError, match=r"limit.*100,000"):
        nlqmm.load(path)
    with pytest.raises(nlqmm.SpecificationError, match="limit is 100,000"):
        result.save(path)
