"""on_lost_pc = "control": what the runtime, the simulator and the PLC's program agree on.

Each loop has one *hand-over word*. In every scan the PC writes 0 into it, for "go safe without me",
or else the setpoint to hold. A PLC that takes over puts its state there: HELD, GAVE_UP or a trip's
code. Anything that the PC then writes takes the loop back.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from rigloop.drivers.settings import DUTY, HANDOVER, Points, SignalSettings
from rigloop.files.toml import KeyProblem
from rigloop.rig.loops import InterlockSettings, LoopSettings
from rigloop.rig.schema import Rig

STEPS = 32_000  # a word divides the setpoint's limits, or a relay's range, into this many steps
HELD, GAVE_UP, FIRST_TRIP = 32_100, 32_101, 32_110
# A low trip arms this far above its limit, as a share of the span, so that noise cannot trip a
# filling tank.
ARMING_MARGIN = 0.02
SHORTEST_PERIOD = 0.05  # s; a PLC's cycle may take 20 ms

Comparison = Literal[">=", "<=", "=", "<>"]


class StandbyTrip(NamedTuple):
    """It latches once `signal comparison limit` has held for `delay`. `key` names its alarm."""

    key: str
    signal: str
    comparison: Comparison
    limit: float
    delay: float
    output: float


@dataclass(frozen=True)
class Standby:
    """One loop that its PLC may take over.

    `points` has the hand-over word, and for a relay the duty. `trips` are by their codes; of
    several that are latched, the lowest wins. A low trip arms at `arms_at`.
    """

    name: str
    loop: LoopSettings
    points: Points
    setpoints: tuple[float, float]
    trips: dict[int, StandbyTrip]
    arms_at: float | None
    relay: tuple[float, float] | None  # a relay's outputs when off and on

    @property
    def word(self) -> str:
        return self.loop.output + HANDOVER

    @property
    def duty(self) -> str:
        return self.loop.output + DUTY

    @property
    def setpoint_step(self) -> float:
        return (self.setpoints[1] - self.setpoints[0]) / STEPS

    def order(self, setpoint: float, *, low_trip_is_armed: bool) -> int:
        """The setpoint in steps, from 1. It is negative once the low trip has armed."""
        steps = min(max(round((setpoint - self.setpoints[0]) / self.setpoint_step), 0), STEPS)
        return -(1 + steps) if low_trip_is_armed else 1 + steps

    def patience(self, timeout: float) -> float:
        """If the beat is back for this many seconds and no PC takes the loop, the PLC lets go."""
        return 2 * self.loop.period + timeout

    def setpoint_in(self, order: float) -> float:
        return self.setpoints[0] + (abs(order) - 1) * self.setpoint_step


class RelayTicks(NamedTuple):
    """The PLC pulses a relay in whole periods of its loop."""

    ticks: int  # in a cycle
    least_pulse: int
    least_gap: int


def relay_ticks(relay: SignalSettings, period: float) -> RelayTicks:
    times = relay.cycle or 0.0, relay.min_on, relay.min_off
    return RelayTicks(*(max(math.ceil(time / period - 1e-9), 1) for time in times))


def standbys(rig: Rig, plc: str) -> list[Standby]:
    """The loops that this PLC may take over. Raises KeyProblem if it has no words for them."""
    settings = rig.plcs[plc]
    if settings.on_lost_pc != "control":
        return []
    spare, found = settings.spare_words([*settings.points().values(), *rig.points_of(plc)]), []
    for name, loop in rig.loops.items():
        if loop.output not in rig.signals or rig.plc_of(loop.output) != plc:
            continue
        output = rig.signals[loop.output]
        relay = output.range if output.cycle else None
        parts = (HANDOVER, DUTY) if relay else (HANDOVER,)
        points = {loop.output + part: next(spare) for part in parts}
        low, high = rig.signals[loop.measure].bounds
        arms_at = loop.trip_low.limit + ARMING_MARGIN * (high - low) if loop.trip_low else None
        trips = sorted(_trips(loop), key=lambda trip: abs(trip.output - loop.safe_output))
        coded = dict(enumerate(trips, FIRST_TRIP))
        found.append(Standby(name, loop, points, rig.setpoint_limits(name), coded, arms_at, relay))
    return found


def _trips(loop: LoopSettings) -> Iterator[StandbyTrip]:
    def action(output: float | None) -> float:
        return loop.safe_output if output is None else output

    for key, lock in loop.interlocks_by_key.items():
        yield StandbyTrip(key, lock.signal, *_condition(lock), lock.delay, action(lock.output))
    if high := loop.trip_high:
        output = action(high.output)
        yield StandbyTrip("trip_high", loop.measure, ">=", high.limit, high.delay, output)
    if low := loop.trip_low:
        yield StandbyTrip("trip_low", loop.measure, "<=", low.limit, low.delay, action(low.output))


def _condition(interlock: InterlockSettings) -> tuple[Comparison, float]:
    if interlock.above is not None:
        return ">=", interlock.above
    if interlock.below is not None:
        return "<=", interlock.below
    return "=" if interlock.when == "off" else "<>", 0.0


def check_standbys(rig: Rig) -> Iterator[KeyProblem]:
    """A PLC that is asked to control can do so for each loop whose output it has."""
    for plc in rig.plcs:
        try:
            for standby in standbys(rig, plc):
                if obstacle := _obstacle(rig, plc, standby.name):
                    message = f'the PLC cannot control loop {standby.name}: {obstacle}. Use "safe".'
                    yield KeyProblem(["plcs", plc, "on_lost_pc"], message)
        except KeyProblem as problem:
            yield KeyProblem(["plcs", plc, *problem.keys], str(problem))


def _obstacle(rig: Rig, plc: str, name: str) -> str | None:
    loop = rig.loops[name]
    if any(name in group.loops for group in rig.groups.values()):
        return "it is in a group"
    if name in rig.primaries():
        return "it is in a cascade"
    if loop.controller and not loop.controller.PLC_TEMPLATE:
        return f'it has no law for kind = "{loop.controller.kind}"'
    if far := next((signal for signal in loop.inputs if rig.plc_of(signal) != plc), None):
        return f"{far} is on another PLC"
    output = rig.signals[loop.output]
    if output.write_only or (output.run and output.run.write_only):
        return f"{loop.output} is write_only, so the PC could not take it back"
    if loop.period < SHORTEST_PERIOD:
        return f"its period is below {SHORTEST_PERIOD:g} s"
    return None
