"""Simulates an ideal relay around one linear path, by superposition of step responses.

y(t) = sum over k of du_k S(t - t_k), where S is the step response and du_k the relay's change at
its switching time t_k. The switching times are interpolated between samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rigloop.control.linear.term import Floats
from rigloop.identification.relay_cycles import has_converged

POINTS = 2**15  # samples in a step response
_FIRST_HORIZON, _SHORTEST_HORIZON = 40, 10  # in units of the path's memory
_MAX_LENGTHENINGS = 5
# Samples in a half period. Below the first the relay chatters. The second gives four digits.
_CHATTER, _WELL_SAMPLED = 20, 200
_MAX_SWITCHES = 400
_ENOUGH_SWITCHES = 40
MIN_SWITCHES = 16
# Below this fraction of the response, a value is numerical error of the inverse Laplace transform.
_NUMERICAL_NOISE = 1e-4
# The agreement of half periods that counts as regular, and that ends a simulation early.
_TOLERANCE, _STOP_TOLERANCE = 0.01, 2e-4
_FORCED_SWITCHES = 12
_TRACE_POINTS = 500
_TRACE_SWITCHES = 12


@dataclass(frozen=True)
class Oscillation:
    """The result of a simulated relay test. `omega` is NaN if there were too few switches.

    `regular` means that the last half periods have converged, and `growing` that the amplitude
    still increases. `time`, `output` and `relay` are the trace of the first switches.
    """

    omega: float
    amplitude: float
    regular: bool
    growing: bool
    switches: int
    time: Floats
    output: Floats
    relay: Floats

    @property
    def is_steady(self) -> bool:
        return self.regular and not self.growing


def simulate_relay(
    step_response: Callable[[float], Floats], *, memory: float, forced: float | None = None
) -> Oscillation:
    """Run a relay of amplitude 1 around a path.

    `step_response(horizon)` gives the path's response at POINTS even times from 0 to `horizon`.
    The horizon is lengthened until it holds enough switches, and then shortened for finer samples.
    The test starts from rest, or after a square wave with the half period `forced`. `memory` is the
    longest delay in the path, and the test lasts several times that.
    """

    def run(horizon: float) -> Oscillation:
        return _oscillate(step_response(horizon), horizon / POINTS, memory, forced)

    def samples() -> float:
        return math.pi / result.omega * POINTS / horizon

    horizon = 4.0 ** math.ceil(math.log(_FIRST_HORIZON * memory, 4))
    result = run(horizon)
    for _ in range(_MAX_LENGTHENINGS):
        if result.switches >= 1.5 * MIN_SWITCHES:
            break
        result = run(horizon := 4 * horizon)
    while samples() < _WELL_SAMPLED and horizon / 4 >= _SHORTEST_HORIZON * memory and not forced:
        finer = run(horizon / 4)
        if not (finer.regular or samples() < _CHATTER):
            break
        result, horizon = finer, horizon / 4
    if samples() < _CHATTER:
        return replace(result, omega=math.nan, regular=False, growing=False)
    return result


def _oscillate(response: Floats, step: float, memory: float, forced: float | None) -> Oscillation:
    count = len(response)
    output = np.zeros(count)
    rise = np.diff(response, prepend=0.0)
    switches: list[float] = []  # in samples

    def switch(at: float) -> None:
        size = (-2.0 if len(switches) % 2 else 2.0) if switches else 1.0
        whole = int(at)
        rest = count - whole
        output[whole:] += size * (response[:rest] - (at - whole) * rise[:rest])
        switches.append(at)

    switch(0.0)
    if forced is None:
        early = np.abs(response[: max(int(2 * memory / step), count // 50)]).max()
        moved = np.flatnonzero(response > _NUMERICAL_NOISE * early)
        if moved.size:
            switch(float(moved[0]))
    else:
        for number in range(1, min(_FORCED_SWITCHES, int(0.3 * count * step / forced)) + 1):
            switch(number * forced / step)
    free = len(switches)
    while 1 < len(switches) < _MAX_SWITCHES:
        long_enough = len(switches) - free >= _ENOUGH_SWITCHES and switches[-1] * step > 4 * memory
        if long_enough and has_converged(np.diff(switches[-9:]), _STOP_TOLERANCE, 0.0):
            break
        sign = 1.0 if len(switches) % 2 else -1.0
        crossing = _next_crossing(output, int(switches[-1]) + 2, sign)
        if crossing is None:
            break
        switch(crossing)
    return _analyse(np.array(switches), free, output, step)


def _next_crossing(output: Floats, start: int, sign: float) -> float | None:
    """Where `sign * output` is next above 0, in samples."""
    above = output[start:] > 0 if sign > 0 else output[start:] < 0
    if not above.any():
        return None
    index = start + int(above.argmax())
    earlier, later = sign * output[index - 1], sign * output[index]
    return float(index - later / (later - earlier)) if earlier <= 0 else float(index)


def _analyse(switches: Floats, free: int, output: Floats, step: float) -> Oscillation:
    """Measure the last third of the cycles. The first `free` switches were forced."""
    shown = switches[_TRACE_SWITCHES] if len(switches) > _TRACE_SWITCHES else len(output) - 1
    samples = np.unique(np.linspace(0, shown, _TRACE_POINTS).astype(int))
    relay = np.where(np.searchsorted(switches, samples, side="right") % 2, 1.0, -1.0)
    trace = samples * step, output[samples], relay
    natural = switches[free:]
    if len(natural) < MIN_SWITCHES:
        return Oscillation(math.nan, math.nan, False, False, len(natural), *trace)
    last = natural[-2 * (len(natural) // 6) - 1 :]
    half_periods = np.diff(last)
    first, middle, end = (int(at) for at in (last[0], last[len(last) // 2], last[-1]))
    growing = np.abs(output[middle:end]).max() > 1.2 * np.abs(output[first:middle]).max()
    regular = has_converged(half_periods, _TOLERANCE, resolution=0.5)
    omega = math.pi / (float(half_periods.mean()) * step)
    amplitude = float(np.ptp(output[middle : end + 1])) / 2
    return Oscillation(omega, amplitude, regular, bool(growing), len(natural), *trace)
