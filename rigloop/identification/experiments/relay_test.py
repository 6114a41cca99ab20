"""Relay tests on a live plant: one path, or the whole set that ROmA needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations, product

from rigloop.control.pid import PID
from rigloop.identification.experiments._relay import Cycle, Relay
from rigloop.identification.experiments.adaptive_relay import AdaptiveRelay
from rigloop.identification.experiments.experiment import Aborted, Excerpt, LoopUnderTest, Script
from rigloop.identification.experiments.operating_point import (
    DEFAULT_SIZE,
    REVERSE_AT,
    OperatingPointExperiment,
)
from rigloop.identification.relay_cycles import MAX_HYSTERESIS, ultimate_gain

MAX_LOOPS = 5
_MAX_CYCLES = 40
_HYSTERESIS_SDS = 3.0
_MIN_HYSTERESIS = 2e-4  # of the span
_PROBE_MOVE = 0.05  # of the span: far enough to be past an inverse response
_LEAST_ROOM = 0.1  # of an input's step
_MAX_PUSHES = 10  # of the bias, while a plant that started cold goes on warming through
_PROBE_SDS = 12.0
_LONGEST_HALF_CYCLE = 5.0  # times the longest wait so far
_MIN_SCANS_IN_A_CYCLE = 10
# Tight control is a PI whose gain and integral time are these multiples of Ku and of the period.
_TIGHT_GAIN, _TIGHT_TI = 0.4, 1.5


@dataclass(frozen=True, kw_only=True)
class Oscillation:
    """The result of one relay test. Its last cycles ran from `start` to `end` seconds.

    `ku` is 4 d / (pi A), with the sign of the plant's gain. `too_fast` means that the scan period
    or the hysteresis determined the cycle more than the plant did.
    """

    output: int
    input: int
    start: float
    end: float
    delay: float
    period: float
    ku: float
    converged: bool
    too_fast: bool

    @property
    def excerpt(self) -> Excerpt:
        return Excerpt(self.start, self.end, (self.output, self.input), self.delay)


class _RelayExperiment(OperatingPointExperiment):
    name = "relay"
    time_scales_per_test = 200

    def __init__(
        self, loops: Sequence[LoopUnderTest], size: float, hysteresis: float | None
    ) -> None:
        super().__init__(loops, size)
        self._hysteresis = hysteresis
        self._tests_begun = 0
        self._pushes_left = 0
        self._filtered: list[float] = []
        self._holding_loops: dict[tuple[int, int], PID] = {}
        # The tests without added delay and with the other loops open. None for no response.
        self._undelayed: dict[tuple[int, int], Oscillation | None] = {}

    def scan(self) -> Script[None]:
        yield from super().scan()
        # Apply the loop's measurement filter, so that Ku includes its lag.
        self._filtered = [
            new + (old - new) * math.exp(-self.dt / s.filter_time) if s.filter_time else new
            for s, old, new in zip(
                self.loops, self._filtered or self.readings, self.readings, strict=True
            )
        ]
        for (i, j), pid in self._holding_loops.items():
            self.wanted[j] = pid.update(self.rest_outputs[i], self._filtered[i], self.dt)

    def _is_at_a_limit(self, j: int, value: float) -> bool:
        limits = self.loops[j].limits
        return min(value - limits.low, limits.high - value) < _LEAST_ROOM * self.sizes[j]

    def _others(self, index: int) -> list[int]:
        return [k for k in range(len(self.loops)) if k != index]

    def _peak_headroom_used(self) -> float:
        return max(abs(self.headroom_used(k)) for k in range(len(self.loops)))

    def _path(self, i: int, j: int) -> str:
        return f"{self.loops[j].input} to {self.loops[i].output}"

    def _test(
        self, i: int, j: int, *, delay: float = 0.0, held: bool = False
    ) -> Script[Oscillation | None]:
        """Test input j against output i, from steady state. None if the output does not respond."""
        title = f"{self._path(i, j)}{', others held' * held}"
        if self._tests_begun:
            self.stage, self._holding_loops = "back to the operating point", {}
            self.wanted = list(self.rest_inputs)
            yield from self.settle(self.steady_state(timeout=1.0))
        self.progress = self._tests_begun / self.tests_planned
        self._tests_begun += 1
        if held:
            self._hold_all_but(i, j)
        self.stage, start = f"{title}: finding the direction", self.time
        step = yield from self._probe(i, j)
        if not step:
            return None
        return (yield from self._oscillate(i, j, step, delay, self.time - start, title))

    def _probe(self, i: int, j: int) -> Script[float]:
        """Step input j once. Returns the relay's step with the sign of the gain, or 0 for none."""
        tested, rest, size = self.loops[j], self.rest_inputs[j], self.sizes[j]
        if self._is_at_a_limit(j, rest):
            raise Aborted(
                f"{tested.input} is at its limit of {rest:.4g}, so it has no room to switch both "
                f"ways. Choose where to test, as in --at {tested.input}="
                f"{tested.limits.low + tested.travel / 2:.3g}; or give a single loop a setpoint."
            )
        step = size if rest + size <= tested.limits.high else -size
        before, noise = self.smooth[i], self.noise[i]
        far = max(_PROBE_MOVE * self.loops[i].span, _PROBE_SDS * noise)
        self.wanted[j] = tested.limits.clip(rest + step)

        def far_enough() -> bool:
            return abs(self.smooth[i] - before) > far or self._peak_headroom_used() > REVERSE_AT

        steady = self.steady_state(timeout=2.0 if self._undelayed else 5.0)
        settled = yield from self.settle(steady, far_enough)
        moved = (float(steady.values[i]) if settled else self.smooth[i]) - before
        if abs(moved) < 3 * self._hysteresis_of(i):
            return 0.0
        near_trip = self._peak_headroom_used() > REVERSE_AT
        return math.copysign(size / 2 if near_trip else size, moved * step)

    def _hysteresis_of(self, i: int) -> float:
        if self._hysteresis is not None:
            return self._hysteresis
        tested = self.loops[i]
        # A first-order filter with this pole scales white noise by sqrt((1 - p) / (1 + p)).
        pole = math.exp(-tested.period / tested.filter_time) if tested.filter_time else 0.0
        noise = self.noise[i] * math.sqrt((1 - pole) / (1 + pole))
        return max(_HYSTERESIS_SDS * noise, _MIN_HYSTERESIS * tested.span)

    def _oscillate(
        self, i: int, j: int, step: float, delay: float, probe_time: float, title: str
    ) -> Script[Oscillation]:
        relay = Relay(
            centre=self.rest_outputs[i],
            bias=self.rest_inputs[j],
            step=step,
            limits=self.loops[j].limits,
            hysteresis=self._hysteresis_of(i),
            delay=delay,
        )
        self.fit_from = self.time
        count, widest = 0, 0.0
        steady: list[Cycle] = []
        while not steady and relay.count < _MAX_CYCLES:
            self.stage = f"{title}: cycle {relay.count + 1}"
            self.wanted[j] = relay.update(self.time, self._filtered[i], self.dt)
            widest = max(widest, self._peak_headroom_used())
            if relay.count > count:
                if count and widest > 1.4 * REVERSE_AT:
                    relay.rescale(0.5)
                count, widest = relay.count, 0.0
                steady = relay.steady_cycles(period=self.period, noise=self.noise[i])
            waited = max(relay.longest_half, probe_time + delay, self.time_scale / 2)
            if self._pushes_left and self.time - relay.switched_at > 1.5 * waited:
                self._pushes_left -= 1
                relay.push(self.time)
            if self.time - relay.switched_at > _LONGEST_HALF_CYCLE * waited:
                raise Aborted(
                    f"the test of {title} does not oscillate: {self.loops[i].output} stays on "
                    f"one side of {relay.centre:.4g}. Check the sensor and the actuator, or give a "
                    "larger --size."
                )
            yield from self.scan()
        last = steady or relay.cycles[-3:]
        start = last[0].start if last else self.time - 4 * relay.longest_half
        period = (self.time - self.dt - start) / (len(last) or 2)
        amplitude = sum(cycle.amplitude for cycle in last) / len(last) if last else math.inf
        end = self.time
        while self.time <= end + delay:  # until the last delayed switch has been output
            self.wanted[j] = relay.update(self.time, self._filtered[i], self.dt)
            yield from self.scan()
        return Oscillation(
            output=i,
            input=j,
            start=start - 2 * self.period,
            end=end,
            delay=delay,
            period=period,
            ku=ultimate_gain(relay.step, amplitude),
            converged=bool(steady),
            too_fast=period < _MIN_SCANS_IN_A_CYCLE * self.period
            or relay.hysteresis > MAX_HYSTERESIS * amplitude,
        )

    def _delay_for(self, period: float) -> float:
        """Half of `period`, or of the shortest usable cycle, rounded up to whole scans."""
        period = max(period, _MIN_SCANS_IN_A_CYCLE * self.period)
        return round(self.period * math.ceil(period / 2 / self.period), 9)

    def _warn_if_too_fast(self, test: Oscillation | None) -> None:
        if test and test.too_fast:
            self.warn(
                f"The cycle of {self._path(test.output, test.input)} is set by the scan period or "
                "the hysteresis more than by the plant. Give a longer --delay."
            )

    def _test_undelayed(self, outputs: Sequence[int], inputs: Sequence[int]) -> Script[None]:
        for i, j in product(outputs, inputs):
            self._undelayed[i, j] = yield from self._test(i, j)

    def _pairs_without(self, i: int, j: int) -> Mapping[tuple[int, int], Oscillation] | None:
        """The pairing of the other outputs and inputs with the least product of |Ku| Pu^2.

        That prefers strong and fast paths. None if they cannot all be paired.
        """
        outputs, best, best_cost = self._others(i), None, math.inf
        for inputs in permutations(self._others(j)):
            paths = zip(outputs, inputs, strict=True)
            tests = {path: test for path in paths if (test := self._undelayed[path]) and test.ku}
            cost = math.prod(abs(test.ku) * test.period**2 for test in tests.values())
            if len(tests) == len(outputs) and cost < best_cost:
                best, best_cost = tests, cost
        return best

    def _hold_all_but(self, i: int, j: int) -> None:
        pairs = self._pairs_without(i, j)
        if pairs is None:
            raise Aborted(
                f"the other inputs cannot hold their outputs in the test of {self._path(i, j)}. "
                "Test it with the other loops open."
            )
        for (output, input), test in pairs.items():
            detuning = math.sqrt(len(pairs))
            pid = self._holding_loops[output, input] = PID(
                _TIGHT_GAIN * test.ku / detuning,
                _TIGHT_TI * test.period * detuning,
                period=self.period,
                limits=self.loops[input].limits,
            )
            pid.reset(self.rest_outputs[output], self.smooth[output], self.applied[input])


