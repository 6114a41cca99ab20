"""The state that is saved for a restart, and the rules for restoring it."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from rigloop._errors import InputError
from rigloop.controllers.table import KINDS
from rigloop.files.text import write_text
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.engine.modes import Decisions, Mode, Order

STATE_VERSION = 1
# A time stamp further ahead than this means that the PC's clock was changed.
_CLOCK_SLACK = 5.0


class _SavedLoop(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    trips: dict[str, str] = {}
    safe: bool = False  # the operator has overruled the trips' outputs, or an output had a limit
    output_distrusted: bool = False  # its word did not hold what was written
    fingerprint: str | None = None  # None where only the trips were kept
    mode: Literal["manual", "auto"] = "manual"
    setpoint: float | None = None
    tuning: dict[str, Any] | None = None
    law: dict[str, Any] = {}
    schedule_delay: float = 0.0  # the seconds for which its schedule has waited for leases
    lease: str | None = None  # what had leased the loop
    output: float | None = None  # with a lease, the output that the loop is to get back


class SavedState(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    version: Literal[1]
    saved_at: float
    rig_time: float
    elapsed: float
    clean_exit: bool
    tag: int
    loops: dict[str, _SavedLoop]


class StateFile:
    def __init__(self, path: Path, rig: Rig) -> None:
        self.path = path
        self._fingerprints = {name: _fingerprint(rig, name) for name in rig.loops}
        self._damaged = False
        self.saved = self._load()

    def _load(self) -> SavedState | None:
        try:
            table = json.loads(self.path.read_bytes())
            newer = table["version"] > STATE_VERSION
            if not newer:
                return SavedState.model_validate(table)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            self._damaged = True
            return None
        raise InputError(
            f"{self.path}: saved by a newer rigloop. Install it, or give another `data_dir=`."
        )

    def snapshot(self, engine: Engine, *, trips_only: bool, clean_exit: bool) -> str:
        loops: dict[str, dict[str, Any]] = {}
        for name, loop in engine.loops.items():
            decided = loop.decisions
            overruled = loop.mode is Mode.TRIPPED and decided.order is Order.SAFE
            safe = overruled or decided.expires is not None
            loops[name] = {"trips": loop.guards.trips.latched(), "safe": safe}
            actuator = engine.actuators.get(loop.settings.output)
            if actuator and actuator.output.is_distrusted:
                loops[name]["output_distrusted"] = True
            if loop.lease:
                loops[name] |= {"lease": loop.lease.purpose, "output": decided.output}
            if not trips_only:
                retuned = loop.tuning and loop.tuning is not loop.settings.controller
                loops[name] |= {
                    "fingerprint": self._fingerprints[name],
                    "mode": loop.wanted_mode,
                    "setpoint": decided.setpoint,
                    "tuning": loop.tuning.model_dump() if retuned and loop.tuning else None,
                    "law": engine.laws[name].snapshot(),
                    "schedule_delay": loop.setpoint.schedule_delay,
                }
        return json.dumps(
            {
                "version": STATE_VERSION,
                "saved_at": time.time(),
                "rig_time": engine.clock.unix(),
                "elapsed": engine.clock.now() - engine.schedule_start,
                "clean_exit": clean_exit,
                "tag": engine.tag,
                "loops": loops,
            }
        )

    def write(self, snapshot: str) -> str | None:
        """Returns why it failed, if it did."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_text(self.path, snapshot)
        except (OSError, InputError) as error:
            return f"cannot save the state: {error}"
        return None

    def restore(self, engine: Engine, *, trips_only: bool) -> None:
        """Trips are always restored. The rest must be recent, and from the same settings."""
        if self._damaged:
            self._start_in_manual(engine)
        if not (saved := self.saved):
            return
        age = time.time() - saved.saved_at
        recent = -_CLOCK_SLACK <= age <= engine.rig.restart.max_age
        resumes = recent and not (saved.clean_exit or trips_only)
        commands, resumed = engine.commands, set()
        states = {name: state for name in engine.loops if (state := saved.loops.get(name))}
        for name, state in states.items():
            loop = engine.loops[name]
            if actuator := engine.actuators.get(loop.settings.output):
                actuator.output.is_distrusted = state.output_distrusted
            if not state.fingerprint or trips_only:
                continue
            unchanged = state.fingerprint == self._fingerprints[name]
            if unchanged and recent:
                note = _restore_loop(engine, name, state, saved.elapsed if resumes else None)
                resumed.add(name)
            elif unchanged:
                if state.mode == "manual":
                    commands.restore(name, Decisions(Order.MANUAL))
                note = f"the saved state is {age / 60:.0f} min old, so it is not used"
            else:
                note = "the rig file has changed, so the saved state is not used"
            resumes &= unchanged or not loop.settings.schedule
            text = f"{note}: {loop.wanted_mode}, setpoint {loop.setpoint.target:g}"
            engine.journal.event("system", name, text)
        # Only now, so that a secondary's saved mode cannot undo its primary's `safe`.
        for name, state in states.items():
            for key, cause in state.trips.items():
                commands.restore_trip(name, key, cause)
            if state.safe:
                commands.restore(name, Decisions(Order.SAFE))
        for name, state in states.items():
            if state.lease:
                # A clean exit made the output safe, so a running one is someone else's doing.
                is_trusted = name in resumed and not saved.clean_exit
                commands.restore_lease(name, state.lease, state.output, is_trusted)
        if resumes:
            engine.schedule_start = -saved.elapsed - max(age, 0.0)

    def _start_in_manual(self, engine: Engine) -> None:
        kept = self.path.with_suffix(".damaged")
        with suppress(OSError):
            self.path.replace(kept)
        text = f"the saved state is unreadable (kept as {kept}), so every loop starts in manual"
        engine.alarms.add("state", "medium").flash(text)
        for name in engine.loops:
            engine.commands.restore(name, Decisions(Order.SAFE))


def _restore_loop(engine: Engine, name: str, state: _SavedLoop, elapsed: float | None) -> str:
    """`elapsed` is where the schedule was, or None if it starts again."""
    loop = engine.loops[name]
    keeps_setpoint = elapsed is not None or not loop.settings.schedule
    order = Order.AUTO if state.mode == "auto" else Order.MANUAL
    try:
        tuning = KINDS[state.tuning["kind"]].model_validate(state.tuning) if state.tuning else None
        decisions = Decisions(order, state.setpoint if keeps_setpoint else None)
        engine.commands.restore(name, decisions, tuning)
        engine.laws[name].restore(state.law)
    except (ValueError, LookupError, TypeError):
        engine.commands.restore(name, Decisions(Order.SAFE))
        return "the saved tuning is unreadable, so it is not used"
    if elapsed is not None:
        loop.setpoint.schedule_delay = state.schedule_delay
        loop.setpoint.skip_schedule_to(elapsed)
    return "carrying on from the saved state"


def _fingerprint(rig: Rig, name: str) -> str:
    """Changes with the loop's settings, signals or PLCs, but not with comments or other loops."""
    loop = rig.loops[name]
    signals = [signal for signal in (*loop.inputs, loop.output) if signal in rig.signals]
    plcs = [rig.plcs[rig.plc_of(signal)] for signal in signals]
    sections = [loop, *(rig.signals[signal] for signal in signals)]
    parts = [
        [part.model_dump(exclude_defaults=True, exclude={"description"}) for part in sections],
        [plc.fingerprint for plc in plcs],
        [
            group.model_dump(exclude_none=True)
            for group in rig.groups.values()
            if name in group.loops
        ],
    ]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]
