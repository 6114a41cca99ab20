"""Which loops are scanned together, and which points each scan reads and writes."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field

from rigloop.drivers.interface import Traffic
from rigloop.drivers.settings import BEAT, Points, SignalSettings
from rigloop.rig.schema import Rig
from rigloop.rig.standby import Standby, standbys

BEATS_PER_TIMEOUT = 3
KEEP_ALIVE = "plc.keep_alive"  # a point that is read only to make traffic
_WATCH_PERIOD = 1.0


@dataclass
class PlcShare:
    """One PLC's part in a scan. `points` is everything that is read, outputs included."""

    inputs: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    points: Points = field(default_factory=dict)
    standbys: list[Standby] = field(default_factory=list)

    @property
    def carries_beat(self) -> bool:
        return BEAT in self.points


@dataclass
class ScanPlan:
    period: float
    loops: list[str] = field(default_factory=list)
    plcs: dict[str, PlcShare] = field(default_factory=dict)
    watched: list[str] = field(default_factory=list)  # signals to record and alarm on their own
    has_user_law: bool = False
    shares_plc: bool = False  # it only watches, on a PLC that other scans use


def plan_scans(rig: Rig) -> list[ScanPlan]:
    """Loops share a scan if they share a period and PLCs, so a dead PLC delays only its loops."""
    plans: dict[tuple[float, frozenset[str], tuple[str, ...]], ScanPlan] = {}
    # A scan waits a little for a user's law, so each such law has a scan to itself.
    apart = {loop: loops for loops in rig.user_laws() for loop in loops}
    teams = {loop: group.loops for group in rig.groups.values() for loop in group.loops}
    on_standby = {standby.name: standby for plc in rig.plcs for standby in standbys(rig, plc)}
    for name in sorted(rig.loops, key=lambda loop: -_cascade_depth(rig, loop)):
        loop = rig.loops[name]
        signals = (s for member in teams.get(name, [name]) for s in _signals_of(rig, member))
        key = loop.period, frozenset(map(rig.plc_of, signals)), apart.get(name, ())
        plan = plans.setdefault(key, ScanPlan(loop.period, has_user_law=name in apart))
        plan.loops.append(name)
        for signal in _signals_of(rig, name):
            share = plan.plcs.setdefault(rig.plc_of(signal), PlcShare())
            (share.inputs if signal in loop.inputs else share.outputs).append(signal)
            share.points |= rig.signals[signal].points(signal)
        if standby := on_standby.get(name):
            share = plan.plcs[rig.plc_of(loop.output)]
            share.standbys.append(standby)
            share.points |= standby.points
    scans = list(plans.values())
    watches = _plan_watches(rig, scans)
    scans += _assign_beats(rig, scans, needed_plcs(rig))
    scans += _plan_keep_alives(rig, scans, watches)
    for watch in watches:
        watch.shares_plc = any(watch.plcs.keys() & scan.plcs.keys() for scan in scans)
    return scans + watches


def needed_plcs(rig: Rig) -> set[str]:
    """The PLCs of the loops and of the signals that ask to be watched. With no loop, all do.

    Any other PLC is only read, and may be absent. It gets no beat, because a beat would let its
    outputs leave their safe values although no loop drives them.
    """
    in_loops = (signal for loop in rig.loops for signal in _signals_of(rig, loop))
    asked = (name for name, s in rig.signals.items() if s.asks_to_be_watched or not rig.loops)
    return set(map(rig.plc_of, (*in_loops, *asked)))


def _plan_watches(rig: Rig, scans: list[ScanPlan]) -> list[ScanPlan]:
    """Watch every signal that is not recorded as a loop's measurement or output.

    One that no loop reads gets a scan apart from the loops, so that its failure cannot delay them.
    """
    recorded = {name for loop in rig.loops.values() for name in (loop.measure, loop.output)}
    readers = {name: s for s in scans for share in s.plcs.values() for name in share.inputs}
    watches: dict[tuple[str, float], ScanPlan] = {}
    for name, signal in rig.signals.items():
        if name in recorded and not signal.asks_to_be_watched:
            continue
        if not (scan := readers.get(name)):
            plc, period = rig.plc_of(name), signal.watch_period
            scan = watches.setdefault((plc, period), ScanPlan(period, plcs={plc: PlcShare()}))
            scan.plcs[plc].inputs.append(name)
            scan.plcs[plc].points |= signal.points(name)
        scan.watched.append(name)
    return list(watches.values())


