"""Steps each input in turn: up, down and back, with a wait for steady state after each move."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from rigloop.identification.experiments._steady_state import (
    RESPONSE_TIMEOUT,
    Course,
    has_settled,
    steady_slopes,
    wait_until,
)
from rigloop.identification.experiments.experiment import (
    Aborted,
    Excerpt,
    Experiment,
    LoopUnderTest,
    Script,
)
from rigloop.identification.experiments.operating_point import (
    DEFAULT_SIZE,
    REVERSE_AT,
    SteadyState,
    headroom_used,
    reach_steady_state,
)

# A lag of more time scales than the first would not settle within the time limit, so it may as
# well be an integrator. The second is used in its place after a step that had to be cut short.
_LONGEST_LAG, _LONGEST_LAG_IF_CUT_SHORT = 40.0, 10.0
_CLEAR_CHANGE = 0.3  # a step must change a level's drift by this fraction to count as moving it
_MAX_MOVES = 4  # for each input, before the move back
_ONSET = 0.1  # a response has begun when it has used this fraction of the headroom
_RETURN_TIMEOUT = 2.0  # time scales to wait for a response to the move back


@dataclass(frozen=True)
class _Step:
    """What one step did. `slopes` are the changes of slope of the outputs that integrate.

    `cut_short_by` is the output that ended the step by coming too near a trip.
    """

    moved: set[int]
    slopes: list[float]
    cut_short_by: int | None


class StepTest(Experiment):
    """Equal steps up and down cancel the plant's curvature, which gives the local gains.

    An integrating output is followed until its slope is steady, and is then brought back. `size` is
    the step of each input, as a fraction of its range. `rest` is the operating point.
    """

    name = "steps"

    def __init__(self, loops: Sequence[LoopUnderTest], *, size: float = DEFAULT_SIZE) -> None:
        super().__init__(loops)
        self.tests_planned = len(loops)
        self.rest = SteadyState((), (), ())
        self._size, self._longest_lag = size, _LONGEST_LAG * self.time_scale

    def excerpts(self) -> dict[str, Excerpt]:
        return {"": Excerpt(self.fit_from)} if self.at_operating_point else {}

    def script(self) -> Script[None]:
        indices, moved = range(len(self.loops)), set[int]()
        self.rest = yield from reach_steady_state(self, indices, self._longest_lag)
        for j in indices:
            self.rest, steps = yield from self._test_input(j, self.rest)
            moved.update(*(step.moved for step in steps))
        for i in sorted(set(indices) - moved):
            self.warn(f"{self.loops[i].output} never clearly moved. Check its sensor.")

    def _wait(
        self, timeout: float, stop: Callable[[], bool] = lambda: False
    ) -> Script[list[Course]]:
        return wait_until(self, has_settled(self, timeout, self._longest_lag), stop)

    def _test_input(self, j: int, rest: SteadyState) -> Script[tuple[SteadyState, list[_Step]]]:
        """Returns the steady state that it ends in, and its steps."""
        tested, size = self.loops[j], self._size * self.loops[j].travel
        direction = 1 if rest.inputs[j] + size <= tested.limits.high else -1
        steps: list[_Step] = []
        settled, outside = 0, None
        while settled < 2 and len(steps) < _MAX_MOVES:
            self.progress = (j + settled / 3) / len(self.loops)
            value = tested.limits.clip(rest.inputs[j] + direction * size)
            steps.append((yield from self._step(j, value, rest, reversing=outside is not None)))
            if value != rest.inputs[j] and any(steps[-1].slopes):
                gains = [slope / (value - rest.inputs[j]) for slope in steps[-1].slopes]
                return (yield from self._balance(j, gains, rest)), steps
            direction, outside = -direction, steps[-1].cut_short_by
            if outside is None:
                settled += 1
            else:
                size /= 2
        if not settled:
            self.warn(
                f"Each step of {tested.input} was cut short, to keep the outputs in range. The "
                "plant may integrate; if not, give a smaller `size=`."
            )
        self.progress = (j + 2 / 3) / len(self.loops)
        if outside is not None:  # an integrating output does not come back by itself
            self.wanted[j] = tested.limits.clip(rest.inputs[j] + direction * 4 * size)
            yield from self._bring_back(outside, rest)
        if self.wanted[j] != rest.inputs[j]:
            self.wanted[j] = rest.inputs[j]
            self.stage = f"{tested.input} back to {rest.inputs[j]:.4g}"
            yield from self._wait(_RETURN_TIMEOUT)
        return rest, steps

    def _bring_back(self, i: int, rest: SteadyState) -> Script[None]:
        """Wait until output i crosses its operating point, or comes to rest short of it."""
        self.stage, side = f"bringing {self.loops[i].output} back", self.smooth[i] - rest.outputs[i]
        settled = has_settled(self, RESPONSE_TIMEOUT)
        yield from wait_until(
            self,
            lambda courses: settled(courses[i : i + 1]),
            lambda: side * (self.smooth[i] - rest.outputs[i]) <= 0,
        )

    def _balance(self, j: int, gains: list[float], rest: SteadyState) -> Script[SteadyState]:
        """Ramp the output that input j moves most back to its start, and balance it there."""
        tested = self.loops[j]
        i = max(range(len(gains)), key=lambda k: abs(gains[k]) / self.loops[k].span)
        self.warn(
            f"{self.loops[i].output} may integrate: it ramped after a step of {tested.input}, "
            "so it was brought back, and not left to settle."
        )
        balance = tested.limits.clip(rest.inputs[j] - rest.slopes[i] / gains[i])
        back = math.copysign(tested.travel, (rest.outputs[i] - self.smooth[i]) * gains[i])
        self.wanted[j] = tested.limits.clip(balance + self._size * back)
        self.progress = (j + 1 / 2) / len(self.loops)
        if self.wanted[j] != balance:
            yield from self._bring_back(i, rest)
        self.wanted[j] = balance
        self.stage = f"{tested.input} at {balance:.4g}, which holds {self.loops[i].output}"
        slopes = steady_slopes((yield from self._wait(_RETURN_TIMEOUT)), self._longest_lag)
        return replace(rest, inputs=list(self.wanted), slopes=slopes or ())

    def _step(self, j: int, value: float, rest: SteadyState, *, reversing: bool) -> Script[_Step]:
        """Hold input j at `value` until steady state, or until an output goes too far."""
        tested, outputs = self.loops[j], range(len(self.loops))
        moves = value != self.wanted[j]
        self.wanted[j], self.stage = value, f"{tested.input} at {value:.4g}"
        start, began = self.time, [headroom_used(self, i, rest.outputs[i]) for i in outputs]
        onsets: dict[int, float] = {}

        def goes_too_far(i: int) -> bool:
            used = headroom_used(self, i, rest.outputs[i])
            if not reversing and abs(used - began[i]) > _ONSET:
                # If the input were reversed now, the output would keep its slope for a dead time.
                dead_time = onsets.setdefault(i, self.time) - start
                beyond = used - began[i] - math.copysign(_ONSET, used - began[i])
                used += beyond * dead_time / (self.time - onsets[i] + dead_time / 4)
            if used * began[i] <= 0:
                return abs(used) > REVERSE_AT
            # After a reversal, delay and lag carry the output further out before it returns.
            return not reversing and abs(used) > max(REVERSE_AT, abs(began[i]) + _ONSET)

        courses = yield from self._wait(RESPONSE_TIMEOUT, lambda: any(map(goes_too_far, outputs)))
        outside = next(filter(goes_too_far, outputs), None)
        lag = _LONGEST_LAG if outside is None else _LONGEST_LAG_IF_CUT_SHORT
        slopes = steady_slopes(courses, lag * self.time_scale) or rest.slopes
        changes = [
            new - old if abs(new - old) > _CLEAR_CHANGE * abs(old) else 0.0
            for new, old in zip(slopes, rest.slopes, strict=True)
        ]
        moved = {
            i
            for i in outputs
            if changes[i] or i == outside or (courses[i].moved and not rest.slopes[i])
        }
        if moves and not moved:
            raise Aborted(
                f"no output clearly moved with {tested.input} at {value:.4g}. Check the actuator "
                "and the sensors. Give a larger `size=` if noise or a dead zone hides the "
                f"response, or a `time_scale=` above {self.time_scale:g} if it is slower."
            )
        return _Step(moved, changes, outside)
