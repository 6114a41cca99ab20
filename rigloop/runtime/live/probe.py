"""First contact: the reads that a run would send, and what is wrong with them. It never writes."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from rigloop.drivers.interface import Advice, LinkDown, Survey
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.rehearsal import SimulatorAddress
from rigloop.drivers.settings import Points
from rigloop.drivers.table import by_driver
from rigloop.rig.scan_plan import all_points, plan_scans
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.alarms import AlarmBoard
from rigloop.runtime.engine.clock import VirtualClock
from rigloop.runtime.engine.journal import Journal
from rigloop.runtime.engine.outputs.kinds import make_output
from rigloop.runtime.engine.takeover import nearest_safe, starting_output
from rigloop.runtime.live import connections
from rigloop.runtime.live._suspect_values import suspect_input, suspect_output

# Enough rounds to judge a float's byte order, and to meet a reply that is slow now and then.
_FEWEST_ROUNDS, _MOST_ROUNDS, _SECONDS = 5, 20, 2.0
_INTERVAL = 0.025


@dataclass
class Probed:
    signal: str
    plc: str
    address: str
    unit: str = ""
    raw: float | None = None
    milliamps: float | None = None
    value: float | None = None
    quality: Quality = Quality.STALE
    reason: str = ""
    volts: float | None = None


@dataclass
class Findings:
    """`start_outputs` has, for each loop whose output was read, what a start would take over."""

    signals: list[Probed] = field(default_factory=list)
    start_outputs: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Probe:
    def __init__(self, rig: Rig, devices: connections.Connections) -> None:
        self._rig, self.devices = rig, devices
        self._points = {(plc, name): (p, written) for plc, name, p, written in all_points(rig)}
        self._shares: dict[str, list[Points]] = {plc: [] for plc in rig.plcs}
        for scan in plan_scans(rig):
            for plc, share in scan.plcs.items():
                self._shares[plc].append(share.points)
        for plc, shares in self._shares.items():  # a run leaves some PLCs' watchdogs alone
            points = rig.plcs[plc].points()
            if points and not any(points.keys() <= share.keys() for share in shares):
                shares.append(points)
        self._batches = {
            plc: [devices[plc].batch(points) for points in shares]
            for plc, shares in self._shares.items()
        }
        self._readings: dict[str, dict[str, Reading]] = {plc: {} for plc in rig.plcs}
        self._samples: dict[tuple[str, str], list[float]] = defaultdict(list)
        self._failures: dict[str, str] = {}

    async def sample(self) -> None:
        """Several rounds. The first two follow at once, as a run's write follows its read."""
        end = time.perf_counter() + _SECONDS
        for number in range(_MOST_ROUNDS):
            for plc in self._batches:
                if plc not in self._failures:
                    for name, reading in (await self._read(plc)).items():
                        if reading.raw is not None:
                            self._samples[plc, name].append(reading.raw)
            is_enough = number >= _FEWEST_ROUNDS - 1 and time.perf_counter() > end
            if is_enough or len(self._failures) == len(self._batches):
                return
            await asyncio.sleep(_INTERVAL if number else 0)

    async def refresh(self) -> list[Probed]:
        """Read everything once more. A lost link is tried again, and no old value is kept."""
        self._failures.clear()
        for plc in self._batches:
            self._readings[plc].clear()
            await self._read(plc)
        return self._rows()

    async def _read(self, plc: str) -> dict[str, Reading]:
        readings: dict[str, Reading] = {}
        try:
            for batch in self._batches[plc]:
                readings |= await batch.read()
        except LinkDown as failure:
            self._failures[plc] = str(failure)
        self._readings[plc] |= readings
        return readings

    def _rows(self) -> list[Probed]:
        order = list(self._rig.plcs)
        keys = sorted(self._points, key=lambda key: order.index(key[0]))
        # A status word gets no row, since it decides its signal's quality.
        return [self._row(plc, name) for plc, name in keys if not name.endswith(".status")]

    def _row(self, plc: str, name: str) -> Probed:
        point, readings = self._points[plc, name][0], self._readings[plc]
        unit = "" if point.cycle else point.unit
        row = Probed(name.replace(".", " "), plc, str(point.location), unit)
        if point.write_only and plc not in self._failures:
            row.quality, row.reason = Quality.UNCERTAIN, "write-only, so it is not read"
        elif not (reading := readings.get(name)):
            row.reason = "no link"
        else:
            if (status := readings.get(f"{name}.status")) and reading.raw is not None:
                reading = reading.with_status(status)
            row.value, row.raw = reading.value, reading.raw
            row.quality, row.reason = reading.quality, reading.reason
            if row.raw is not None and point.raw:
                level = (scaling := point.scaling()).electrical(row.raw)
                is_voltage = scaling.standard.unit == "V"
                row.milliamps, row.volts = (None, level) if is_voltage else (level, None)
            if row.value is None and self._is_blank(plc, name):
                row.quality, row.reason = Quality.UNCERTAIN, "nothing is commanded yet"
        return row

    def _is_blank(self, plc: str, name: str) -> bool:
        """A PLC fresh from power-up holds 0 counts in its outputs."""
        _, is_output = self._points.get((plc, name.removesuffix(".readback")), (None, False))
        return is_output and self._readings[plc][name].raw == 0

    def survey(self, plc: str) -> Survey:
        readings = self._readings[plc]
        own = {name: entry for (at, name), entry in self._points.items() if at == plc}
        failed = [
            name
            for name, (point, _) in own.items()
            if not point.write_only
            and (name not in readings or readings[name].value is None)
            and not (name in readings and self._is_blank(plc, name))
        ]
        written = {name for name, (_, is_written) in own.items() if is_written}
        return Survey(plc, self._shares[plc], readings, failed, written, self._failures.get(plc))

    def findings(self, advice: dict[str, Advice]) -> Findings:
        found = Findings(self._rows(), self._start_outputs())
        for plc in self._rig.plcs:
            about_plc, about_points = advice.get(plc, (None, {}))
            place = self.devices[plc].place
            if failure := self._failures.get(plc):
                cure = about_plc or "Check the cable, the url and the unit."
                found.problems.append(f"no link to {place}: {failure}. {cure}")
            for at, name in self._points:
                if at == plc:
                    self._judge(plc, name, about_points.get(name), bool(about_plc), found)
            if about_plc and not failure:
                found.problems.append(f"{place}: {about_plc}")
        return found

    def _judge(
        self, plc: str, name: str, cure: str | None, plc_has_cure: bool, found: Findings
    ) -> None:
        row, hints = self._row(plc, name), self._suspicions(plc, name)
        is_shown = not name.endswith(".status") and name in self._readings[plc]
        if cure or (is_shown and row.quality in (Quality.BAD, Quality.STALE)):
            hints = [hint for hint in hints if "word_order" not in row.reason]
            usual = "" if plc_has_cure and row.raw is None else "Check its wiring and its address."
            text = f"{row.signal}: {row.reason}. {cure or usual}".rstrip()
            found.problems.append("\n".join([text, *(f"{row.signal}: {h}" for h in hints)]))
        else:
            found.warnings += [f"{row.signal}: {hint}" for hint in hints]

    def _suspicions(self, plc: str, name: str) -> list[str]:
        (point, is_written), samples = self._points[plc, name], self._samples.get((plc, name))
        if not samples or name not in self._rig.signals or point.data_type == "bit":
            return []
        if warning := self._rig.plcs[plc].judge_samples(point, samples):
            return [warning]
        if not is_written:
            return list(suspect_input(point, samples, self._readings[plc][name]))
        # An idle pump and an empty tank may hold the same counts, so a safe output is not compared.
        held = self._readings[plc][name].value
        inputs = {
            other: self._samples.get((plc, other), ())
            for loop in self._rig.loops.values()
            if loop.output == name and held != loop.safe_output
            for other in loop.inputs
        }
        return list(suspect_output(samples, inputs))

    def _start_outputs(self) -> dict[str, float]:
        rig, clock, outputs = self._rig, VirtualClock(), {}
        alarm = AlarmBoard(Journal(clock), clock).add("unused", "low")
        for name, loop in rig.loops.items():
            if not (signal := rig.signals.get(loop.output)):
                continue
            plc, safe = rig.plc_of(loop.output), loop.safe_output
            readings = self._readings[plc]
            read = [n for n, point in signal.points(loop.output).items() if not point.write_only]
            if plc not in self._failures and all(readings[n].raw is not None for n in read):
                output = make_output(loop.output, signal, safe, alarm)
                accounts = output.observe(readings, None, 0.0, interrupted=True)
                found = nearest_safe(safe, *(account.value for account in accounts if account))
                outputs[name] = starting_output(found, safe, rig.output_limits(name))
        return outputs


@asynccontextmanager
async def probing(rig: Rig, simulator: SimulatorAddress | None) -> AsyncIterator[Probe]:
    devices = connections.connect(rig, simulator)
    try:
        yield Probe(rig, devices)
    finally:
        await connections.close(devices)


async def probe_rig(
    rig: Rig, simulator: SimulatorAddress | None, tell: Callable[[str], object] = lambda _: None
) -> Findings:
    """Read everything as a run would, and try the likely causes of whatever fails."""
    async with probing(rig, simulator) as probe:
        await probe.sample()
    advice = {}
    # A driver tries the rig file's own URL, which a rehearsal must never reach.
    for driver, plcs in () if simulator else by_driver(rig.plcs).items():
        for plc in plcs if driver.diagnose else ():
            if (survey := probe.survey(plc)).link_failure:
                tell(f"PLC {plc} does not answer. Trying the likely causes, by reads only...")
            assert driver.diagnose
            advice[plc] = await driver.diagnose(plcs, survey)
    return probe.findings(advice)
