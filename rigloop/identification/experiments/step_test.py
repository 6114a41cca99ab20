"""Steps each input in turn: up, down and back, with a wait for steady state after each move."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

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

_LONGEST_LAG = 40.0  # a lag of more time scales would not settle in time, so it counts as a ramp
_CLEAR_CHANGE = 0.3  # a step must change a level's drift by this fraction to count as moving it
_MAX_MOVES = 4  # for each input, before the move back
_EXTRA_TRAVEL = 0.1  # an output that starts far out may use this much more of its headroom
_RETURN_TIMEOUT = 2.0  # time scales to wait for a response to the move back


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
        self._never_moved = set(range(len(loops)))

    def excerpts(self) -> dict[str, Excerpt]:
        return {"": Excerpt(self.fit_from)} if self.at_operating_point else {}

    def script(self) -> Script[None]:
        indices = range(len(self.loops))
        self.rest = yield from reach_steady_state(self, indices, self._longest_lag)
        for j in indices:
            self.rest = yield from self._test_input(j, self.rest)
        for i in sorted(self._never_moved):
            self.warn(f"{self.loops[i].output} never clearly moved. Check its sensor.")

    def _wait(
        self, timeout: float, stop: Callable[[], bool] = lambda: False
    ) -> Script[list[Course]]:
        return wait_until(self, has_settled(self, timeout, self._longest_lag), stop)

    def _test_input(self, j: int, rest: SteadyState) -> Script[SteadyState]:
        """Returns the steady state that it ends in."""
        tested, size = self.loops[j], self._size * self.loops[j].travel
        direction = 1 if rest.inputs[j] + size <= tested.limits.high else -1
        settled, outside = 0, None
        for _ in range(_MAX_MOVES):
            self.progress = (j + settled / 3) / len(self.loops)
            value = tested.limits.clip(rest.inputs[j] + direction * size)
            slopes, outside = yield from self._step(j, value, rest, reversing=outside is not None)
            if value != rest.inputs[j] and any(slopes):
                gains = [slope / (value - rest.inputs[j]) for slope in slopes]
                return (yield from self._balance(j, gains, rest))
            direction = -direction
            if outside is None:
                settled += 1
            else:
                size /= 2
            if settled == 2:
                break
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
        return rest

    def _bring_back(self, i: int, rest: SteadyState) -> Script[None]:
        """Wait until output i crosses its operating point, or comes to rest short of it."""
        self.stage, side = f"bringing {self.loops[i].output} back", self.smooth[i] - rest.outputs[i]
        settled = has_settled(self, RESPONSE_TIMEOUT)
        yield from wait_until(
            self,
            lambda courses: settled(courses[i : i + 1]),
            lambda: side * (self.readings[i] - rest.outputs[i]) <= 0,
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

    def _step(
        self, j: int, value: float, rest: SteadyState, *, reversing: bool
    ) -> Script[tuple[list[float], int | None]]:
        """Hold input j at `value` until steady state, or until an output is about to go too far.

        Returns each integrating output's change of slope, and any output that went too far.
        """
        tested, outputs = self.loops[j], range(len(self.loops))
        moves, start, before = value != self.wanted[j], self.time, self.smooth
        self.wanted[j], self.stage = value, f"{tested.input} at {value:.4g}"

        def goes_too_far(i: int) -> bool:
            horizon = min(self.time - start, self.time_scale) / 2
            coming = self.smooth[i] + self.trends[i].coming_change(horizon)
            began, used = (headroom_used(self, i, rest, at) for at in (before[i], coming))
            if began * used <= 0:
                return abs(used) > REVERSE_AT
            # After a reversal, delay and lag carry the output further out before it returns.
            return not reversing and abs(used) > max(REVERSE_AT, abs(began) + _EXTRA_TRAVEL)

        courses = yield from self._wait(RESPONSE_TIMEOUT, lambda: any(map(goes_too_far, outputs)))
        outside = next(filter(goes_too_far, outputs), None)
        # A step that was cut short has had less time to show that its slope holds.
        longest_lag = self._longest_lag if outside is None else self._longest_lag / 4
        slopes = steady_slopes(courses, longest_lag) or rest.slopes
        changes = [
            new - old if abs(new - old) > _CLEAR_CHANGE * abs(old) else 0.0
            for new, old in zip(slopes, rest.slopes, strict=True)
        ]
        stepped = {i for i in outputs if courses[i].moved and not rest.slopes[i]}
        moved = stepped | {i for i in outputs if changes[i] or i == outside}
        self._never_moved -= moved
        if moves and not moved:
            raise Aborted(
                f"no output clearly moved with {tested.input} at {value:.4g}. Check the actuator "
                "and the sensors. Give a larger `size=` if noise or a dead zone hides the "
                f"response, or a `time_scale=` above {self.time_scale:g} if it is slower."
            )
        return changes, outside
