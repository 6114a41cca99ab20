"""Decides when an estimate becomes the controller's model, and when to revert to the old one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from rigloop.control.response import Response
from rigloop.control.tank.model import TankModel
from rigloop.identification.self_tuning._control_score import MIN_TEST_STEP, ControlScore
from rigloop.identification.self_tuning.estimator import Estimate
from rigloop.identification.self_tuning.identifiability import TankScales
from rigloop.identification.self_tuning.known_levels import NEAR, Ranges, covers

MODEL_RANGE = 4.0  # a and b stay within this factor of the model that the user gave
_MAX_SD = 0.04  # of the value: a less precise estimate is not applied
_MIN_CHANGE = 0.02  # of the value: a smaller change is not applied
_MIN_OUTLET = 0.1  # of the pump's full flow; a smaller outflow is judged against this
_MAX_SCORE_RATIO = 1.5  # to the score of the last good model, or of an ideal loop

# In settling times.
_TRIAL_TIME = 3.0  # of good control after a setpoint step, for a new model to be kept
_FIRST_PAUSE = 20.0  # after a failed trial, before another model is applied

_MAX_DOUBLINGS = 10  # the pause doubles after each failed trial


class Decision(NamedTuple):
    """A new model for the controller, and the reason. `model` is None for a message only."""

    model: TankModel | None
    reason: str


@dataclass(slots=True)
class SupervisorState:
    """What is saved across a restart.

    `given` is the user's (a, b). `fallback` is the last good (a, b) during a trial, and
    `fallback_score` is its control score. No estimate is applied for the next `pause` seconds.

    The learnt (a, b) hold at `levels`, and `fallback` at `fallback_levels`; None is everywhere.
    Elsewhere the given model is in use, and the learnt one is kept `aside`.
    """

    given: tuple[float, float]
    fallback: tuple[float, float] | None = None
    fallback_score: float = 1.0
    failures: int = 0
    pause: float = 0.0
    levels: Ranges | None = None
    fallback_levels: Ranges | None = None
    aside: tuple[float, float] | None = None


class ModelSupervisor:
    """A newly applied model is on trial until the loop has completed a setpoint step well.

    It is in use only while the level and the setpoint are among the levels that it was learnt on.
    """

    def __init__(self, model: TankModel, response: Response, scales: TankScales) -> None:
        self.model = model
        self.state = SupervisorState((model.a, model.b))
        self._response = response
        self._scales = scales
        self._score = ControlScore(response, scales.span)
        self._trial_time = 0.0
        self._considered: Estimate | None = None
        self._out_of_range = False
        self._working_range = (math.nan, math.nan)  # from the level to the setpoint
        self._strayed = False  # the level left the known levels, though the setpoint did not

    def update(
        self, dt: float, level: float | None, setpoint: float | None, *, limited: bool = False
    ) -> Decision | None:
        """Call every scan. `setpoint` is None unless the loop is in auto.

        `limited` is True while the output is at a limit or a rate limit.
        """
        state, score = self.state, self._score
        if state.pause:
            state.pause = max(state.pause - dt, 0.0)
        if level is None or setpoint is None:
            score.pause()
        else:
            score.update(dt, level, setpoint, limited)
        if level is None:
            return None
        target = level if setpoint is None else setpoint
        self._working_range = (level, target) if level < target else (target, level)
        if state.levels is not None and (decision := self._follow_levels(state.levels, target)):
            return decision
        if state.fallback is None or state.aside or setpoint is None:
            return None
        if score.value > _MAX_SCORE_RATIO * state.fallback_score:
            return self.revert("control got worse")
        if score.steps >= MIN_TEST_STEP * self._scales.span:
            self._trial_time += dt
            if self._trial_time > _TRIAL_TIME * self._scales.settling_time:
                state.fallback, state.failures, self._trial_time = None, 0, 0.0
        return None

    def revert(self, why: str) -> Decision | None:
        """End a trial, if there is one, by going back to the last good model."""
        state = self.state
        if state.fallback is None or (state.aside and not self._strayed):
            return None
        doublings = min(state.failures, _MAX_DOUBLINGS)
        state.pause = _FIRST_PAUSE * 2**doublings * self._scales.settling_time
        state.failures += 1
        (a, b), state.fallback = state.fallback, None
        state.levels, state.aside = state.fallback_levels, None
        self._score = ControlScore(self._response, self._scales.span)
        reason = f"{why}, so back to the last good model for at least {state.pause:g} s"
        return self._change_to(a, b, reason)

    def consider(self, estimate: Estimate) -> Decision | None:
        """Apply `estimate` if it is precise, within range, and differs enough from the model."""
        state, model = self.state, self.model
        if estimate is self._considered:
            return None
        if self._trial_time and not state.aside:
            if estimate.b_identified and self._agrees(estimate, model.a, model.b):
                state.levels, self._considered = estimate.levels, estimate
            return None
        self._considered = estimate
        a, b, a_sd, b_sd, b_identified, levels = estimate
        min_a = self._least_a(b)
        a_size = max(a, min_a)
        if state.pause or not b_identified or a_sd > _MAX_SD * a_size or b_sd > _MAX_SD * b:
            return None
        given_a, given_b = state.given
        # a has no lower bound: too small a value only adds damping, and the outlet may be shut.
        inside = 1 / MODEL_RANGE <= b / given_b <= MODEL_RANGE
        inside &= a <= MODEL_RANGE * max(given_a, min_a)
        reported, self._out_of_range = self._out_of_range, not inside
        if not inside:
            reason = (
                f"a = {a:.4g} and b = {b:.4g} are not applied: they are over {MODEL_RANGE:g} times "
                "off the model that was given. Check the rig, then set them yourself"
            )
            return None if reported else Decision(None, reason)
        learnt = state.aside or (model.a, model.b)
        if self._agrees(estimate, *learnt):
            state.levels = None if learnt == state.given else levels
            return None
        if state.aside and self._agrees(estimate, *state.given):
            return None
        if state.fallback is None:
            state.fallback, state.fallback_levels = learnt, state.levels
            state.fallback_score = max(self._score.value, 1.0)
            self._score = ControlScore(self._response, self._scales.span)
        state.levels, state.aside = levels, None
        if levels is None or covers(levels, *self._working_range, NEAR * self._scales.span):
            return self._change_to(a, b, "estimates applied")
        self._trial_time = self._score.steps = 0.0
        self._strayed = False
        return self._put_aside(a, b)

    def _least_a(self, b: float) -> float:
        full_flow = self.model.inflow(self._scales.full_command) * b / self.model.b
        return _MIN_OUTLET * full_flow / math.sqrt(self._scales.span)

    def _agrees(self, estimate: Estimate, a: float, b: float) -> bool:
        a_size = max(estimate.a, self._least_a(estimate.b))
        same_a = abs(estimate.a - a) <= max(_MIN_CHANGE * a_size, 2 * estimate.a_sd)
        return same_a and abs(estimate.b - b) <= max(_MIN_CHANGE * estimate.b, 2 * estimate.b_sd)

    def _follow_levels(self, levels: Ranges, target: float) -> Decision | None:
        """The margin is wider for leaving the levels, so that noise cannot switch the model."""
        state, near = self.state, NEAR * self._scales.span
        if not state.aside:
            inside = covers(levels, *self._working_range, 2 * near)
            if inside:
                return None
            self._strayed = covers(levels, target, target, 2 * near)
            return self._put_aside(self.model.a, self.model.b)
        if not covers(levels, *self._working_range, near):
            return None
        (a, b), state.aside = state.aside, None
        return self._change_to(a, b, "estimates applied, at the levels that they were learnt on")

    def _put_aside(self, a: float, b: float) -> Decision | None:
        state = self.state
        state.aside = a, b
        if (self.model.a, self.model.b) == state.given:
            return None
        known = " and ".join(f"{low:.3g} to {high:.3g}" for low, high in state.levels or ())
        reason = f"the estimates are known to hold only from {known}, so back to the given model"
        return self._change_to(*state.given, reason)

    def _change_to(self, a: float, b: float, reason: str) -> Decision:
        old, self.model = self.model, self.model.with_gains(a, b)
        self._trial_time = self._score.steps = 0.0
        return Decision(self.model, f"{reason}: a {old.a:.4g} to {a:.4g}, b {old.b:.4g} to {b:.4g}")
