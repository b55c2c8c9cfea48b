"""Results as files, and as pickles."""

import copy
import hashlib
import json
import os
import pickle
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from lines import LINE, TERMS, make_lines
from saved import make_version2, make_version3, make_version4
from saved.make_version1 import figures

import nlqmm

SAVED = Path(__file__).parents[1] / "saved"
DATA = make_lines(clusters=12)
MIXED = {"fixed": TERMS, "random": "a ~ 1", "group": "unit"}
FITS = {
    "quadrature": lambda: nlqmm.fit(LINE, DATA, 0.4, **MIXED),
    "laplace": lambda: nlqmm.fit(
        LINE, DATA, **MIXED, method="laplace", start=nlqmm.nlme(LINE, DATA, **MIXED)
    ),
    "lqmm": lambda: nlqmm.lqmm("y ~ scale(x) + arm", DATA, group="unit"),
    "levels": lambda: nlqmm.nlrq(LINE, DATA, [0.7, 0.3], fixed=TERMS, group="unit"),
    "one level": lambda: nlqmm.nlrq(LINE, DATA, [0.7, 0.3], fixed=TERMS)[0.3],
    "nlme": lambda: nlqmm.nlme(LINE, DATA, **MIXED, variance="power"),
    "nls": lambda: nlqmm.nls("log(y) ~ a + b * x", DATA, start={"a": 1, "b": 0}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.json"


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result.json"
    FITS["quadrature"]().bootstrap(3, strata="arm").save(path)
    return path.read_text()


def write_signed(file, path):
    """Write a file with the checksum that the format's description asks for."""
    content = json.dumps(file["content"], sort_keys=True, separators=(",", ":"))
    path.write_text(json.dumps(file | {"sha256": hashlib.sha256(content.encode()).hexdigest()}))


def assert_same(copied, original):
    new = DATA.iloc[:3].assign(x=[1.0, 2.0, 5.0])
    assert type(copied) is type(original)
    assert str(copied.summary()) == str(original.summary())
    assert copied.tidy().equals(original.tidy())
    assert copied.resid.equals(original.resid)
    assert copied.predict(new).equals(original.predict(new))
    assert copied.get_prediction(new).equals(original.get_prediction(new))
    for one, other in zip(copied._views, original._views, strict=True):
        for name in ("history", "random_effects", "random_effects_sd"):
            assert getattr(one, name).equals(getattr(other, name))


@pytest.mark.parametrize("kind", FITS)
def test_a_loaded_result_behaves_as_before(kind, path):
    options = {"seed": 5, "robust": True, "warm": kind != "laplace", "interval": "basic"}
    original = FITS[kind]().bootstrap(4, **options)
    original.save(path)
    loaded = nlqmm.load(path)
    assert_same(loaded, original)
    assert_same(pickle.loads(pickle.dumps(original)), original)
    assert_same(loaded.bootstrap(6, **options), original.bootstrap(6, **options))
    assert loaded.update().params.equals(original.params)


def test_saving_runs_no_bootstrap(path):
    FITS["quadrature"]().save(path)
    assert nlqmm.load(path).boot is None
    original = FITS["nlme"]()
    original.save(str(path))
    assert nlqmm.load(str(path)).boot is None
    assert_same(nlqmm.load(path), original)


def test_strata_outside_the_model_and_failures_are_kept(path):
    data = DATA.assign(arm=np.where(DATA["unit"] == "u05", "new", "control"), site=DATA["arm"])
    with pytest.warns(nlqmm.BootstrapWarning):
        original = nlqmm.nls(LINE, data, fixed=TERMS, group="unit").bootstrap(8, strata="site")
    original.save(path)
    loaded = nlqmm.load(path)
    assert loaded.boot.failures.equals(original.boot.failures)
    assert loaded.notes == original.notes
    loaded.save(path)
    with pytest.warns(nlqmm.BootstrapWarning):
        longer = [res.bootstrap(12, strata="site") for res in (nlqmm.load(path), original)]
    assert longer[0].boot.draws.equals(longer[1].boot.draws)


def test_a_version_1_file_gives_its_frozen_figures():
    frozen = json.loads((SAVED / "version1_figures.json").read_text())
    results = nlqmm.load(SAVED / "version1.json")
    assert results.taus == (0.25, 0.75)
    for res in results:
        expected, found = frozen[str(res.tau)], figures(res)
        assert found.pop("names") == expected["names"]
        for key, values in found.items():
            np.testing.assert_allclose(values, expected[key], rtol=1e-9, atol=1e-12, err_msg=key)


def assert_frozen(found, folder, name):
    frozen = json.loads((SAVED / folder / "figures.json").read_text())[name]
    assert found.pop("notes") == frozen.pop("notes")
    for key, values in frozen.items():
        # Forecasts are integrated afresh, on nodes that a later release may lay differently.
        # Versions of scipy differ in the eighth digit of a chi-squared quantile.
        # Equations are solved afresh, to the solver's tolerance.
        rtol = {"forecast": 1e-3, "chi-squared": 1e-7, "solution": 1e-5}.get(
            key.split(",")[0], 1e-9
        )
        np.testing.assert_allclose(found[key], values, rtol=rtol, atol=1e-12, err_msg=key)


@pytest.mark.parametrize("name", make_version2.CALLS)
def test_a_version_2_file_gives_its_frozen_figures(name):
    results = nlqmm.load(SAVED / "version2" / f"{name}.json")
    assert_frozen(make_version2.figures(results), "version2", name)


@pytest.mark.parametrize("name", make_version3.NEW)
def test_a_version_3_file_gives_its_frozen_figures(name):
    results = nlqmm.load(SAVED / "version3" / f"{name}.json")
    assert_frozen(make_version3.figures(name, results), "version3", name)


@pytest.mark.parametrize("name", make_version4.NEW)
def test_a_version_4_file_gives_its_frozen_figures(name):
    results = nlqmm.load(SAVED / "version4" / f"{name}.json")
    assert_frozen(make_version4.figures(name, results), "version4", name)


def test_the_file_is_strict_json_and_may_be_reindented(text, path):
    file = json.loads(text, parse_constant=pytest.fail)
    path.write_text(json.dumps(file, indent=2, sort_keys=True), encoding="utf-8-sig")
    assert nlqmm.load(path).params.tolist() == file["content"]["fits"][0]["estimate"]["beta"]


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*result\.json"):
        FITS["nls"]().save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: text.replace('"NaN"', "NaN"), "not valid JSON"),
        (lambda text: "[1, 2]", "not a saved result"),
        (lambda text: text.replace('"version":4', '"version":5', 1), "newer release"),
        (lambda text: text.replace('"version":4', '"version":"4"', 1), "no valid version"),
        (lambda text: text.replace('"tau":0.4', '"tau":0.5'), "checksum"),
    ],
)
def test_damage_is_named(text, path, spoil, message):
    path.write_text(spoil(text))
    with pytest.raises(nlqmm.LoadError, match=message):
        nlqmm.load(path)


