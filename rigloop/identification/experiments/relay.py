"""The live relay, which every relay test runs one half cycle at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from rigloop.control.limits import Limits
from rigloop.identification.experiments._approach import AMPLE_SDS, CLEAR_SDS, LEAST_SWING_SDS
from rigloop.identification.experiments.experiment import Aborted, Experiment, Script

_PATIENCE = 2.0  # a switch is overdue after this many times the usual wait
_GROWTH = 1.5  # the factor on the step at each push
_HYSTERESIS = 0.2  # as a fraction of the swing
_SMALLER = 0.4  # the size of the relay in a repeated test, as a fraction of the first


@dataclass(frozen=True, kw_only=True)
class Relay:
    """Switches an input to `step` above or below `bias`, as an output crosses `setpoint`.

    `sign` is that of the plant's gain. Each switch is made `delay` seconds late. When a switch is
    overdue, the relay is pushed: its bias moves by half a step and its step grows, up to
    `largest_step`. The test ends if that takes more than `max_pushes`. `swing` is the amplitude
    that `cycle` aims for, and `peak` the one that it last reached.
    """

    output: int = 0
    input: int = 0
    setpoint: float
    bias: float
    sign: float
    step: float
    largest_step: float
    response_time: float
    hysteresis: float = 0.0
    delay: float = 0.0
    max_pushes: int = 10
    swing: float = 0.0
    peak: float = 0.0

    def level(self, heading: float) -> float:
        """The input that drives the output up for a `heading` of 1, and down for -1."""
        return self.bias + self.sign * heading * self.step

    def step_within(self, limits: Limits, wanted: float) -> float:
        """The step is reduced near a limit, so that the cycle stays about symmetric."""
        room = min(self.bias - limits.low, limits.high - self.bias)
        return min(wanted, self.largest_step, max(0.75 * room, self.largest_step / 4))


@dataclass(frozen=True)
class HalfCycle:
    """From one switch to the next. `heading` is 1 if the output was driven up, and -1 if down.

    `peak` is how far the output went the other way from the setpoint before it turned. `relay` is
    the relay at the end, after any pushes.
    """

    relay: Relay
    heading: float
    duration: float
    input_integral: float
    peak: float
    pushed: bool


def mean_input(halves: Sequence[HalfCycle]) -> float:
    """Over whole cycles the output returns to where it was, so this input would hold it."""
    return sum(half.input_integral for half in halves) / sum(half.duration for half in halves)


def half_cycle(
    test: Experiment, relay: Relay, earlier: Sequence[HalfCycle], measure: Callable[[], float]
) -> Script[HalfCycle]:
    """Make the switch that follows the `earlier` half cycles, and wait until the next is due."""
    j, limits = relay.input, test.loops[relay.input].limits
    heading = -earlier[-1].heading if earlier else 1.0 if measure() < relay.setpoint else -1.0
    usual = max([relay.response_time, *(half.duration for half in earlier[-2:] if not half.pushed)])
    start = pushed = test.time
    integral, peak, pushes, due = 0.0, relay.hysteresis, 0, None
    while due is None or test.time < due:
        test.wanted[j] = limits.clip(relay.level(heading))
        yield
        short = heading * (relay.setpoint - measure())
        integral, peak = integral + test.applied[j] * test.dt, max(peak, short)
        waited = test.time - pushed
        if due is None and short <= -relay.hysteresis:
            due = test.time + relay.delay - test.dt / 2
        elif due is None and waited > _PATIENCE * usual:
            speed = heading * test.trends[relay.output].line(waited / 3)[1]
            if speed * waited / 2 > short + relay.hysteresis:  # it will soon cross by itself
                continue
            if pushes == relay.max_pushes:
                raise Aborted(
                    f"the loop does not oscillate: {test.loops[relay.output].output} stays on one "
                    f"side of {relay.setpoint:.4g}, with {test.loops[j].input} at "
                    f"{test.wanted[j]:.4g}. Check the sensor and the actuator. Test again when the "
                    "load is steady, or with a larger `size=`."
                )
            relay = replace(relay, bias=limits.clip(relay.level(heading / 2)))
            relay = replace(relay, step=relay.step_within(limits, _GROWTH * relay.step))
            pushes, pushed = pushes + 1, test.time
    return HalfCycle(relay, heading, test.time - start, integral, peak, pushed=pushes > 0)


def cycle(test: Experiment, relay: Relay, enough: Callable[[int], bool]) -> Script[Relay]:
    """Adapt the bias and the step at every switch, until `enough(switches)`."""
    limits, noise = test.loops[0].limits, test.noise[0]
    hysteresis = max(CLEAR_SDS * noise, _HYSTERESIS * relay.swing)
    relay = replace(relay, hysteresis=hysteresis, step=relay.step_within(limits, relay.step))
    halves: list[HalfCycle] = []
    while not halves or not enough(len(halves)):
        halves.append((yield from half_cycle(test, relay, halves, lambda: test.smooth[0])))
        relay, peak = halves[-1].relay, halves[-1].peak
        if len(halves) > 2:
            relay = replace(relay, bias=mean_input(halves[-2:]))
        if len(halves) > 1:  # the peak is the overshoot that the half cycle before this one caused
            ideal = halves[-2].relay.step * relay.swing / peak
            step = min(max(ideal, relay.step / 2), 2 * relay.step)
            relay = replace(relay, step=relay.step_within(limits, step))
    response_time = min(relay.response_time, sum(half.duration for half in halves[-2:]))
    return replace(relay, peak=peak, response_time=response_time)


def smaller(relay: Relay, noise: float) -> Relay:
    """As far as the noise allows. A curved plant is nearly linear for small moves."""
    share = min(max(_SMALLER, AMPLE_SDS * noise / relay.peak), 1.0)
    swing = max(share * relay.peak, LEAST_SWING_SDS * noise)
    return replace(relay, step=share * relay.step, largest_step=share * relay.step, swing=swing)
