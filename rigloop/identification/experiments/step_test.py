"""Steps each input in turn: up, down and back, with a wait for steady state after each move."""

import math
from collections.abc import Sequence

import numpy as np

from rigloop.identification.experiments._steady_slope import SteadySlope
from rigloop.identification.experiments.experiment import Aborted, Excerpt, LoopUnderTest, Script
from rigloop.identification.experiments.operating_point import (
    DEFAULT_SIZE,
    REVERSE_AT,
    OperatingPointExperiment,
)
from rigloop.identification.samples import Floats

# In time scales. A longer lag would not settle within the time limit, so it may as well be an
# integrator. A step that has to be cut short is judged by the second number.
_LONGEST_LAG, _LONGEST_LAG_IF_CUT_SHORT = 40.0, 10.0
_CLEAR_CHANGE = 0.3  # of a level's drift
_MAX_MOVES = 4  # for each input, before the move back
_EXTRA_TRAVEL = 0.1  # of the headroom: the further travel allowed to an output that starts far out


class StepTest(OperatingPointExperiment):
    """Equal steps up and down cancel the plant's curvature, which gives the local gains.

    An integrating output is followed until its slope is steady, and is then brought back.
    """

    name = "steps"

    def __init__(self, loops: Sequence[LoopUnderTest], *, size: float = DEFAULT_SIZE) -> None:
        super().__init__(loops, size)
        self.tests_planned = len(loops)
        self._responded = [False] * len(loops)
        self._steady: SteadySlope = self.detector([tested.span for tested in loops], 0.0, 0.0)

    def excerpts(self) -> dict[str, Excerpt]:
        return {"": Excerpt(self.fit_from)} if self.at_operating_point else {}

    def detector(self, spans: Sequence[float], min_time: float, timeout: float) -> SteadySlope:
        """The latest is kept, for the slopes that it found."""
        longest = _LONGEST_LAG * self.time_scale
        self._steady = SteadySlope(spans, min_time=min_time, timeout=timeout, longest_lag=longest)
        return self._steady

    def script(self) -> Script[None]:
        yield from self.reach_operating_point(range(len(self.loops)))
        for j in range(len(self.loops)):
            yield from self._step(j)
        for tested, responded in zip(self.loops, self._responded, strict=True):
            if not responded:
                self.warn(f"{tested.output} never clearly moved. Check its sensor.")

    def _step(self, j: int) -> Script[None]:
        tested, rest, size = self.loops[j], self.rest_inputs[j], self.sizes[j]
        direction = 1 if rest + size <= tested.limits.high else -1
        settled, outside, drifts = 0, None, self._steady.slopes
        for _ in range(_MAX_MOVES):
            self.progress = (j + settled / 3) / len(self.loops)
            value = tested.limits.clip(rest + direction * size)
            outside = yield from self._hold(j, value, reversing=outside is not None)
            if value != rest and (changes := self._changes_of_slope(drifts)).any():
                yield from self._level_off(j, changes / (value - rest), drifts)
                return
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
                "plant may integrate; if not, give a smaller --size."
            )
        self.progress = (j + 2 / 3) / len(self.loops)
        if outside is not None:  # an integrating output does not come back by itself
            side = self.headroom_used(outside)
            self.wanted[j] = tested.limits.clip(rest + direction * 4 * size)
            self.stage = f"bringing {self.loops[outside].output} back"
            steady = self.steady_state()
            yield from self.settle(steady, lambda: side * self.headroom_used(outside) <= 0)
        if self.wanted[j] != rest:
            self.wanted[j], self.stage = rest, f"{tested.input} back to {rest:.4g}"
            yield from self.settle(self.steady_state(timeout=2.0))

    def _changes_of_slope(self, drifts: Floats) -> Floats:
        changes = self._steady.slopes - drifts
        return np.where(abs(changes) > _CLEAR_CHANGE * abs(drifts), changes, 0.0)

    def _level_off(self, j: int, gains: Floats, drifts: Floats) -> Script[None]:
        """Ramp the output that input j moves most back to its start, and balance it there."""
        tested, spans = self.loops[j], [tested.span for tested in self.loops]
        i = int(np.argmax(abs(gains) / spans))
        self.warn(
            f"{self.loops[i].output} may integrate: it ramped after a step of {tested.input}, "
            "so it was brought back, and not left to settle."
        )
        balance = tested.limits.clip(self.rest_inputs[j] - float(drifts[i] / gains[i]))
        side = self.headroom_used(i)
        back = -math.copysign(self.sizes[j], side * gains[i])
        self.wanted[j] = tested.limits.clip(balance + back)
        self.progress = (j + 1 / 2) / len(self.loops)
        self.stage = f"bringing {self.loops[i].output} back"
        while self.wanted[j] != balance and side * self.headroom_used(i) > 0:
            yield from self.scan()
        self.wanted[j] = self.rest_inputs[j] = balance
        self.stage = f"{tested.input} at {balance:.4g}, which holds {self.loops[i].output}"
        yield from self.settle(self.steady_state(timeout=2.0))

    def _hold(self, j: int, value: float, *, reversing: bool) -> Script[int | None]:
        """Hold input j until steady state. If an output leaves its band first, return its index."""
        tested, outputs = self.loops[j], range(len(self.loops))
        moves = value != self.wanted[j]
        self.wanted[j], self.stage = value, f"{tested.input} at {value:.4g}"
        start, began = self.time, [self.headroom_used(i) for i in outputs]
        limits = [_allowed_band(used, reversing) for used in began]
        onsets: dict[int, float] = {}

        def predicted_peak(i: int) -> float:
            """How far output i would go if the input were reversed now: its slope over the dead
            time.
            """
            used = self.headroom_used(i)
            if reversing or abs(used - began[i]) < _EXTRA_TRAVEL:
                return used
            dead_time = onsets.setdefault(i, self.time) - start
            beyond = used - began[i] - math.copysign(_EXTRA_TRAVEL, used - began[i])
            return used + beyond * dead_time / (self.time - onsets[i] + dead_time / 4)

        def out_of_band() -> list[int]:
            return [i for i in outputs if not limits[i][0] <= predicted_peak(i) <= limits[i][1]]

        drifts, steady = self._steady.slopes, self.steady_state()
        if not (yield from self.settle(steady, lambda: bool(out_of_band()))):
            self._responded[out_of_band()[0]] = True
            if not self._steady.ramps(_LONGEST_LAG_IF_CUT_SHORT * self.time_scale):
                self._steady.slopes = drifts  # as far as is known
            return out_of_band()[0]
        moved = (self._changes_of_slope(drifts) != 0) | (steady.moved & (drifts == 0))
        for i in outputs:
            self._responded[i] |= bool(moved[i])
        if moves and not moved.any():
            raise Aborted(
                f"no output clearly moved with {tested.input} at {value:.4g}. Check the actuator "
                "and the sensors. Give a larger --size if noise or a dead zone hides the "
                f"response, or a --time-scale above {self.time_scale:g} if it is slower."
            )
        return None


def _allowed_band(used: float, reversing: bool) -> tuple[float, float]:
    """The limits of `headroom_used` during a move, for an output that starts at `used`."""
    # After a reversal, delay and lag carry the output further out before it returns.
    outward = 1.0 if reversing else max(REVERSE_AT, abs(used) + _EXTRA_TRAVEL)
    return (-REVERSE_AT, outward) if used > 0 else (-outward, REVERSE_AT)
