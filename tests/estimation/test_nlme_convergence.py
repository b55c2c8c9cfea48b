"""The mean models reach the maximum that R reaches, and say so exactly then."""

import numpy as np
import pandas as pd
import pytest

import nlqmm

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.EstimateWarning")

PREECE = {"h1": 163, "ht": 151.5, "s0": 0.12, "s1": 1.15, "th": 11.8}


def heights(seed, last_age):
    rng, ages = np.random.default_rng(seed), np.arange(8, last_age + 0.1, 0.5)
    child = np.repeat(np.arange(50), len(ages))
    age = np.tile(ages, 50) + rng.normal(0, 0.1, child.size)
    h1, th, gap = (rng.normal(m, sd, 50)[child] for m, sd in ((163, 6), (11.8, 0.9), (11.5, 1.5)))
    y = h1 - 2 * gap / (np.exp(0.12 * (age - th)) + np.exp(1.15 * (age - th)))
    return pd.DataFrame({"child": child, "age": age, "y": y + rng.normal(0, 0.5, age.size)})


@pytest.mark.parametrize(("seed", "last_age"), [(0, 13), (3, 13), (1, 14)])
def test_strongly_correlated_effects_reach_the_maximum_of_an_easier_spelling(seed, last_age):
    data = heights(seed, last_age)
    hard = nlqmm.nlme(
        "y ~ SSpreece(age, h1, ht, s0, s1, th)",
        data,
        random="h1 + ht + th ~ 1 | child",
        covariance="full",
    )
    easy = nlqmm.nlme(
        "y ~ SSpreece(age, h1, h1 - gap, s0, s1, th)",
        data,
        random="h1 + gap + th ~ 1 | child",
        covariance="full",
        start={k: v for k, v in PREECE.items() if k != "ht"} | {"gap": 11.5},
    )
    assert hard.converged
    assert hard.llf == pytest.approx(easy.llf, abs=0.05)
    assert hard.scale == pytest.approx(0.5, rel=0.1)


def test_a_cluster_whose_steps_swing_about_its_mode_does_not_stop_convergence():
    rng, cov = (
        np.random.default_rng(53),
        [[37.7, 34.3, -0.32], [34.3, 32.6, 0.72], [-0.32, 0.72, 1.04]],
    )
    child, age = np.repeat(range(60), 21), np.tile(np.arange(8, 18.1, 0.5), 60)
    own = rng.multivariate_normal([179, 167.5, 14.2], cov, 60)[child]
    h1, ht, th = (own - np.outer(child % 2, [12.8, 12, 2.1])).T
    s0, s1 = (np.array([0.125, 1.22]) * np.exp(rng.normal(0, [0.12, 0.12], (60, 2))))[child].T
    y = h1 - 2 * (h1 - ht) / (np.exp(s0 * (age - th)) + np.exp(s1 * (age - th)))
    y = (y + rng.normal(0, 0.3, len(y))).round(1)
    result = nlqmm.nlme(
        "y ~ SSpreece(age, h1, ht, s0, s1, th)",
        {"child": child, "girl": child % 2, "age": age, "y": y},
        fixed="h1 + ht + s0 + s1 + th ~ girl",
        random="h1 + ht + th ~ 1 | child",
        covariance="full",
    )
    assert result.converged
    assert len(result.history) < 50
    assert result.llf == pytest.approx(-1614.1628, abs=0.01)  # R's nlme


@pytest.mark.parametrize("seed", [20, 22, 38])
def test_least_squares_converges_with_its_breakpoint_on_a_row(seed):
    x = np.tile(np.arange(8.0), 10)
    y = 10 + 3 * np.minimum(x, 4) + np.random.default_rng(seed).normal(0, 2, 80)
    result = nlqmm.nls("y ~ a + b*pmin(x, k)", {"x": x, "y": y}, fixed="a + b + k ~ 1")
    line = np.polynomial.polynomial.polyfit(np.minimum(x, 4), y, 1)
    assert result.converged
    assert result.params[["a", "b", "k"]].to_numpy() == pytest.approx([*line, 4], rel=1e-4)


def test_random_breakpoints_converge_though_some_modes_lie_on_kinks():
    rng, plot = np.random.default_rng(1), np.repeat(np.arange(60), 8)
    x = np.tile(np.arange(8.0), 60)
    a, b, k = (rng.normal(mean, sd, 60)[plot] for mean, sd in ((10, 2), (3, 0.4), (4, 0.8)))
    data = {"plot": plot, "x": x, "y": a + b * np.minimum(x, k) + rng.normal(0, 1, len(x))}
    truth = {"a": 10, "b": 3, "k": 4}
    result = nlqmm.nlme("y ~ a + b*pmin(x, k)", data, group="plot", start=truth)
    assert result.converged
    assert np.abs((result.params - pd.Series(truth)) / result.bse).max() < 3


