"""Relay tests on a live plant: one path, or the whole set that ROmA needs.

A path (i, j) leads from input j to output i.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from statistics import fmean

from rigloop.control.pid import PID
from rigloop.identification.experiments._steady_state import (
    RESPONSE_TIMEOUT,
    has_settled,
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
    Target,
    headroom_used,
    reach_setpoint,
    reach_steady_state,
)
from rigloop.identification.experiments.relay import HalfCycle, Relay, half_cycle, mean_input
from rigloop.identification.relay_cycles import MAX_HYSTERESIS, has_converged, ultimate_gain

MAX_LOOPS = 5
_MAX_CYCLES = 40
_CYCLES_COMPARED, _TOLERANCE = 3, 0.04  # their periods and amplitudes must agree to this fraction
_MAX_ASYMMETRY = 0.06  # (time up - time down) / period, above which the bias is moved
_MIN_SCANS_IN_A_CYCLE = 10
_HYSTERESIS_SDS = 3.0  # the default hysteresis, in standard deviations of the noise
_MIN_HYSTERESIS = 2e-4  # as a fraction of the span
# The first step is held until the output has moved by this fraction of the span, which is past an
# inverse response, and by this many standard deviations of the noise.
_PROBE_MOVE, _PROBE_SDS = 0.05, 12.0
_LEAST_ROOM = 0.1  # an input must be this fraction of its step away from its limits
# Tight control is a PI whose gain and integral time are these multiples of Ku and of the period.
_TIGHT_GAIN, _TIGHT_TI = 0.4, 1.5

Path = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Oscillation:
    """The result of one relay test. Its last cycles are the `excerpt` of the log.

    `ku` is 4 d / (pi A), with the sign of the plant's gain. `too_fast` means that the scan period
    or the hysteresis determined the cycle more than the plant did.
    """

    excerpt: Excerpt
    period: float
    ku: float
    converged: bool
    too_fast: bool


# The tests with no added delay and with the other loops open. None stands for no response.
_Undelayed = Mapping[Path, Oscillation | None]


class _RelayExperiment(Experiment):
    """`size` is the step of each input, as a fraction of its range."""

    name = "relay"
    time_scales_per_test = 200

    def __init__(
        self, loops: Sequence[LoopUnderTest], size: float, hysteresis: float | None
    ) -> None:
        super().__init__(loops)
        self._steps = [size * tested.travel for tested in loops]
        self._hysteresis = hysteresis
        self._tests_begun = 0
        self._filtered: list[float] = []
        self._holding_loops: dict[Path, tuple[PID, float]] = {}  # each with its setpoint

    def update(self, time: float, readings: Sequence[float], applied: Sequence[float]) -> None:
        # The relay sees each output through its loop's filter, so that Ku includes that lag.
        self._filtered = [
            new + (old - new) * _pole(tested, time - self.time)
            for tested, old, new in zip(
                self.loops, self._filtered or readings, readings, strict=True
            )
        ]
        super().update(time, readings, applied)
        for (i, j), (pid, setpoint) in self._holding_loops.items():
            self.wanted[j] = pid.update(setpoint, self._filtered[i], self.dt)

    def _is_at_a_limit(self, j: int, value: float) -> bool:
        limits = self.loops[j].limits
        return min(value - limits.low, limits.high - value) < _LEAST_ROOM * self._steps[j]

    def _others(self, index: int) -> list[int]:
        return [k for k in range(len(self.loops)) if k != index]

    def _name(self, path: Path) -> str:
        return f"{self.loops[path[1]].input} to {self.loops[path[0]].output}"

    def _test(
        self,
        rest: SteadyState,
        path: Path,
        delay: float = 0.0,
        hold_by: _Undelayed | None = None,
        known: Relay | None = None,
    ) -> Script[Oscillation | None]:
        """Test one path, from steady state. Returns None if its output does not respond.

        With `hold_by`, the other outputs are held by PI loops that are tuned from those tests.
        A `known` relay starts at once, from wherever the output is.
        """
        if self._tests_begun and not known:
            self.stage, self._holding_loops = "back to the operating point", {}
            self.wanted = list(rest.inputs)
            yield from wait_until(self, has_settled(self, timeout=1.0))
        self.progress = self._tests_begun / self.tests_planned
        self._tests_begun += 1
        if hold_by:
            self._hold_the_others(rest, path, hold_by)
        title = f"{self._name(path)}{', others held' if hold_by else ''}"
        self.stage = f"{title}: finding the direction"
        if not (relay := known or (yield from self._find_the_direction(rest, path))):
            return None
        wait = max(relay.response_time + delay, self.time_scale)
        relay = replace(
            relay, hysteresis=self._hysteresis_of(path[0]), delay=delay, response_time=wait
        )
        return (yield from self._oscillate(relay, title))

    def _find_the_direction(self, rest: SteadyState, path: Path) -> Script[Relay | None]:
        """Step the input once. Returns the relay that suits the response, if there is one."""
        i, j = path
        tested, bias, step = self.loops[j], rest.inputs[j], self._steps[j]
        if self._is_at_a_limit(j, bias):
            raise Aborted(
                f"{tested.input} is at its limit of {bias:.4g}, so it has no room to switch both "
                f"ways. Choose where to test, as in `at={tested.input}="
                f"{tested.limits.low + tested.travel / 2:.3g}`; or give a single loop a setpoint."
            )
        direction = 1.0 if bias + step <= tested.limits.high else -1.0
        self.wanted[j], before = tested.limits.clip(bias + direction * step), self.smooth[i]
        far = max(_PROBE_MOVE * self.loops[i].span, _PROBE_SDS * self.noise[i])

        def near_a_trip() -> bool:
            used = (headroom_used(self, k, rest, value) for k, value in enumerate(self.smooth))
            return max(map(abs, used)) > REVERSE_AT

        def far_enough() -> bool:
            return abs(self.smooth[i] - before) > far or near_a_trip()

        settled = has_settled(self, RESPONSE_TIMEOUT if self._tests_begun == 1 else 2.0)
        seen = (yield from wait_until(self, settled, far_enough))[i]
        moved = (self.smooth[i] if far_enough() else seen.value) - before
        if abs(moved) < 3 * self._hysteresis_of(i):
            return None
        return Relay(
            output=i,
            input=j,
            setpoint=rest.outputs[i],
            bias=bias,
            sign=math.copysign(1.0, moved * direction),
            step=step / 2 if near_a_trip() else step,
            largest_step=step,
            response_time=seen.elapsed,
            max_pushes=0,  # from steady state, a cycle that stops means that the load has changed
        )

    def _hysteresis_of(self, i: int) -> float:
        if self._hysteresis is not None:
            return self._hysteresis
        # A first-order filter with the pole p scales white noise by sqrt((1 - p) / (1 + p)).
        pole = _pole(self.loops[i], self.loops[i].period)
        noise = self.noise[i] * math.sqrt((1 - pole) / (1 + pole))
        return max(_HYSTERESIS_SDS * noise, _MIN_HYSTERESIS * self.loops[i].span)

    def _oscillate(self, relay: Relay, title: str) -> Script[Oscillation]:
        """Cycle until the last cycles agree. They must all have had the same bias and step."""
        i, j, self.fit_from = relay.output, relay.input, self.time
        halves: list[HalfCycle] = []
        converged = False
        while not converged and len(halves) < 2 * _MAX_CYCLES:
            self.stage = f"{title}: cycle {len(halves) // 2 + 1}"
            halves.append((yield from half_cycle(self, relay, halves, lambda: self._filtered[i])))
            # The first half cycle is left out: it began wherever the step had left the output.
            relay, last = halves[-1].relay, halves[1:][-2 * _CYCLES_COMPARED :]
            cycles = list(zip(last[::2], last[1::2], strict=False))
            periods = [first.duration + second.duration for first, second in cycles]
            amplitudes = [(first.peak + second.peak) / 2 for first, second in cycles]
            alike = sum(half.relay is relay for half in last)
            if halves[-1].heading < 0 or alike < 4:  # one cycle's asymmetry may be noise
                continue
            bias = mean_input(last[-4:])
            if abs(bias - relay.bias) / relay.step > _MAX_ASYMMETRY + self.period / periods[-1]:
                relay = replace(relay, bias=bias)
            elif alike == 2 * _CYCLES_COMPARED:
                steady = has_converged(periods, _TOLERANCE, self.period)
                converged = steady and has_converged(amplitudes, _TOLERANCE, self.noise[i])
        period, amplitude = fmean(periods), fmean(amplitudes)
        # The excerpt has the first and the last switch, at the times when they were called for.
        end = self.time - relay.delay
        excerpt = Excerpt(end - sum(periods) - 2 * self.period, end + self.dt, (i, j), relay.delay)
        self.wanted[j] = self.loops[j].limits.clip(relay.level(-halves[-1].heading))
        yield
        yield
        return Oscillation(
            excerpt=excerpt,
            period=period,
            ku=ultimate_gain(relay.sign * relay.step, amplitude),
            converged=converged,
            too_fast=period < _MIN_SCANS_IN_A_CYCLE * self.period
            or relay.hysteresis > MAX_HYSTERESIS * amplitude,
        )

    def _delay_for(self, period: float) -> float:
        """Half of `period`, or of the shortest usable cycle, rounded up to whole scans."""
        period = max(period, _MIN_SCANS_IN_A_CYCLE * self.period)
        return round(self.period * math.ceil(period / 2 / self.period), 9)

    def _warn_if_too_fast(self, path: Path, test: Oscillation | None) -> None:
        if test and test.too_fast:
            self.warn(
                f"The cycle of {self._name(path)} is set by the scan period or the hysteresis more "
                "than by the plant. Give a longer `delay=`."
            )

    def _test_undelayed(self, rest: SteadyState, paths: Iterable[Path]) -> Script[_Undelayed]:
        tests = {}
        for path in paths:
            tests[path] = yield from self._test(rest, path)
        return tests

    def _pairs_without(self, path: Path, undelayed: _Undelayed) -> dict[Path, Oscillation] | None:
        """The pairing of the other outputs and inputs with the least product of |Ku| Pu^2.

        That prefers strong and fast paths. Returns None if they cannot all be paired.
        """
        outputs, best, best_cost = self._others(path[0]), None, math.inf
        for inputs in permutations(self._others(path[1])):
            pairs = zip(outputs, inputs, strict=True)
            tests = {pair: test for pair in pairs if (test := undelayed[pair])}
            cost = math.prod(abs(test.ku) * test.period**2 for test in tests.values())
            if len(tests) == len(outputs) and cost < best_cost:
                best, best_cost = tests, cost
        return best

    def _hold_the_others(self, rest: SteadyState, path: Path, undelayed: _Undelayed) -> None:
        pairs = self._pairs_without(path, undelayed)
        if pairs is None:
            raise Aborted(
                f"the other inputs cannot hold their outputs in the test of {self._name(path)}. "
                "Test it with the other loops open."
            )
        detuning = math.sqrt(len(pairs))
        for (i, j), test in pairs.items():
            gain, ti = _TIGHT_GAIN * test.ku / detuning, _TIGHT_TI * test.period * detuning
            pid = PID(gain, ti, period=self.period, limits=self.loops[j].limits)
            pid.reset(rest.outputs[i], self.smooth[i], self.applied[j])
            self._holding_loops[i, j] = pid, rest.outputs[i]


def _pole(tested: LoopUnderTest, dt: float) -> float:
    return math.exp(-dt / tested.filter_time) if tested.filter_time else 0.0


class RelayTest(_RelayExperiment):
    """Loop `input`'s input against loop `output`'s output.

    With `held`, the other loops' outputs are kept at the operating point by PI control. With
    no `delay` given, some is added only if the plant has too little lag to set a cycle itself.
    An input that starts at its limit has no room to switch, so the loop is then first taken to the
    setpoint of `approach`.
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
        approach: Target | None = None,
    ) -> None:
        super().__init__(loops, size, hysteresis)
        self.output, self.input, self.delay = output, input, delay
        self.held = held and len(loops) > 1
        self.tests_planned = 1 + self.held * (len(loops) - 1) ** 2
        self.oscillation: Oscillation | None = None
        self._approach = approach

    def excerpts(self) -> dict[str, Excerpt]:
        whole_path = Excerpt(self.fit_from, path=(self.output, self.input))
        return {"": self.oscillation.excerpt if self.oscillation else whole_path}

    def script(self) -> Script[None]:
        path = i, j = self.output, self.input
        known = None
        if self._approach and self._is_at_a_limit(j, self.applied[j]):
            known = yield from reach_setpoint(self, self._approach)
            known = replace(known, step=self._steps[j], largest_step=self._steps[j])
            rest, self.at_operating_point = SteadyState([known.bias], [known.setpoint], [0.0]), True
        else:
            rest = yield from reach_steady_state(self, range(len(self.loops)) if self.held else [i])
        others = product(self._others(i), self._others(j)) if self.held else ()
        hold_by = yield from self._test_undelayed(rest, others)
        found = yield from self._test(rest, path, self.delay or 0.0, hold_by, known)
        if found and found.too_fast and self.delay is None:
            self.delay = self._delay_for(found.period)
            self.tests_planned += 1
            found = yield from self._test(rest, path, self.delay, hold_by, known)
        self.oscillation = found
        self._warn_if_too_fast(path, found)
        if not found:
            raise Aborted(
                f"{self.loops[i].output} did not clearly follow {self.loops[j].input}. Check "
                "the actuator and the sensor. Give a larger `size=` if noise or a dead zone hides "
                f"the response, or a `time_scale=` above {self.time_scale:g} if it is slower."
            )
        if not found.converged:
            raise Aborted(
                f"the cycles did not agree within {_MAX_CYCLES} of them. Wait for disturbances to "
                "pass, or give a larger `size=` or `hysteresis=`."
            )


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
        self.uncoupled: set[Path] = set()
        self.open_part = Excerpt(0.0)  # with every loop open

    def excerpts(self) -> dict[str, Excerpt]:
        return {
            f"-{'closed' if held else 'open'}-{i + 1}{j + 1}": test.excerpt
            for (held, i, j), test in self.oscillations.items()
        }

    def script(self) -> Script[None]:
        indices = range(len(self.loops))
        rest = yield from reach_steady_state(self, indices)
        self.open_part = Excerpt(self.fit_from)
        undelayed = yield from self._test_undelayed(rest, product(indices, indices))
        for k, tested in enumerate(self.loops):
            if not any(undelayed[k, j] for j in indices):
                raise Aborted(
                    f"no input moves {tested.output}. Check it, or give a larger `size=`."
                )
            if not any(undelayed[i, k] for i in indices):
                raise Aborted(
                    f"{tested.input} moves no output. Check it, or give a larger `size=`."
                )
        if self.delay is None:
            self.delay = self._delay_for(max(test.period for test in undelayed.values() if test))
        # A path's ROmA entry is also 0 if the other inputs cannot hold the other outputs.
        coupled = [p for p, test in undelayed.items() if test and self._pairs_without(p, undelayed)]
        self.uncoupled = set(undelayed) - set(coupled)
        self.tests_planned -= 2 * len(self.uncoupled)
        for held, path in product((False, True), coupled):
            test = yield from self._test(rest, path, self.delay, undelayed if held else None)
            self._warn_if_too_fast(path, test)
            if not held:
                self.open_part = self.open_part._replace(end=self.time)
            if test and test.converged:
                self.oscillations[held, *path] = test
            else:
                self.warn(
                    f"The test of {self._name(path)} with the other loops "
                    f"{'closed' if held else 'open'} gave no steady cycle."
                )
