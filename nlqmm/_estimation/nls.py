"""Nonlinear least squares, with no random effects."""

import math
from dataclasses import replace

import numpy as np

from nlqmm._design.problem import Problem
from nlqmm._estimation.control import Control
from nlqmm._estimation.loss import squared_loss
from nlqmm._estimation.newton import inverse
from nlqmm._estimation.penalised import descend
from nlqmm._estimation.records import Estimate, Step, pooled_estimate
from nlqmm._typing import Array


def fit_nls(problem: Problem, beta: Array, control: Control) -> Estimate:
    """Minimise the residual sum of squares of a problem with no random effects, from β (p,)."""
    n, empty = problem.total, np.zeros((len(problem.sizes), 0))
    loss = squared_loss(np.ones(len(problem.y)))
    rounding = problem.resolution**2 * n
    history = []
    for _ in range(control.max_iter):
        step = descend(problem, loss, beta, empty, np.zeros((0, 0)))
        beta, squares = step.beta, max(2 * step.value, rounding)
        loglik = -0.5 * n * (math.log(2 * math.pi * squares / n) + 1)
        scale = math.sqrt(squares / max(n - problem.p, 1))
        history.append(Step("least squares", loglik, scale))
        remaining = max(step.promised - rounding, 0) * n / squares  # in log-likelihood
        if remaining < 1e-6 * control.tol or not step.gained > 0:
            break
    estimate = pooled_estimate(
        problem, beta, history, bool(remaining < control.tol), "sum of squares"
    )
    return replace(estimate, cov_beta=scale**2 * inverse(step.conditional.working.c))
