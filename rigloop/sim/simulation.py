"""Runs a rig in virtual time, and measures each setpoint step."""

import csv
import io
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise

from rigloop._errors import InputError
from rigloop.control.step_metrics import StepMetrics, measure_step
from rigloop.files.text import spreadsheet_safe
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.journal import Event, Sample
from rigloop.runtime.engine.modes import Mode
from rigloop.sim._virtual import VirtualRig

MAX_SAMPLES = 5_000_000
_LEAST_STEP = 1e-3  # a setpoint change below this share of the measurement's span is no step
# A response passes through the band on its way to a peak. So it counts as settled only if it
# entered the band for the last time within this share of the time that it was watched.
_SURELY_SETTLED = 0.6


@dataclass
class Trace:
    """One loop, scan by scan, in seconds and its signals' units.

    `true_value` is the plant's own, before noise and faults. `measurement` is None when bad, and
    `reference` is the response that was asked for.
    """

    time: list[float] = field(default_factory=list)
    setpoint: list[float] = field(default_factory=list)
    measurement: list[float | None] = field(default_factory=list)
    true_value: list[float] = field(default_factory=list)
    reference: list[float | None] = field(default_factory=list)
    output: list[float] = field(default_factory=list)
    mode: list[str] = field(default_factory=list)
    steps: list[StepMetrics] = field(default_factory=list)


@dataclass(frozen=True)
class Simulation:
    """`events` are (time, kind, subject, text, source). `overflows` names the tanks that did."""

    loops: dict[str, Trace]
    events: list[Event]
    overflows: list[str]


def simulate(rig: Rig, duration: float, *, seed: int | None = None) -> Simulation:
    """Run the rig's own scan logic against its simulated plant for `duration` seconds."""
    if not rig.loops:
        raise InputError(f"{rig.path}: there is nothing to simulate. Add a [loops.NAME] table.")
    longest = MAX_SAMPLES / sum(1 / loop.period for loop in rig.loops.values())
    if not 0 < duration <= longest:
        raise InputError(
            f"duration: give more than 0 and at most {math.floor(longest)} s, which for this rig "
            f"is the limit of {MAX_SAMPLES:,} samples."
        )
    virtual = VirtualRig(rig, seed)
    traces = {name: Trace() for name in rig.loops}
    targets: dict[str, list[float]] = {name: [] for name in rig.loops}
    events: list[Event] = []
    loops, values = virtual.engine.loops, virtual.process.values

    def record(samples: Sequence[Sample]) -> None:
        for sample in samples:
            trace, loop = traces[sample.loop], loops[sample.loop]
            trace.time.append(sample.time)
            trace.setpoint.append(sample.setpoint)
            trace.measurement.append(sample.measurement)
            trace.true_value.append(values[loop.settings.measure])
            trace.reference.append(sample.reference)
            trace.output.append(sample.output)
            trace.mode.append(sample.mode)
            targets[sample.loop].append(loop.setpoint.target)

    virtual.engine.journal.sample_listeners.append(record)
    virtual.engine.journal.event_listeners.append(events.append)
    virtual.process.on_change = lambda text: events.append(
        Event(virtual.process.time, "system", "simulator", text)
    )
    virtual.run_until(duration)
    own_setpoint = [name for name in traces if not loops[name].primary]
    moved = sorted({traces[n].time[at] for n in own_setpoint for at in _changes(targets[n])})
    upsets = sorted(event.at for event in rig.sim.events)
    for name in own_setpoint:
        low, high = rig.signals[rig.loops[name].measure].bounds
        traces[name].steps += _steps(traces[name], targets[name], high - low, upsets, moved)
    return Simulation(traces, events, virtual.process.overflows())


def _changes(values: Sequence[float]) -> list[int]:
    return [at for at in range(1, len(values)) if values[at] != values[at - 1]]


def _steps(
    trace: Trace, targets: list[float], span: float, upsets: list[float], moved: list[float]
) -> Iterator[StepMetrics]:
    """A step ends at an upset of the plant. Once settled, it ends when any setpoint has `moved`."""
    for first, end in pairwise([0, *_changes(targets), len(targets)]):
        start = targets[first - 1] if first else trace.true_value[0]
        target, begun = targets[first], trace.time[first]
        if not (trace.mode[first] == Mode.AUTO and abs(target - start) >= _LEAST_STEP * span):
            continue
        if later_upsets := upsets[bisect_right(upsets, begun) :]:
            end = min(end, bisect_right(trace.time, later_upsets[0]))
        cuts = (bisect_right(trace.time, time) for time in moved[bisect_right(moved, begun) :])
        for cut in chain(cuts, [end]):
            cut = min(cut, end)
            step = measure_step(trace.time[first:cut], trace.true_value[first:cut], start, target)
            surely = _SURELY_SETTLED * (trace.time[cut - 1] - begun)
            if cut == end or (step.settling_time is not None and step.settling_time < surely):
                break
        yield step


def simulation_csv(simulation: Simulation) -> str:
    """One row for each scan of each loop."""
    columns = ("setpoint", "measurement", "output", "mode", "reference", "true_value")
    rows = [
        (round(time, 9), spreadsheet_safe(name), *cells)
        for name, trace in simulation.loops.items()
        for time, *cells in zip(trace.time, *(getattr(trace, c) for c in columns), strict=True)
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("time", "loop", *columns))
    for row in sorted(rows, key=lambda row: row[0]):
        writer.writerow(f"{cell:.9g}" if isinstance(cell, float) else cell for cell in row)
    return text.getvalue()
