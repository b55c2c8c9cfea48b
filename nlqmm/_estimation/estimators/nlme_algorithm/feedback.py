"""The step in θ, held back where a new linearisation would undo it."""

import numpy as np

from nlqmm._estimation.estimators.nlme_algorithm.linearised import LinearisedModel, Profile
from nlqmm._estimation.numerics.newton import Point, maximise, possible_gain
from nlqmm._typing import Array

_SWING = 0.5  # a step has overshot if its slope comes back reversed, and this share as steep
_FADING = 0.8  # what is left of the feedback after a step that did not overshoot


class Feedback:
    """The curvature in θ that a linearised model cannot see.

    A new θ moves the clusters' modes, and so changes the model. That is negligible as a rule. But
    if two effects have the same slope, the model cannot tell their variances apart, and only the
    modes' response does. Full steps would then swing for ever. So each step that overshoots adds
    to a ``curvature`` (t, t), as a secant method would, and later steps allow for it.
    """

    def __init__(self, size: int) -> None:
        self.curvature = np.zeros((size, size))
        self._last: tuple[Profile, Point] | None = None

    def possible_gain(self, point: Profile) -> float:
        """Return what a full step from a point could add to the log-likelihood."""
        return possible_gain(point.curvature + self.curvature, point.gradient)

    def step(self, model: LinearisedModel, point: Profile, *, tol: float, max_steps: int) -> Array:
        """Return a θ near the maximum of a model, less the feedback on the way from a point."""

        def held_back(theta: Array) -> Point | None:
            if (plain := model.profile(theta)) is None:
                return None
            move = theta - point.theta
            pull = self.curvature @ move
            return Point(theta, plain.value - 0.5 * pull @ move, plain.gradient - pull)

        first = Point(point.theta, point.value, point.gradient)
        curvature = point.curvature + self.curvature
        end = maximise(held_back, first, curvature, tol=tol, max_steps=max_steps).point
        self._last = point, end
        return end.theta

    def learn(self, point: Profile) -> None:
        """Compare the gradient in a new linearisation with the one that the last step expected."""
        if self._last is None:
            return
        (before, expected), self._last = self._last, None
        move, surprise = point.theta - before.theta, expected.gradient - point.gradient
        if move @ point.gradient >= -_SWING * move @ before.gradient:
            self.curvature *= _FADING
        elif move @ surprise > 0:
            self.curvature += np.outer(surprise, surprise / (move @ surprise))