def test_a_fit_that_is_cut_short_has_not_converged():
    with pytest.warns(nlqmm.ConvergenceWarning):
        result = nlqmm.nlme(
            "y ~ SSpreece(age, h1, ht, s0, s1, th)",
            heights(0, 13),
            random="h1 + ht + th ~ 1 | child",
            covariance="full",
            control=nlqmm.Control(max_iter=3),
        )
    assert not result.converged


def follicles(fit, days, kind="corAR1", **options):
    data = nlqmm.datasets.load("ovary")
    return fit(
        "follicles ~ A + B*sin(2*pi*Time) + C*cos(2*pi*Time)",
        data.assign(Day=days(data.groupby("Mare", observed=True).cumcount())),
        fixed="A + B + C ~ 1",
        random="A ~ 1 | Mare",
        correlation=f"{kind}(form = ~ Day)",
        **options,
    )


@pytest.mark.parametrize("step", [14, 21, 7 * 86_400])
def test_ar1_is_the_same_in_any_unit_and_origin_of_time(step, tmp_path):
    visits = follicles(nlqmm.nlme, lambda visit: visit)
    days = follicles(nlqmm.nlme, lambda visit: 19_000 + step * visit)
    assert days.converged
    assert days.llf == pytest.approx(visits.llf, abs=1e-3)
    days.save(tmp_path / "fit.json")
    forecasts = [
        each.forecast(each.model.data[:3].assign(Day=each.model.data.Day - gap), tau=0.9)
        for each, gap in ((visits, 1), (nlqmm.load(tmp_path / "fit.json"), step))
    ]
    np.testing.assert_allclose(*forecasts, rtol=1e-3)


def test_ar1_at_uneven_distant_visits_equals_the_continuous_process():
    def days(visit):
        return 30 * visit + visit**2 % 7

    whole, continuous = (follicles(nlqmm.nlme, days, kind) for kind in ("corAR1", "corCAR1"))
    assert whole.llf == pytest.approx(continuous.llf, abs=1e-3)


def test_calibrated_ar1_is_the_same_in_days():
    visits, days = (
        follicles(nlqmm.fit, lambda visit, step=step: step * visit, method="calibrated")
        for step in (1, 14)
    )
    assert days.llf == pytest.approx(visits.llf, abs=0.1)


def sharp_peaks(seed):
    """Return curves that are sharper than any two rates can make, so that the rates meet."""
    rng, g = np.random.default_rng(seed), np.repeat(range(24), 9)
    t = np.tile([0.25, 0.5, 1, 2, 3, 4, 6, 9, 12], 24)
    k, area = (np.exp(rng.normal(mean, sd, 24))[g] for mean, sd in ((-0.7, 0.3), (3, 0.2)))
    y = area * k * (k * t) ** 1.15 * np.exp(-k * t) + rng.normal(0, 0.2, len(t))
    return {"g": g, "t": t, "D": 1 + 0 * t, "y": y}


@pytest.mark.parametrize("random", [None, "lCl", "lKe + lKa + lCl"])
def test_two_rates_that_meet_converge_to_the_model_with_one_and_say_so(random, tmp_path):
    def fit(curve, **options):
        if random is None:
            return nlqmm.nls(curve, sharp_peaks(1), **options)
        # With one rate, two independent effects on the log scale amount to one.
        effects = random if "lKa" in curve else random.replace("lKa + ", "")
        return nlqmm.nlme(curve, sharp_peaks(1), random=f"{effects} ~ 1 | g", **options)

    two = fit("y ~ SSfol(D, t, lKe, lKa, lCl)")
    one = fit("y ~ t * exp(2 * lKe - lCl - exp(lKe) * t)", fixed="lKe + lCl ~ 1")
    assert two.converged
    assert two.llf == pytest.approx(one.llf, abs=0.01)
    expected = one.params[["lKe", "lKe", "lCl"]].to_numpy()
    assert two.params[["lKe", "lKa", "lCl"]].to_numpy() == pytest.approx(expected, abs=0.005)
    assert two.bse["lCl"] == pytest.approx(one.bse["lCl"], rel=0.25)
    early = pd.DataFrame({"t": [0.5, 2, 6], "D": 1})
    errors = [each.get_prediction(early, level=0).se for each in (two, one)]
    np.testing.assert_allclose(*errors, rtol=0.5)
    assert any(note.startswith("lKe and lKa can change places") for note in two.notes)
    two.save(tmp_path / "fit.json")
    assert nlqmm.load(tmp_path / "fit.json").notes == two.notes
