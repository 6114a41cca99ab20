"""A log as time, inputs and outputs. Columns are guessed only where that is safe."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from rigloop._errors import InputError
from rigloop.files.logs import _choice
from rigloop.files.logs._cells import Column
from rigloop.files.logs._choice import Kind as Kind
from rigloop.files.logs._columns import read_columns
from rigloop.files.logs._time_units import number_seconds
from rigloop.files.logs._times import far_jump_back, stamp_seconds
from rigloop.identification.samples import MIN_SAMPLES, Floats

_MOST_LISTED = 30


@dataclass(frozen=True, eq=False)
class Log:
    """`time` is (n,) in seconds; `inputs` and `outputs` have a column for each signal.

    NaN marks a gap. `setpoints` is like `outputs`, or None if the log has none.
    """

    time: Floats
    inputs: Floats
    outputs: Floats
    time_name: str | None
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    warnings: tuple[str, ...]
    setpoints: Floats | None = None


def read_log(
    path: str | PathLike[str],
    *,
    kind: Kind = "steps",
    time: str | int | None = None,
    inputs: Sequence[str | int] = (),
    outputs: Sequence[str | int] = (),
    dt: float | None = None,
    start: float | None = None,
    end: float | None = None,
    loops: Sequence[str] = (),
    sheet: str | None = None,
    setpoints: Sequence[str | int] = (),
) -> Log:
    """Read CSV, text, a spreadsheet, a MATLAB file or a rig's history.

    A column is given by name or 1-based number. `dt` (s) stands in for a time column. `start`
    and `end` are in seconds; clock times count from the first row. `kind` guides the guesses:
    "tank" and "relay" have one output, and "tank" may have no input. Give `setpoints` for every
    output, or for none.
    """
    path = Path(path)
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"`dt=` must be a positive number of seconds, not {dt}.")
    if dt is not None and time is not None:
        raise InputError("give `time=` or `dt=`, not both.")
    columns = read_columns(path, loops=loops, sheet=sheet)
    try:
        ins, outs, asked = (
            _choice.picked(columns, names) for names in (inputs, outputs, setpoints)
        )
        free = [column for column in columns if column not in ins + outs + asked]
        clock = _choice.guess_time(free, dt) if time is None else _choice.pick(columns, time)
        free = [column for column in free if column is not clock]
        ins, outs = _choice.guess_signals(kind, free, ins, outs)
        if asked and len(asked) != len(outs):
            raise ValueError(f"`setpoints=` must name one column for each output: {len(outs)}.")
        rest = [column for column in columns if column not in ins + outs]
        targets = asked or _choice.guess_setpoints(rest, outs)
        if len({*ins, *outs, clock}) <= len(ins + outs):
            raise ValueError("one column is chosen twice. Give each its own.")
        if dt:
            clock = None
            seconds, warnings = dt * np.arange(len(outs[0].values), dtype=float), list[str]()
        else:
            seconds, warnings = _seconds(clock)
    except ValueError as error:
        listed = ", ".join(f"{k} {c.name!r:.40}" for k, c in enumerate(columns[:_MOST_LISTED], 1))
        raise InputError(f"{path}: {error} The columns are: {listed}.") from None
    first, last = -math.inf if start is None else start, math.inf if end is None else end
    inside = (seconds >= first) & (seconds <= last)
    if inside.sum() < MIN_SAMPLES and (start, end) != (None, None):
        raise InputError(
            f"{path}: only {inside.sum()} rows lie between `start=` and `end=`. "
            f"The log runs from {np.nanmin(seconds):g} to {np.nanmax(seconds):g} s."
        )
    outs = [_without_overflow(column) for column in outs]
    unknown = np.full(len(seconds), np.nan)
    used = [column for column in (clock, *ins, *outs) if column]
    return Log(
        seconds[inside],
        np.array([_held(c.values, seconds) for c in ins]).reshape(len(ins), len(seconds)).T[inside],
        np.array([c.values for c in outs]).T[inside],
        clock.name if clock else None,
        tuple(column.name for column in ins),
        tuple(column.name for column in outs),
        (*warnings, *_warnings(used, seconds[inside])),
        np.array([c.values if c else unknown for c in targets]).T[inside] if any(targets) else None,
    )


def output_at(log: Log, time: Floats) -> Floats:
    """The log's first output at other times. It is NaN outside the log."""
    if np.array_equal(log.time, time, equal_nan=True):
        return log.outputs[:, 0]
    return np.asarray(np.interp(time, log.time, log.outputs[:, 0], np.nan, np.nan))


