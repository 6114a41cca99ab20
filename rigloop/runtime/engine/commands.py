"""The one path for commands, from an operator, a script, an experiment or a restart."""

import json
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError

from rigloop._errors import InputError, suggest
from rigloop.controllers.abilities import in_words
from rigloop.controllers.kind import ControllerSettings
from rigloop.files.toml import KeyProblem, Section, SectionT, dotted, explain
from rigloop.files.value_types import Label, Number, Positive
from rigloop.rig.schema import Rig
from rigloop.runtime.engine._loop import Holder, Loop
from rigloop.runtime.engine.alarms import AlarmBoard
from rigloop.runtime.engine.lease import Lease, LeaseAfterRestart
from rigloop.runtime.engine.modes import Decisions, Mode, Order

MAX_COMMAND_BYTES = 4096
MAX_COMMANDS_PER_SECOND = 50
_MOST_BRACKETS = 20


class CommandRefused(InputError):
    """Nothing was changed."""


class Command(Section):
    id: Any = None
    setpoint: Number | None = None
    mode: Literal["manual", "auto"] | None = None
    output: Number | None = None
    time_limit: Positive | None = None
    tuning: Annotated[dict[str, Any], Field(min_length=1)] | None = None
    reset: bool = False
    safe: bool = False
    acknowledge: bool = False
    alarm: Label | None = None


def parse_payload(payload: bytes) -> dict[str, Any]:
    """A command's JSON object."""
    if len(payload) > MAX_COMMAND_BYTES:
        raise CommandRefused(f"the command is over {MAX_COMMAND_BYTES} bytes.")
    example = 'Send one JSON object, such as {"setpoint": 0.8}.'
    if payload.count(b"[") + payload.count(b"{") > _MOST_BRACKETS:
        raise CommandRefused(f"the command is nested too deep. {example}")
    try:
        command = json.loads(payload, object_pairs_hook=_no_twins, parse_constant=_no_constant)
    except ValueError as error:
        raise CommandRefused(f"not valid JSON ({error}). {example}") from None
    if not isinstance(command, dict):
        raise CommandRefused(f"not a JSON object. {example}")
    return command


