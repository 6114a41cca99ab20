"""A rig's whole logic, with no I/O: its PLCs' health, loops, scans, alarms and commands."""

from collections.abc import Mapping, Sequence
from typing import Any

from rigloop.rig.scan_plan import PlcShare, ScanPlan, needed_plcs, plan_scans
from rigloop.rig.schema import Rig
from rigloop.runtime.engine._cascade import Cascade
from rigloop.runtime.engine._laws import Law, make_law
from rigloop.runtime.engine._loop import Loop
from rigloop.runtime.engine._plc_health import PlcHealth
from rigloop.runtime.engine.actuator import Actuator
from rigloop.runtime.engine.alarms import AlarmBoard
from rigloop.runtime.engine.chain import ToActuator
from rigloop.runtime.engine.clock import Clock
from rigloop.runtime.engine.commands import Commands
from rigloop.runtime.engine.exchange import Exchange, SharedPlcExchange
from rigloop.runtime.engine.journal import Journal
from rigloop.runtime.engine.outputs.kinds import make_output
from rigloop.runtime.engine.scan import Scan, timing_status
from rigloop.runtime.engine.signals import WatchedSignal, Watcher
from rigloop.runtime.engine.standby import StandbyExchange
from rigloop.runtime.engine.takeover import SAME_OUTPUT
from rigloop.runtime.engine.user_law import UserLaw
from rigloop.runtime.engine.watchdog import Watchdog


class Engine:
    """`places` names each PLC's address in messages. `tag` and `predecessor`: see Watchdog."""

    def __init__(
        self,
        rig: Rig,
        clock: Clock,
        *,
        places: Mapping[str, str] | None = None,
        tag: int = 1,
        predecessor: int | None = None,
    ) -> None:
        self.rig = rig
        self.clock = clock
        self.tag = tag
        self.journal = Journal(clock)
        self.alarms = AlarmBoard(self.journal, clock)
        self.schedule_start = 0.0
        self.needed_plcs = needed_plcs(rig)
        self.plcs = {
            name: PlcHealth(
                name,
                places[name] if places else name,
                plc.timeout,
                Watchdog(plc.watchdog.timeout, clock, tag, predecessor)
                if plc.watchdog and name in self.needed_plcs
                else None,
                self.alarms,
            )
            for name, plc in rig.plcs.items()
        }
        self.actuators = {
            loop.output: Actuator(
                loop.output,
                loop.safe_output,
                max(signal.resolution, SAME_OUTPUT * (signal.bounds[1] - signal.bounds[0])),
                signal.readback is not None,
                make_output(
                    loop.output, signal, loop.safe_output, self.alarms.add("output", "high", name)
                ),
            )
            for name, loop in rig.loops.items()
            if (signal := rig.signals.get(loop.output))
        }
        self.loops = {name: Loop(rig, name, self.alarms) for name in rig.loops}
        for name, loop in self.loops.items():
            if actuator := self.actuators.get(loop.settings.output):
                alarm = self.alarms.add("readback", "medium", name)
                loop.destination = ToActuator(actuator, loop.limits, loop.settings.period, alarm)
        for inner, outer in rig.primaries().items():
            Cascade(self.loops[outer], self.loops[inner], self.alarms)
        self.laws: dict[str, Law] = {}
        self.user_laws = [self._user_law(names, law) for names, law in rig.user_laws().items()]
        self.laws.update({loop.name: law for law in self.user_laws for loop in law.loops})
        for group in (group for group in rig.groups.values() if not group.law):
            law = make_law([self.loops[name] for name in group.loops], group)
            self.laws.update(dict.fromkeys(group.loops, law))
        for name, loop in self.loops.items():
            self.laws[name] = self.laws.get(name) or make_law([loop], None)
        self.signals: dict[str, WatchedSignal] = {}
        self.scans = [self._scan(plan) for plan in plan_scans(rig)]
        self.commands = Commands(rig, self.loops, self.alarms)

    def _user_law(self, names: Sequence[str], law: tuple[str, dict[str, Any]]) -> UserLaw:
        loops = [self.loops[name] for name in names]
        return UserLaw(
            loops,
            law,
            self.rig.path.parent,
            self.alarms,
            group=loops[0].settings.controller is None,
            signals=self._latest_values,
        )

    def _latest_values(self) -> dict[str, float | None]:
        values: dict[str, float | None] = dict.fromkeys(self.rig.signals)
        for scan in sorted(self.scans, key=lambda scan: -scan.period):
            values |= {name: reading.value for name, reading in scan.readings.items()}
        return values | {name: actuator.applied for name, actuator in self.actuators.items()}

    def _exchange(self, plan: ScanPlan, plc: str, share: PlcShare) -> Exchange:
        if plan.shares_plc:
            return SharedPlcExchange(self.plcs[plc], share)
        parts = self.plcs[plc], share, self.actuators, plan.period
        return (
            StandbyExchange(*parts, self.loops, self.alarms) if share.standbys else Exchange(*parts)
        )

    def _scan(self, plan: ScanPlan) -> Scan:
        exchanges = [self._exchange(plan, name, share) for name, share in plan.plcs.items()]
        laws = list(dict.fromkeys(self.laws[name] for name in plan.loops))
        scan = Scan(plan.period, exchanges, laws)
        for name in plan.watched:
            self.signals[name] = WatchedSignal(self.rig, name, self.alarms, plan.period, bool(laws))
        if plan.watched:
            scan.watcher = Watcher([self.signals[name] for name in plan.watched], self.journal)
        return scan

    def describe(self, name: str) -> dict[str, Any]:
        """A loop's units, ranges and tuning, as plain data."""
        rig, loop = self.rig, self.loops[name]
        settings = loop.settings
        limits = {
            key: section and section.limit
            for key in ("trip_high", "trip_low", "alarm_high", "alarm_low")
            for section in [getattr(settings, key)]
        }
        return {
            "description": settings.description,
            "period": settings.period,
            "measure": settings.measure,
            "unit": rig.signals[settings.measure].unit,
            "range": list(rig.signals[settings.measure].bounds),
            "setpoint_limits": list(rig.setpoint_limits(name)),
            "actuator": settings.output,
            "output_unit": rig.output_unit(name),
            "output_limits": [loop.limits.low, loop.limits.high],
            "safe_output": settings.safe_output,
            "primary": loop.primary and loop.primary.name,
            **limits,
            "tuning": loop.tuning and loop.tuning.model_dump(),
        }

    def loop_status(self, name: str) -> dict[str, Any]:
        """A loop's latest scan, with what has been commanded since. `time` is Unix ms."""
        loop = self.loops[name]
        sample = loop.last_sample
        return {
            "time": sample and round(1000 * sample.time),
            "seq": sample and sample.seq,
            "setpoint": loop.setpoint.target,
            "target": loop.setpoint.target,
            "measurement": loop.measurement,
            "output": loop.output,
            "mode": loop.mode.value,
            "wanted_mode": loop.wanted_mode.value,
            "source": loop.source.value,
            "quality": sample.quality.value if sample else "stale",
            "reference": sample and sample.reference,
            "trips": list(loop.guards.trips.latched()),
            **(loop.estimates or {}),
        }

    def status(self) -> dict[str, Any]:
        return {
            "time": round(1000 * self.clock.unix()),
            "loops": {name: self.loop_status(name) for name in self.loops},
            "signals": {name: signal.status() for name, signal in self.signals.items()},
            "plcs": {name: health.status() for name, health in self.plcs.items()},
            "alarms": self.alarms.status(),
            "timing": timing_status(self.scans),
        }