class RelayTest(_RelayExperiment):
    """Loop `input`'s input against loop `output`'s output.

    With `held`, the other loops' outputs are kept at the operating point by PI control. With
    no `delay` given, some is added only if the plant has too little lag to set a cycle itself.
    An input that starts at its limit has no room to switch, so `approach` first takes the loop to
    its setpoint.
    """

    def __init__(
        self,
        loops: Sequence[LoopUnderTest],
        *,
        output: int = 0,
        input: int = 0,
        size: float = DEFAULT_SIZE,
        hysteresis: float | None = None,
        delay: float | None = None,
        held: bool = False,
        approach: AdaptiveRelay | None = None,
    ) -> None:
        super().__init__(loops, size, hysteresis)
        self.output, self.input, self.delay = output, input, delay
        self.held = held and len(loops) > 1
        self.tests_planned = 1 + self.held * (len(loops) - 1) ** 2
        self.oscillation: Oscillation | None = None
        self._approach, self._sign = approach, 0.0

    def excerpts(self) -> dict[str, Excerpt]:
        whole_path = Excerpt(self.fit_from, path=(self.output, self.input))
        return {"": self.oscillation.excerpt if self.oscillation else whole_path}

    def script(self) -> Script[None]:
        i, j, indices = self.output, self.input, range(len(self.loops))
        if self._approach and self._is_at_a_limit(j, self.applied[j]):
            yield from self._start_at_the_setpoint(self._approach)
        else:
            yield from self.reach_operating_point(indices if self.held else [i])
        if self.held:
            yield from self._test_undelayed(self._others(i), self._others(j))
        test = yield from self._test(i, j, delay=self.delay or 0.0, held=self.held)
        if test and test.too_fast and self.delay is None:
            self.delay = self._delay_for(test.period)
            self.tests_planned += 1
            test = yield from self._test(i, j, delay=self.delay, held=self.held)
        self.oscillation = test
        self._warn_if_too_fast(test)
        if not self.oscillation:
            raise Aborted(
                f"{self.loops[i].output} did not clearly follow {self.loops[j].input}. Check "
                "the actuator and the sensor. Give a larger --size if noise or a dead zone hides "
                f"the response, or a --time-scale above {self.time_scale:g} if it is slower."
            )
        if not self.oscillation.converged:
            raise Aborted(
                f"the cycles did not agree within {_MAX_CYCLES} of them. Wait for disturbances to "
                "pass, or give a larger --size or --hysteresis."
            )

    def _start_at_the_setpoint(self, approach: AdaptiveRelay) -> Script[None]:
        yield from self.include(approach, up_to=0.0)
        self.rest_inputs, self.rest_outputs = [approach.bias], [approach.setpoint]
        self.time_scale = max(self.time_scale, approach.response_time)
        self._sign, self.at_operating_point = approach.sign, True
        self._pushes_left = _MAX_PUSHES

    def _probe(self, i: int, j: int) -> Script[float]:
        if self._sign:
            yield from self.scan()
            return self._sign * self.sizes[j]
        return (yield from super()._probe(i, j))


