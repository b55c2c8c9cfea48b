"""The manual's examples run, and its links, scripts and list of public names are in order."""

import functools
import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import nlqmm
from nlqmm._inference.analysis import Analysis

sys.path.insert(0, str(Path(__file__).parents[1] / "vignettes"))
import build


def without_output(page):
    return build.EXAMPLE.sub(lambda example: example["block"] + example["images"], page)


@pytest.fixture
def short_runs(monkeypatch):
    """Cut every bootstrap, study and cross-validation short."""
    run, study, validate = Analysis.run, nlqmm.simulation.study, nlqmm.cross_validate

    def short_bootstrap(self, options, n_jobs=None, progress=None):
        run(self, replace(options, n_boot=min(options.n_boot, 5)), 1, False)

    @functools.wraps(study)
    def short_study(scenario, **options):
        short = {"replicates": 1, "taus": [0.5], "checkpoint": None, "n_jobs": 1}
        return study(scenario, **options | short)

    monkeypatch.setattr(Analysis, "run", short_bootstrap)
    monkeypatch.setattr(nlqmm.simulation, "study", short_study)
    monkeypatch.setattr(nlqmm, "cross_validate", functools.partial(validate, folds=2, n_jobs=1))


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize("name", build.PAGES)
def test_a_page_runs_and_matches_its_source(name, tmp_path):
    stored, fresh = build.PAGES[name].read_text("utf-8"), build.run(name, tmp_path)
    assert without_output(fresh) == without_output(stored), "run vignettes/build.py"
    assert fresh.count("```text") <= stored.count("```text") + fresh.count("Warning: ")


@pytest.mark.parametrize("name", build.PAGES)
def test_links_lead_somewhere(name):
    page = build.PAGES[name]
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\(([^#)]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", build.PAGES["api"].read_text("utf-8"), flags=re.MULTILINE)
    modules = {"datasets": nlqmm.datasets, "simulation": nlqmm.simulation}
    inner = [f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__]
    assert set(listed) == {*nlqmm.__all__, *inner} - set(modules)
