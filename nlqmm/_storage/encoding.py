"""Results into the plain values of a file, whose format `files` describes.

Each key is spelt out, so that a change to a private class cannot change the format.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlqmm._core.records import Estimate, Settings, Start
from nlqmm._inference.bootstrap.replicates import Outcome
from nlqmm._inference.results.analysis import Analysis
from nlqmm._storage.findings import dump_finding
from nlqmm._storage.model import dump_model


def encode(analysis: Analysis, positions: Sequence[int]) -> dict[str, Any]:
    """Return the model, the fits at some positions, and their bootstrap."""
    fits = [
        {"settings": _settings(settings), "start": _start(start), "estimate": _estimate(estimate)}
        for settings, start, estimate in (analysis.fits[at] for at in positions)
    ]
    rest = _plain({"fits": fits, "bootstrap": _bootstrap(analysis, positions)})
    return {"model": dump_model(analysis.model), **rest}


def _settings(settings: Settings) -> dict[str, Any]:
    control = settings.control
    return {
        "method": settings.method,
        "tau": settings.tau,
        "variance": settings.variance,
        "control": {
            "tol": float(control.tol),
            "max_iter": int(control.max_iter),
            "gamma": float(control.gamma),
            "omega0": None if control.omega0 is None else float(control.omega0),
            "optimizer": control.optimizer,
            "nodes": control.nodes,
            "verbose": bool(control.verbose),
        },
    }


def _start(start: Start) -> dict[str, Any]:
    source = None if start.source is None else _settings(start.source)
    return {"beta": start.beta, "cov": start.cov, "scale": start.scale, "source": source}


def _estimate(estimate: Estimate) -> dict[str, Any]:
    history = [
        {"stage": s.stage, "loglik": s.loglik, "scale": s.scale, "omega": s.omega, "nodes": s.nodes}
        for s in estimate.history
    ]
    return {
        "beta": estimate.beta,
        "cov": estimate.cov,
        "scale": estimate.scale,
        "effects": estimate.effects,
        "effects_sd": estimate.effects_sd,
        "loglik": estimate.loglik,
        "n_params": estimate.n_params,
        "converged": estimate.converged,
        "message": estimate.message,
        "history": history,
        "flags": list(map(dump_finding, estimate.findings)),
        "cov_beta": estimate.cov_beta,
        "extra": estimate.extra,
        "nodes": estimate.nodes,
        "integration_error": estimate.integration_error,
        "errors": estimate.errors and estimate.errors.parameters,
        "full": estimate.full and _estimate(estimate.full),
        "loadings": estimate.loadings,
    }


def _bootstrap(analysis: Analysis, positions: Sequence[int]) -> dict[str, Any] | None:
    options = analysis.options
    if options is None or analysis.model_based:
        return None
    return {
        "n_boot": options.n_boot,
        "seed": options.seed,
        "strata": options.strata,
        "stratum": analysis.strata if options.strata else None,
        "warm": options.warm,
        "linear": options.linear,
        "robust": options.robust,
        "interval": options.interval,
        "replicates": [
            {"number": number, "outcomes": [_outcome(outcomes[at]) for at in positions]}
            for number, outcomes in sorted(analysis.outcomes.items())
        ],
    }


def _outcome(outcome: Outcome) -> Any:
    if isinstance(outcome, str):
        return outcome
    return {
        "beta": outcome.beta,
        "cov": outcome.cov,
        "scale": outcome.scale,
        "extra": outcome.extra,
        "errors": outcome.errors and outcome.errors.parameters,
        "full": outcome.full and _outcome(outcome.full),
    }


def _plain(value: Any) -> Any:
    """Turn arrays into lists, and spell out the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return value
