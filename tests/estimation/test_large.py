"""Fits that start from a sample of the clusters equal those that use them all throughout."""

import re

import numpy as np
import pytest
from designs import Design
from numpy.testing import assert_allclose

import nlqmm
from nlqmm._estimation.numerics import threads
from nlqmm._estimation.quadrature import curvature, likelihood
from nlqmm._inference.bootstrap import progress

DESIGN = Design(clusters=800, rows=5)
DATA = DESIGN.draw(0)[0].assign(rare=lambda d: d.g % 100 == 0, block=lambda d: d.g // 2)
CALLS = {
    "a rare level": {"tau": 0.9, "fixed": ["Asym ~ rare", "xmid + scal ~ 1"]},
    "calibrated": {"tau": 0.9, "method": "calibrated", "censored": {"below": 10}},
    "no such variance": {"random": "Asym + xmid + scal ~ 1 | g", "method": "calibrated"},
    "nested": {"random": ["Asym ~ 1 | block", "xmid ~ 1 | block:g"]},
}


def fit(name):
    return nlqmm.fit(data=DATA, **DESIGN.model() | CALLS[name]).bootstrap(linear=True)


def as_if_large(monkeypatch):
    monkeypatch.setattr(curvature, "_SAMPLE_ROWS", 1500)
    monkeypatch.setattr(curvature, "_FEWEST_UNITS", 100)
    monkeypatch.setattr(likelihood, "_PART_ROWS", 1000)


@pytest.mark.parametrize("name", CALLS)
def test_the_sample_leaves_no_trace(name, monkeypatch):
    plain = fit(name)
    as_if_large(monkeypatch)
    large = fit(name)
    assert large.converged
    assert large.history.stage.iloc[-1] == "Newton"
    assert ((large.params - plain.params).abs() / plain.bse).max() < 0.15
    assert large.llf == pytest.approx(plain.llf, abs=0.5)
    assert np.abs(large.fittedvalues - plain.fittedvalues).mean() < 0.02 * plain.resid.std()
    assert_allclose(large.bse, plain.bse, rtol=0.2)


def test_the_number_of_threads_changes_nothing(monkeypatch):
    as_if_large(monkeypatch)
    found = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "_thread_count", lambda count=count: count)
        found.append(fit("a rare level").tidy())
    assert found[0].equals(found[1])


@pytest.mark.parametrize(("seconds", "shown"), [(0, True), (1e9, False)])
def test_a_long_fit_shows_its_progress_in_a_terminal(seconds, shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", seconds)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setitem(progress._PARTS_BAR, "mininterval", 0)
    result = nlqmm.fit(data=DATA[:200], **DESIGN.model())
    assert bool(re.search(r"Fitting: +80%.*check.* s left", capsys.readouterr().err)) == shown
    result.bootstrap(linear=True)
    assert bool(re.search("Preparing the bootstrap.* s left", capsys.readouterr().err)) == shown
