"""Resamples that share a pass get the draws that they would get alone."""

import numpy as np
import pytest
from designs import Design

import nlqmm
from nlqmm._core.problem import Problem
from nlqmm._errors import EstimationError
from nlqmm._estimation.replicates import batches, two_steps
from nlqmm._estimation.replicates.lockstep import Question, in_lockstep

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")
DESIGN = Design(scatter="proportional", errors="skewed", clusters=30, rows=6)
WHOLE = DESIGN.draw(0)[0]
DATA = WHOLE[np.random.default_rng(0).random(len(WHOLE)) < 0.85].assign(
    w=lambda d: 1 + d.g % 3, z=lambda d: np.sin(d.x + d.g), rare=lambda d: d.g < 2
)
CALLS = {
    "weights and a changing covariate": {"weights": "w", "fixed": ["Asym ~ z", "xmid + scal ~ 1"]},
    "a rare level": {"fixed": ["Asym ~ rare", "xmid + scal ~ 1"], "covariance": "full"},
}


def fit(name):
    return nlqmm.fit(data=DATA, tau=0.8, method="calibrated", **DESIGN.model() | CALLS[name])


def gaps(one, other):
    """Return the differences of two bootstraps' draws, in standard errors."""
    return ((one.draws - other.draws) / one.draws.std()).dropna().abs()


@pytest.mark.parametrize("name", CALLS)
def test_data_too_large_for_batches_give_the_same_draws_and_failures(name, monkeypatch):
    # A climb can magnify single precision's rounding, which test_passes.py bounds.
    monkeypatch.setattr(Problem, "in_single_precision", lambda problem: problem)
    together = fit(name).bootstrap(20, n_jobs=1).boot
    monkeypatch.setattr(batches, "_MOST_PAIRS", 0)
    alone = fit(name).bootstrap(20, n_jobs=1).boot
    assert 0 < gaps(together, alone).max(axis=None) < 1e-6
    assert together.failures.equals(alone.failures)
    assert (together.n_failed > 0) == (name == "a rare level")


def test_a_draw_does_not_depend_on_which_others_were_asked_for():
    at_once = fit("a rare level").bootstrap(20, n_jobs=1)
    in_turn = fit("a rare level").bootstrap(3, n_jobs=1).bootstrap(8, n_jobs=1)
    assert in_turn.boot.draws.equals(at_once.boot.draws.loc[:7])


def test_the_few_nodes_of_step_2_give_the_draws_of_more(monkeypatch):
    data = Design(clusters=20, rows=12).draw(0)[0]

    def bootstrap():
        call = DESIGN.model() | {"control": nlqmm.Control(nodes=55)}
        return nlqmm.fit(data=data, tau=0.8, method="calibrated", **call).bootstrap(20, n_jobs=1)

    few = bootstrap()
    monkeypatch.setattr(two_steps, "_FEW_EFFECTS", 0)
    more = bootstrap()
    assert 0 < gaps(few.boot, more.boot).mean(axis=None) < 0.15
    assert np.allclose(few.bse, more.bse, rtol=0.08)


def test_routines_of_any_length_get_their_own_answers_and_errors():
    def total(subject, questions):
        found = 0
        for k in range(questions):
            found += yield Question(subject, k)
        if subject == 3:
            raise EstimationError("The third fails.")
        return found

    def pass_for(subjects):
        return lambda thetas: [s * theta for s, theta in zip(subjects, thetas, strict=True)]

    *totals, error = in_lockstep([total(1, 5), total(7, 0), total(2, 3), total(3, 2)], pass_for)
    assert totals == [10, 0, 6]
    assert str(error) == "The third fails."