def _warnings(columns: list[Column], seconds: Floats) -> Iterator[str]:
    for unread in dict.fromkeys(column.unread for column in columns if column.unread):
        names = ", ".join(repr(column.name) for column in columns if column.unread == unread)
        more = f" and {len(unread) - 1} more" if unread[1:] else ""
        yield f"{names} cannot be read on line {unread[0]}{more}. Such cells were skipped."
    yield from dict.fromkeys(warning for column in columns for warning in column.warnings)
    times = np.unique(seconds)
    steps = np.diff(times)
    if len(steps) and steps.max() > max(50 * np.median(steps), 0.1 * np.ptp(times)):
        at = int(steps.argmax())
        yield (
            f"The log has no rows from {times[at]:.10g} to {times[at + 1]:.10g} s, and the last "
            "command is taken to hold. If these are two runs, choose one with `start=` or `end=`."
        )


def _without_overflow(reading: Column) -> Column:
    """Undoes integer overflow in a measurement, as where -3 is logged as 65533.

    Unlike a timer (`unwrapped`), a measurement moves both ways and may truly jump. So it is changed
    only if it crosses one end of its type, and is smooth once that is undone.
    """
    counts = reading.known
    if len(counts) < 2 or (counts % 1).any():
        return reading
    for bits in (16, 32):
        period, steps = 2.0**bits, np.diff(counts, prepend=counts[0])
        turns = np.cumsum(np.sign(steps) * (abs(steps) > 0.75 * period))
        # One value alone at the far end, such as 65535, is a code for "no reading".
        sides = (np.unique(counts[turns == turn]).size for turn in np.unique(turns))
        if np.ptp(counts) < period and np.ptp(turns) == 1 and min(sides) > 1:
            moves, wraps = abs(np.diff(counts - period * turns)), np.diff(turns) != 0
            if moves[wraps].max() > 3 * moves[~wraps].max():  # a true jump, such as a dropout
                continue
            choices = [counts - period * (turns - turn) for turn in np.unique(turns)]
            if counts.min() < 0:  # a signed type holds an unsigned count
                whole = max(choices, key=np.min)
            else:
                whole = min(choices, key=lambda choice: abs(choice).max())
            values = reading.values.copy()
            values[np.isfinite(values)] = whole
            warning = (
                f"{reading.name!r:.40} wraps around as a {bits}-bit integer does, so it is read "
                f"as running from {whole.min():.0f} to {whole.max():.0f}."
            )
            return reading.warned(values, warning)
    return reading


def _held(command: Floats, seconds: Floats) -> Floats:
    """Fills gaps with the last command, for loggers that write it only when it changes.

    The rows may be in reverse order of time.
    """
    timed = np.flatnonzero(np.isfinite(seconds))
    order = np.arange(len(command))[:: -1 if seconds[timed[-1]] < seconds[timed[0]] else 1]
    known = np.where(np.isfinite(command[order]), np.arange(len(command)), 0)
    return np.asarray(command[order][np.maximum.accumulate(known)][order])


def _seconds(clock: Column | None) -> tuple[Floats, list[str]]:
    """The times, and a warning if their unit is uncertain."""
    if clock is None or not (clock.stamps or clock.known.size):
        raise ValueError("the time column holds no times. Choose another, or give `dt=`.")
    if clock.stamps:
        seconds, warnings = stamp_seconds(clock.stamps), list[str]()
    else:
        seconds, warnings = number_seconds(clock.values, clock.name)
    known = seconds[np.isfinite(seconds)]
    forward = known if known[-1] >= known[0] else -known  # some list the newest first
    if at := far_jump_back(forward):
        jump = forward[at - 1] - forward[at]
        raise ValueError(
            f"the time in {clock.name!r} jumps back by {jump:g} s after sample {at}. "
            "If the logger restarted or the clock changed, split the file there, or give `dt=`."
        )
    return seconds - known.min() if clock.stamps or known.min() > 1e9 else seconds, warnings
