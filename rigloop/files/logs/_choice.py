"""Which columns are the time, inputs, outputs and setpoints: as named, or guessed where safe."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from rigloop._errors import suggest
from rigloop.files.logs._cells import Column
from rigloop.files.logs.names import bare_name, is_level, roles_of

Kind = Literal["tank", "steps", "relay"]

_CONTROLLERS_OUTPUT = re.compile(r"(?i)((controller|control|ctrl|pid)[ _]?)?output( ?[\[(].*)?")


def picked(columns: list[Column], names: Sequence[str | int]) -> list[Column]:
    known = {column.name for column in columns}
    words = [w for n in map(str, names) for w in ([n] if n in known else n.split(","))]
    chosen = [pick(columns, word) for word in words]
    for column in chosen:
        if not column.known.size:
            raise ValueError(f"column {column.name!r} holds no numbers. Choose another.")
    return chosen


def pick(columns: list[Column], wanted: str | int) -> Column:
    word = str(wanted).strip()
    if word.isdecimal() and len(word) < 6 and 1 <= int(word) <= len(columns):
        return columns[int(word) - 1]
    names = [column.name for column in columns]
    folded = [name.casefold() for name in names]
    bare = list(map(bare_name, names))
    for spellings, typed in ((names, word), (folded, word.casefold()), (bare, word.casefold())):
        if spellings.count(typed) > 1:
            raise ValueError(f"several columns are called {word!r}. Give its number.")
        if typed in spellings:
            return columns[spellings.index(typed)]
    raise ValueError(f"no column {word!r:.60}. {suggest(word, names)}")


def _role(column: Column) -> str:
    return column.role or next(iter(roles_of(column.name)), "")


def _with_role(columns: list[Column], role: str) -> list[Column]:
    return [column for column in columns if _role(column) == role]


def _rises(column: Column) -> bool:
    steps = np.diff(column.known)
    return bool(len(steps) > 1 and np.mean(steps >= 0) > 0.98 and np.mean(steps > 0) > 0.05)


def _signals(columns: list[Column], commanded: bool) -> list[Column]:
    """The columns that are no clock, counter or setpoint.

    A pump's setpoint is kept if no other command is logged.
    """
    signals = [column for column in columns if _is_signal(column)]
    if commanded or _with_role(signals, "input"):
        return [c for c in signals if _role(c) != "setpoint"]
    return [c for c in signals if _role(c) != "setpoint" or "input" in roles_of(c.name)]


def _is_signal(column: Column) -> bool:
    known = column.known
    counter = len(known) > 2 and bool(np.all(np.diff(known) == 1)) and not _role(column)
    clock = _role(column) == "time" and _rises(column)
    logged = len(known) > 1 or (len(known) == 1 and _role(column) == "input")
    return logged and not (counter or clock or column.role == "quality")


def guess_time(columns: list[Column], dt: float | None) -> Column | None:
    named = [c for c in _with_role(columns, "time") if c.stamps or c.role or _rises(c)]
    # InfluxDB repeats the ends of its query's range on every row.
    named = [c for c in named if not c.stamps or c.stamps[0] != c.stamps[-1]] or named
    if named:
        return next((column for column in named if not column.stamps), named[0])
    if columns and not _role(columns[0]) and _rises(columns[0]) and len(columns) > 1:
        steps = np.diff(columns[0].known)
        even = np.std(steps) < 0.5 * np.mean(steps)
        unnamed = re.fullmatch(r"(column |.*\.)?\d+", columns[0].name)
        if unnamed and (even or not dt):
            return columns[0]
    if dt is None:
        raise ValueError(
            "no column is clearly the time. Give `time=`, or the sample time as `dt=`."
        )
    return None


def _is_stepped(column: Column) -> bool:
    """Whether it moves seldom and far, as a command does and a rounded reading does not."""
    steps = abs(np.diff(column.known))
    moves = steps[steps > 0]
    span = float(np.ptp(column.known))
    seldom = len(moves) < 0.3 * (len(column.values) - 1)  # it may be logged only on change
    return not len(moves) or (seldom and float(np.median(moves)) > 0.1 * span)


def guess_signals(
    kind: Kind, free: list[Column], ins: list[Column], outs: list[Column]
) -> tuple[list[Column], list[Column]]:
    """The inputs and outputs. Those that the user has named stay, and the rest come from `free`."""
    free = _signals(free, commanded=bool(ins))
    moving = [c for c in free if np.ptp(c.known) > 0]
    recorded = any(column.role for column in free)
    if kind == "relay" and not recorded:
        # A controller calls its command "output", so here the shapes count, not the names.
        ins = ins or [c for c in moving if _is_stepped(c)]
        rest = [c for c in moving if c not in ins]
        outs = outs or (rest if len(rest) == 1 else _with_role(rest, "output"))
    else:
        named_in, named_out = _with_role(free, "input"), _with_role(free, "output")
        if len(named_in) == len(named_out) == 1 and not (ins or outs or named_in[0].role):
            reversed_names = _is_stepped(named_out[0]) and not _is_stepped(named_in[0])
            if reversed_names and named_out[0] in moving:
                named_in, named_out = named_out, named_in
        if not ins and len(named_out) > 1:  # "PV" beside a controller's "output"
            named_in = named_in or [c for c in named_out if _CONTROLLERS_OUTPUT.fullmatch(c.name)]
        rest = [c for c in free if c not in named_in + named_out]
        if kind == "tank" and not recorded:
            others = [c for c in named_out if is_level(c.name) or "temp" not in c.name.casefold()]
            named_out = others if any(is_level(c.name) for c in others) else named_out
        stepped = [c for c in rest if _is_stepped(c) and (c in moving or kind == "tank")]
        ins = ins or named_in or stepped
        rest = [c for c in rest if c not in ins and c in moving]
        outs = outs or [c for c in named_out if c not in ins]
        if not outs and (len(rest) == 1 or (kind == "steps" and ins)):
            outs, rest = rest, []
        drains = kind == "tank" and all(map(_only_falls, outs))
        if not ins and rest and not (outs and drains):
            raise ValueError("no column is clearly the input. Give `inputs=` and `outputs=`.")
    for chosen, role in ((outs, "output"), (ins, "input")):
        option = "`loops=`" if chosen and chosen[0].role else f"`{role}s=`"
        if len(chosen) > 1 and kind != "steps":
            raise ValueError(f"several columns could be the {role}. Choose one with {option}.")
        if not chosen and (kind, role) != ("tank", "input"):
            raise ValueError(f"no column is clearly the {role}. Give {option}.")
    return ins, outs


def _only_falls(column: Column) -> bool:
    """Whether the values never rise by more than noise, like the level of a draining tank."""
    values = column.known
    return bool((values - np.minimum.accumulate(values)).max() < 0.1 * np.ptp(values))


def guess_setpoints(free: list[Column], outs: list[Column]) -> list[Column | None]:
    """For each output, the setpoint whose name is most like its own, if one stands out."""
    candidates = _with_role(free, "setpoint")
    if len(candidates) == len(outs) == 1 and not outs[0].role:
        return [candidates[0]]

    def likeness(a: Column, b: Column) -> int:
        words = [{*re.findall(r"[^\W\d_]+|\d+", c.name.casefold())} for c in (a, b)]
        return len(words[0] & words[1]) + (a.name.rpartition(".")[0] == b.name.rpartition(".")[0])

    chosen: list[Column | None] = []
    for output in outs:
        scores = [likeness(output, candidate) for candidate in candidates]
        best = max(scores, default=0)
        chosen.append(candidates[scores.index(best)] if best and scores.count(best) == 1 else None)
    return chosen