class RelaySet(_RelayExperiment):
    """Tests every path three times: undelayed, then delayed with the other loops open and held.

    The undelayed tests tune the PI loops that approximate perfect control. They also set the
    default `delay` to half their longest period, so that those loops are fast compared with each
    cycle.
    """

    def __init__(
        self,
        loops: Sequence[LoopUnderTest],
        *,
        size: float = DEFAULT_SIZE,
        hysteresis: float | None = None,
        delay: float | None = None,
    ) -> None:
        super().__init__(loops, size, hysteresis)
        self.delay = delay
        self.tests_planned = 3 * len(loops) ** 2
        self.oscillations: dict[tuple[bool, int, int], Oscillation] = {}  # by held, output, input
        self.uncoupled: set[tuple[int, int]] = set()
        self.open_part = Excerpt(0.0)  # with every loop open

    def excerpts(self) -> dict[str, Excerpt]:
        return {
            f"-{'closed' if held else 'open'}-{i + 1}{j + 1}": test.excerpt
            for (held, i, j), test in self.oscillations.items()
        }

    def script(self) -> Script[None]:
        indices = range(len(self.loops))
        yield from self.reach_operating_point(indices)
        self.open_part = Excerpt(self.fit_from)
        yield from self._test_undelayed(indices, indices)
        for k, tested in enumerate(self.loops):
            if not any(self._undelayed[k, j] for j in indices):
                raise Aborted(f"no input moves {tested.output}. Check it, or give a larger --size.")
            if not any(self._undelayed[i, k] for i in indices):
                raise Aborted(f"{tested.input} moves no output. Check it, or give a larger --size.")
        if self.delay is None:
            longest = max(test.period for test in self._undelayed.values() if test)
            self.delay = self._delay_for(longest)
        # A path's ROmA entry is also 0 if the other inputs cannot hold the other outputs.
        tests = self._undelayed.items()
        self.uncoupled = {p for p, test in tests if not (test and self._pairs_without(*p))}
        for held, i, j in product((False, True), indices, indices):
            if (i, j) in self.uncoupled:
                self._tests_begun += 1
                continue
            test = yield from self._test(i, j, delay=self.delay, held=held)
            self._warn_if_too_fast(test)
            if not held:
                self.open_part = self.open_part._replace(end=self.time)
            if test and test.converged:
                self.oscillations[held, i, j] = test
            else:
                self.warn(
                    f"The test of {self._path(i, j)} with the other loops "
                    f"{'closed' if held else 'open'} gave no steady cycle."
                )