def _no_twins(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return table


def _no_constant(name: str) -> float:
    raise ValueError(f"{name} is not a number")


class Commands:
    """Checks a command whole, applies it whole, and records it with its source."""

    def __init__(self, rig: Rig, loops: Mapping[str, Loop], board: AlarmBoard) -> None:
        self._rig = rig
        self._loops = loops
        self._board = board
        self._allowance = float(MAX_COMMANDS_PER_SECOND)
        self._allowance_at = 0.0
        self._flooded = False

    def apply(self, loop: str | None, payload: Mapping[str, Any] | bytes, source: str) -> Command:
        """`loop` is None for the whole rig, which takes `safe`, `reset` and `acknowledge`."""
        shown = ""
        try:
            table = parse_payload(payload) if isinstance(payload, bytes) else dict(payload)
            shown = json.dumps(table, default=str)[:500]
            command = validated(Command, table)
            tuning = self._check(loop, command)
        except CommandRefused as refusal:
            self.record_refusal(loop, f"{shown} {refusal}".strip(), source)
            raise
        if not (self._within_rate() or command.safe):
            raise CommandRefused(f"over {MAX_COMMANDS_PER_SECOND} commands a second. Slow down.")
        self._board.journal.event("command", loop or "rig", shown, source)
        for target in [self._loops[loop]] if loop else self._loops.values():
            self._change(target, command, tuning, source)
        if command.acknowledge:
            for alarm in list(self._board.standing.values()):
                if loop in (None, alarm.loop) and command.alarm in (None, alarm.id):
                    alarm.change("acknowledged", source)
        return command

    def retune(self, name: str, tuning: ControllerSettings, source: str) -> None:
        """Use settings that an autotune has proved.

        Unlike a `tuning` command, this may change a sign, or give a loop its first controller.
        """
        loop = self._loops[name]
        if loop.lease:
            loop.lease.interrupt(f"the tuning of loop {name} was changed.")
        loop.retune(tuning)
        self._board.journal.event("tuning", name, f"autotune: {in_words(tuning)}", source)

    def lease(self, names: Sequence[str], *, purpose: str, source: str) -> Lease:
        """Lease these loops, with every loop in their cascades, or raise CommandRefused."""
        loops = {each.name: each for name in names for each in _cascade_of(self._loops[name])}
        for name, loop in loops.items():
            if loop.lease:
                raise CommandRefused(f"loop {name} is in use by the {loop.lease.purpose}.")
            if loop.last_sample is None:
                raise CommandRefused(f"loop {name} has not been read yet. Try again shortly.")
            if loop.mode not in (Mode.AUTO, Mode.MANUAL):
                raise CommandRefused(f"loop {name} must be in auto or manual, not {loop.mode}.")
        for name in names:
            self._board.journal.event("command", name, purpose, source)
        return Lease(list(loops.values()), purpose)

    # A restart's commands. They come before the first scan, and no limit of rate applies.

    def restore(
        self, name: str, decisions: Decisions, tuning: ControllerSettings | None = None
    ) -> None:
        loop, setpoint = self._loops[name], decisions.setpoint
        if tuning:
            loop.retune(tuning)
        if setpoint is not None and not self._rig.setpoint_problem(name, setpoint):
            loop.setpoint.set(setpoint)
        if decisions.order is Order.SAFE:
            loop.go_safe()
        else:
            loop.resume(decisions)

    def restore_trip(self, name: str, key: str, cause: str) -> None:
        self._loops[name].trip(key, cause or key, "latched before the restart")

    def restore_lease(self, name: str, purpose: str, output: float | None, trusted: bool) -> None:
        """Give back a loop that was leased when the last run ended. `output` was the operator's."""
        if (loop := self._loops[name]).mode is not Mode.TRIPPED:
            LeaseAfterRestart(loop, purpose, output, trusted=trusted)

    def record_refusal(self, loop: str | None, reason: str, source: str) -> None:
        if self._within_rate():
            subject = loop if loop in self._loops else "rig"
            text = reason.encode(errors="replace").decode()[:1000]
            self._board.journal.event("command", subject or "rig", f"refused: {text}", source)

    def _within_rate(self) -> bool:
        """A token bucket. A flood is recorded once, until the bucket is full again."""
        now = self._board.clock.real_seconds()
        earned = (now - self._allowance_at) * MAX_COMMANDS_PER_SECOND
        self._allowance = min(self._allowance + earned, MAX_COMMANDS_PER_SECOND)
        self._allowance_at = now
        if self._allowance >= 1:
            self._flooded &= self._allowance < MAX_COMMANDS_PER_SECOND
            self._allowance -= 1
            return True
        if not self._flooded:
            self._flooded = True
            self._board.journal.event("command", "rig", "refused: too many commands at once")
        return False

    def _check(self, name: str | None, command: Command) -> ControllerSettings | None:
        """Raises CommandRefused, or returns the new tuning if the command has one."""
        keys = ("setpoint", "mode", "output", "tuning")
        settings = [key for key in keys if getattr(command, key) is not None]
        if not (settings or command.reset or command.safe or command.acknowledge):
            raise CommandRefused(
                f"nothing to do. Give {', '.join(keys)}, reset, safe or acknowledge."
            )
        if name is not None and name not in self._loops:
            raise CommandRefused(f"there is no loop {name[:80]!r}. {suggest(name, self._loops)}")
        if settings and (name is None or command.safe):
            raise CommandRefused(f"{settings[0]} needs one named loop, and cannot go with safe.")
        if command.time_limit and command.output is None:
            raise CommandRefused("time_limit: is for an output. Give both in one command.")
        if command.alarm and command.alarm not in self._board.standing:
            raise CommandRefused(f"alarm: {command.alarm!r} is not standing.")
        for loop in [self._loops[name]] if name else self._loops.values():
            if command.reset and (causes := loop.guards.trips.still_caused()):
                raise CommandRefused(
                    f"reset: the cause of {loop.name}'s {causes[0]} is still there. Clear it first."
                )
        if name is None:
            return None
        loop = self._loops[name]
        highest = self._rig.output_range(name)[1]
        tuning = _new_tuning(loop, command.tuning, highest) if command.tuning else None
        self._check_setpoint(loop, command)
        self._check_mode(loop, command, tuning or loop.tuning)
        return tuning

    def _check_setpoint(self, loop: Loop, command: Command) -> None:
        if command.setpoint is None:
            return
        if loop.primary:
            raise CommandRefused(
                f"setpoint: loop {loop.primary.name} sets it. Put that loop in manual and set its "
                "output."
            )
        if problem := self._rig.setpoint_problem(loop.name, command.setpoint):
            raise CommandRefused(f"setpoint: {problem}")

    def _check_mode(self, loop: Loop, command: Command, tuning: ControllerSettings | None) -> None:
        drives = command.mode == "auto" or command.output is not None
        if drives and loop.mode is Mode.TRIPPED and not command.reset:
            raise CommandRefused(f"{loop.name} is tripped. Reset it first.")
        tuned = tuning.is_tuned if tuning else self._rig.has_tuning(loop.name)
        if command.mode == "auto" and not tuned:
            raise CommandRefused(f"mode: {loop.name} has no tuning yet, so it runs in manual only.")
        if command.output is None:
            return
        if loop.mode in (Mode.HOLD, Mode.FAULT) or (loop.last_sample and loop.measurement is None):
            raise CommandRefused(f"output: {loop.name} has a fault. Clear it first.")
        after_reset = Mode.MANUAL if loop.mode is Mode.TRIPPED else loop.mode
        if (command.mode or after_reset) != Mode.MANUAL:
            raise CommandRefused('output: only in manual. Add "mode": "manual".')
        if loop.secondary and loop.secondary.mode is not Mode.AUTO:
            raise CommandRefused(f"output: put {loop.secondary.name} in auto first.")
        low, high = loop.limits.low, loop.limits.high
        if not (low <= command.output <= high or command.output == loop.settings.safe_output):
            raise CommandRefused(
                f"output: {command.output:g} is out of range. Give {low:g} to {high:g}."
            )

    def _change(
        self, loop: Loop, command: Command, tuning: ControllerSettings | None, source: str
    ) -> None:
        if loop.lease:
            _interrupt_lease(loop, loop.lease, command)
        if command.reset:
            loop.reset()
        if command.safe:
            loop.go_safe()
        if tuning:
            before = loop.tuning.model_dump() if loop.tuning else {}
            changes = [
                f"{key} {before.get(key)} to {value}"
                for key, value in tuning.model_dump().items()
                if value != before.get(key)
            ]
            loop.retune(tuning)
            self._board.journal.event(
                "tuning", loop.name, ", ".join(changes) or "as before", source
            )
        if command.setpoint is not None:
            loop.setpoint.set(command.setpoint)
        if command.mode:
            loop.ask(Mode(command.mode))
        if command.output is not None:
            expires = command.time_limit and self._board.clock.now() + command.time_limit
            loop.set_manual_output(command.output, expires)


def _cascade_of(loop: Loop) -> list[Loop]:
    """The loop, with all its primaries and secondaries."""
    while loop.primary:
        loop = loop.primary
    loops = [loop]
    while inner := loops[-1].secondary:
        loops.append(inner)
    return loops


def _interrupt_lease(loop: Loop, lease: Holder, command: Command) -> None:
    """An operator comes before an experiment. What the command does not set is given back."""
    name = loop.name
    # A loop that was in manual before the experiment is to get its own output back.
    stays_in_manual = command.mode == "manual" == loop.wanted_mode and command.output is None
    if stays_in_manual:
        lease.interrupt(f"loop {name} was put in manual.")
    elif command.mode or command.output is not None:
        lease.revoke(loop, f"loop {name} was put in {command.mode or 'manual'}.")
    elif command.setpoint is not None:
        lease.interrupt("the setpoint was changed. Test again when it can stay as it is.")
    elif command.tuning:
        lease.interrupt(f"the tuning of loop {name} was changed.")


def _new_tuning(loop: Loop, changes: Mapping[str, Any], highest: float) -> ControllerSettings:
    if loop.tuning is None:
        raise CommandRefused(f"tuning: {loop.name} has no controller of its own in the rig file.")
    changes = {key.casefold(): value for key, value in changes.items()}
    present = loop.tuning.model_dump(exclude_none=True)
    for key in ("kind", *loop.tuning.SIGNAL_KEYS):
        if changes.get(key, present.get(key)) != present.get(key):
            raise CommandRefused(f"tuning.{key}: can only be changed in the rig file.")
    tuning = validated(type(loop.tuning), present | changes, "tuning.")
    try:
        tuning.check_change(loop.tuning)
        tuning.check_loop(loop.settings.period, loop.settings.filter_time)
        tuning.check_output(highest)
    except KeyProblem as problem:
        raise CommandRefused(f"{dotted(['tuning', *problem.keys])}: {problem}") from None
    return tuning


def validated(model: type[SectionT], table: Mapping[str, Any], prefix: str = "") -> SectionT:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        problem = explain(error)[0]
        raise CommandRefused(f"{prefix}{dotted(problem.keys)[:100]}: {problem}") from None
