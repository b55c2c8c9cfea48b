"""Bootstrap refits that could come back as a mirror image, run off, or lose their starter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlqmm
from nlqmm._formula import registry

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")


def test_cold_refits_keep_the_estimates_sign_and_phase():
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(20), 16), np.tile(np.arange(0.0, 48, 3), 20)
    wave = 3 * np.cos(2 * np.pi * (x - 15 - rng.normal(0, 1, 20)[g]) / 24)
    data = {"g": g, "x": x, "y": 10 + rng.normal(0, 1, 20)[g] + wave + rng.normal(0, 0.6, 320)}
    curve = "y ~ M + A * cos(2 * pi * (x - phi) / 24)"
    result = nlqmm.nlme(curve, data, fixed="M + A + phi ~ 1", random="M + phi ~ 1 | g")
    warm = result.bootstrap(12, n_jobs=1).boot.draws
    assert_allclose(result.bootstrap(12, n_jobs=1, warm=False).boot.draws, warm, rtol=1e-3)


def test_a_refit_that_runs_off_is_a_reported_failure():
    result = nlqmm.fit(
        "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)",
        nlqmm.datasets.load("indometh"),
        random="A1 + lrc1 + A2 ~ 1 | Subject",
        method="laplace",
    ).bootstrap(200, seed=1, n_jobs=1)
    assert result.boot.failures.tolist() == ["The resample does not determine lrc2."]
    assert any("does not determine lrc2 (1)" in note for note in result.notes)
    assert result.bse["lrc2"] < 0.4  # the paper's is 0.23


def test_a_registered_starter_serves_the_refits_in_every_process(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 30, 200)
    data = {"x": x, "y": 10 + 3 * np.cos(237 * x) + rng.normal(0, 0.5, 200)}
    nlqmm.register_model("wave", "m + A*cos(w*x)", ["m", "A", "w"], start=lambda x, y: {"w": 237})
    result = nlqmm.nls("y ~ wave(x, m, A, w)", data)
    here = result.bootstrap(4, warm=False, n_jobs=1).boot.draws
    assert_allclose(here.w, 237, atol=0.01)
    there = nlqmm.nls("y ~ wave(x, m, A, w)", data).bootstrap(4, warm=False, n_jobs=2).boot.draws
    assert_allclose(there, here, rtol=1e-12)