def test_a_pickle_is_not_loaded(path):
    path.write_bytes(pickle.dumps(FITS["nls"]()))
    with pytest.raises(nlqmm.LoadError, match="not valid JSON"):
        nlqmm.load(path)


@pytest.mark.parametrize(
    ("key", "value"),
    [("beta", [1.0]), ("beta", [1.0, "NaN", 2.0]), ("cov", [[-1.0]]), ("converged", "no")],
)
def test_fields_are_checked_behind_the_checksum(text, path, key, value):
    file = json.loads(text)
    file["content"]["fits"][0]["estimate"][key] = value
    write_signed(file, path)
    with pytest.raises(nlqmm.LoadError, match=repr(key)):
        nlqmm.load(path)


def places(node):
    """Yield each container and key in a file, but only the first few of a list."""
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 2)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_only_the_packages_errors_come_from_a_mutated_file(text, path):
    junk = [None, True, -1, 0, 0.5, 10**30, 1e308, "", "x", "NaN", [], [[]], [1, "a"], {}, {"a": 1}]
    rng, intact, refused = random.Random(0), json.loads(text), 0
    for _ in range(200):
        file = copy.deepcopy(intact)
        node, key = rng.choice(list(places(file["content"])))
        if rng.random() < 0.2:
            del node[key]
        else:
            node[key] = rng.choice(junk)
        write_signed(file, path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                loaded = nlqmm.load(path)
            except nlqmm.LoadError:
                refused += 1
            else:
                repr(loaded), loaded.notes, loaded.predict(), loaded.glance()
    assert refused > 100


def test_warnings_about_the_data_are_notes_and_are_saved(path):
    trees = nlqmm.datasets.load("orange").assign(**{"age.1": 0})
    with pytest.warns(nlqmm.DataWarning, match="both 'age' and 'age.1'") as caught:
        result = nlqmm.nls("circumference ~ SSlogis(age, Asym, xmid, scal)", trees)
    result.save(path)
    assert str(caught[0].message) in result.notes
    assert nlqmm.load(path).notes == result.notes
