"""The PC's side of on_lost_pc = "control". rig/standby.py describes the hand-over word."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

from rigloop.drivers.interface import Failures, LinkDown, Values
from rigloop.rig.scan_plan import PlcShare
from rigloop.rig.standby import GAVE_UP, HELD, STEPS, Standby
from rigloop.runtime.engine._loop import Loop
from rigloop.runtime.engine._plc_health import PlcHealth
from rigloop.runtime.engine._trips import LowTrip
from rigloop.runtime.engine.actuator import Actuator
from rigloop.runtime.engine.alarms import Alarm, AlarmBoard
from rigloop.runtime.engine.exchange import Exchange, Readings
from rigloop.runtime.engine.modes import AUTO, LAW, TRIPPED, Order

_IN_CONTROL = "the PLC has been controlling this loop by itself"
_UNREACHED = "the PLC may be controlling this loop by itself, and no command can reach it"
_GAVE_UP = "the PLC should have controlled this loop, but a reading was bad, so it went safe"


@dataclass(slots=True)
class _Handover:
    """A loop that the PLC may take over. `word` is its hand-over word, as last read or written."""

    standby: Standby
    loop: Loop
    actuator: Actuator
    alarm: Alarm
    word: float = 0
    kept_running: bool = False  # the PLC kept the output running while the PC was away


class StandbyExchange(Exchange):
    """An exchange with a PLC that takes over the loops in auto when the beat stops."""

    def __init__(
        self,
        health: PlcHealth,
        share: PlcShare,
        actuators: Mapping[str, Actuator],
        period: float,
        loops: Mapping[str, Loop],
        board: AlarmBoard,
    ) -> None:
        super().__init__(health, share, actuators, period)
        self._handovers = [
            _Handover(
                standby,
                loops[standby.name],
                actuators[standby.loop.output],
                board.add("handover", "medium", standby.name),
            )
            for standby in share.standbys
        ]
        self._result: Readings = {}

    def take(self, result: Readings | LinkDown, now: float, readings: Readings) -> None:
        self._result = {} if isinstance(result, LinkDown) else result
        super().take(result, now, readings)
        for handover in self._handovers:
            standby, actuator = handover.standby, handover.actuator
            # A relay's own word does not show the duty, so the PLC keeps that in another word.
            if standby.relay and handover.kept_running and actuator.found is not None:
                (off, on), duty = standby.relay, self._result[standby.duty].raw
                if duty is None:
                    actuator.leave_to_plc()
                else:
                    actuator.find(off + (on - off) * duty / STEPS)

    def _report_interruptions(self) -> None:
        """Where the PLC has kept the output running, go on from it as a start would."""
        fell_back = self._fell_back
        super()._report_interruptions()
        for handover in self._handovers:
            word = self._read_word(handover)
            handover.kept_running = word == HELD or (fell_back and self._keeps_running(word))
            if handover.kept_running:
                handover.actuator.leave_to_plc()

    def _keeps_running(self, word: float | None) -> bool:
        """Whether the PLC controls the loop without a beat: `word` is a setpoint, or HELD.

        The PLC overwrites the setpoint when it goes safe, so one that is still there shows that
        the output has not been made safe.
        """
        watchdog = self.health.watchdog
        return bool(word and word <= HELD and watchdog and not watchdog.stopped)

    def _read_word(self, handover: _Handover) -> float | None:
        """The hand-over word. This also sets the alarm, and latches a trip that the PLC reports."""
        reading = self._result.get(handover.standby.word)
        if reading is None:
            handover.alarm.set(_UNREACHED if self._keeps_running(handover.word) else None)
            return None
        word = reading.raw
        if word is None or (failure := self.health.failed_writes.get(handover.standby.word)):
            reason = reading.reason if word is None else failure
            handover.alarm.set(f"the PLC cannot be told whether to take over: {reason}")
        else:
            handover.alarm.set({HELD: _IN_CONTROL, GAVE_UP: _GAVE_UP}.get(int(word)))
        if word is not None:
            if word != handover.word and (trip := handover.standby.trips.get(int(word))):
                handover.loop.trip(trip.key, f"{trip.key} acted in the PLC while the PC was away")
            handover.word = word
        return word

    def values(self, now: float) -> Values:
        values = super().values(now)
        if self._linked and self.health.may_write:
            for handover in self._handovers:
                values = self._order(handover) | values
        return self._without_plc_loops(values)

    def values_between_scans(self, now: float) -> Values:
        return self._without_plc_loops(super().values_between_scans(now))

    def _order(self, handover: _Handover) -> Values:
        """What the PLC is to do if it loses the PC: hold the setpoint, or for 0, go safe."""
        loop, standby = handover.loop, handover.standby
        values: Values = dict.fromkeys(standby.points, 0)
        if loop.mode is AUTO and loop.source is LAW:
            low = loop.guards.trips.by_name.get("trip_low")
            is_armed = isinstance(low, LowTrip) and low.armed
            values[standby.word] = standby.order(loop.setpoint.working, low_trip_is_armed=is_armed)
            if standby.relay:
                off, on = standby.relay
                values[standby.duty] = STEPS * (loop.output - off) / (on - off)
        return values

    def _without_plc_loops(self, values: Values) -> Values:
        """Write nothing for a loop that the PLC controls, since a write would take it back.

        It is taken back to make it safe, or once the PLC has had a beat and its readings are good.
        """
        health = self.health
        is_ready = health.watchdog and health.watchdog.has_sent and not health.problem
        for handover in self._handovers:
            in_plc = handover.kept_running or (
                self._fell_back and self._keeps_running(handover.word)
            )
            wants_safe = handover.loop.order is Order.SAFE or handover.loop.mode is TRIPPED
            if in_plc and not (wants_safe or (is_ready and handover.actuator.applied is not None)):
                for point in (*handover.standby.points, *handover.actuator.output.points):
                    values.pop(point, None)
        return values

    def confirm(self, values: Values, failures: Failures, now: float) -> None:
        super().confirm(values, failures, now)
        for handover in self._handovers:
            if (name := handover.standby.word) in values and name not in failures:
                handover.word, handover.kept_running = values[name], False

    def safe_values(self, only: Container[str] | None = None) -> Values:
        values = super().safe_values(only)
        for handover in self._handovers:
            if only is None or handover.actuator.name in only:
                values[handover.standby.word] = 0
        return values
