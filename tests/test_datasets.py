import runpy
from pathlib import Path

import pandas as pd
import pytest

import nlqmm
from nlqmm import datasets

# Rows, group, clusters and response, then the response's sum in R.
SETS = {
    "indometh": (66, "Subject", 6, "conc", 39.06),
    "soybean": (412, "Plot", 48, "weight", 2621.210619),
    "orange": (35, "Tree", 5, "circumference", 4055),
    "theoph": (132, "Subject", 12, "conc", 654.78),
    "loblolly": (84, "Seed", 14, "height", 2718.61),
    "co2": (84, "Plant", 12, "uptake", 2285.9),
    "orthodont": (108, "Subject", 27, "distance", 2594.5),
    "phenobarb": (744, "Subject", 59, "conc", 3964.3),
    "chickweight": (578, "Chick", 50, "weight", 70411),
    "ovary": (308, "Mare", 11, "follicles", 3707),
    "dialyzer": (140, "Subject", 20, "rate", 5235.66),
}


def test_names():
    assert datasets.names() == [*SETS, "urate"]


@pytest.mark.parametrize("name", SETS)
def test_contents_match_r(name):
    rows, group, clusters, response, total = SETS[name]
    data = datasets.load(name.upper())
    assert len(data) == rows
    assert len(data[group].cat.categories) == clusters
    assert data[response].sum() == pytest.approx(total, rel=1e-10)
    if name == "phenobarb":  # a row holds either a dose or a sample
        assert (data.pop("dose").isna() != data.pop("conc").isna()).all()
    assert data.notna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "column", "levels"),
    [
        ("soybean", "Year", [1988, 1989, 1990]),
        ("soybean", "Variety", ["F", "P"]),
        ("co2", "Type", ["Quebec", "Mississippi"]),
        ("co2", "Treatment", ["nonchilled", "chilled"]),
        ("orthodont", "Sex", ["Male", "Female"]),
    ],
)
def test_levels_are_in_r_order(name, column, levels):
    assert list(datasets.load(name)[column].cat.categories) == levels


def test_the_simulated_trial_is_what_its_script_makes():
    script = runpy.run_path(str(Path(__file__).parents[1] / "datasets/simulate_urate.py"))
    data = datasets.load("urate")
    assert list(data.Arm.cat.categories) == list(script["ARMS"])
    pd.testing.assert_frame_equal(
        data, script["trial"](), check_dtype=False, check_categorical=False
    )


@pytest.mark.parametrize("name", datasets.names())
def test_description_covers_every_column(name):
    text = datasets.describe(name)
    assert all(f"`{column}`" in text for column in datasets.load(name))
    assert text.count("Source:") == text.count("Terms:") == 1


def test_unknown_name():
    with pytest.raises(nlqmm.DataError, match=r"'iris'.*indometh"):
        datasets.load("iris")