def _signals_of(rig: Rig, loop: str) -> list[str]:
    settings = rig.loops[loop]
    return settings.inputs if rig.secondary_of(loop) else [*settings.inputs, settings.output]


def _cascade_depth(rig: Rig, loop: str) -> int:
    inner = rig.secondary_of(loop)
    return 1 + _cascade_depth(rig, inner) if inner else 0


def _assign_beats(rig: Rig, scans: list[ScanPlan], used: Container[str]) -> list[ScanPlan]:
    """Add each watchdog to a scan that is fast enough and has no other PLC, or to a new scan."""
    extra = []
    for name, plc in rig.plcs.items():
        if not (plc.watchdog and name in used):
            continue
        longest = plc.watchdog.timeout / BEATS_PER_TIMEOUT
        own = [scan for scan in scans if list(scan.plcs) == [name] and not scan.has_user_law]
        fastest = min(own, key=lambda scan: scan.period, default=None)
        if fastest and fastest.period <= longest * (1 + 1e-9):
            fastest.plcs[name].points |= plc.points()
        else:
            share = PlcShare(points=plc.points())
            extra.append(ScanPlan(min(longest, _WATCH_PERIOD), plcs={name: share}))
    return extra


def _plan_keep_alives(rig: Rig, scans: list[ScanPlan], watches: list[ScanPlan]) -> list[ScanPlan]:
    """A scan of one read for each PLC whose other scans would leave it in silence too long."""
    extra = []
    for name, plc in rig.plcs.items():
        own = [scan for scan in scans + watches if name in scan.plcs]
        points = (item for scan in own for item in scan.plcs[name].points.items())
        readable = next((point for _, point in points if not point.write_only), None)
        if not (plc.keep_alive and readable):
            continue
        if not any(list(scan.plcs) == [name] and scan.period <= plc.keep_alive for scan in scans):
            share = PlcShare(points={KEEP_ALIVE: readable})
            extra.append(ScanPlan(plc.keep_alive, plcs={name: share}))
    return extra


def plan_traffic(rig: Rig, plcs: Container[str]) -> Iterator[Traffic]:
    """What the scans ask of these PLCs."""
    for scan in plan_scans(rig):
        for plc, share in scan.plcs.items():
            timer = "keep_alive" if KEEP_ALIVE in share.points else "watchdog"
            key = ["loops", scan.loops[0], "period"] if scan.loops else ["plcs", plc, timer]
            if scan.watched and not scan.loops:
                timed = [name for name in scan.watched if rig.signals[name].period]
                if not timed:  # with no period asked for, this scan uses only the link's spare time
                    continue
                key = ["signals", timed[0], "period"]
            if plc in plcs:
                written = [p for name in share.outputs for p in rig.signals[name].written(name)]
                written += [point for standby in share.standbys for point in standby.points]
                written += [BEAT] if share.carries_beat else []
                yield Traffic(plc, share.points, written, scan.period, key)
                yield from _writes_between_scans(rig, plc, scan)


def _writes_between_scans(rig: Rig, plc: str, scan: ScanPlan) -> Iterator[Traffic]:
    """A relay's two edges in each cycle, and keep-alives that come sooner than the next scan."""
    share = scan.plcs[plc]
    for name in share.outputs:
        signal = rig.signals[name]
        intervals = {"cycle": signal.cycle / 2} if signal.cycle else {}
        if signal.keep_alive and signal.keep_alive < scan.period:
            intervals["keep_alive"] = signal.keep_alive
        for key, interval in intervals.items():
            written = signal.written(name)
            points = {p: share.points[p].model_copy(update={"write_only": True}) for p in written}
            yield Traffic(plc, points, written, interval, ["signals", name, key])


def all_points(rig: Rig) -> Iterator[tuple[str, str, SignalSettings, bool]]:
    """Every point in the rig file: its PLC, its name, its settings, and whether it is written."""
    outputs = {loop.output for loop in rig.loops.values()} & rig.signals.keys()
    written = {BEAT, *(point for name in outputs for point in rig.signals[name].written(name))}
    groups = [(rig.plc_of(name), signal.points(name)) for name, signal in rig.signals.items()]
    for plc in rig.plcs:
        for standby in standbys(rig, plc):
            groups.append((plc, standby.points))
            written.update(standby.points)
    for plc, points in (*groups, *((name, plc.points()) for name, plc in rig.plcs.items())):
        yield from ((plc, name, point, name in written) for name, point in points.items())
