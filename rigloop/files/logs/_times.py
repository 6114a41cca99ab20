"""A log's time column as seconds, where it holds clock times, or dates and times."""

import re
from datetime import UTC, date, datetime

import numpy as np

from rigloop.identification.samples import Floats

DAY = 86400.0
_CLOCK = r"(\d{1,4}):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?\s*([ap])?\.?m?\.?"
_STAMP = re.compile(
    rf"(?:(\d{{1,4}})[-./ ](\d\d?|[a-z]{{3,9}})[-./ ](\d{{1,4}})\.?(?:[ t_,]+|$))?(?:{_CLOCK})?"
    r"(?:\s*(z|utc|[-+]\d\d(?::?\d\d)?)|\s+([a-z]{1,4}t|me?s?z|msk|wib))?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Hours ahead of UTC. Where a name has several meanings, it is the zone that has a summer time.
_ZONES = {
    "gmt": 0, "ut": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
    "met": 1, "mest": 2, "eet": 2, "eest": 3, "msk": 3, "nst": -3.5, "ndt": -2.5, "ast": -4,
    "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8,
    "pdt": -7, "akst": -9, "akdt": -8, "hst": -10, "hdt": -9, "clt": -4, "clst": -3, "jst": 9,
    "kst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
    "idt": 3,
}  # fmt: skip
# Other spellings, and how each becomes one that _STAMP takes.
_RESPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        (r"^\[(.*)\]$", r"\1"),
        (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", ""),
        (r"^([a-z]{3,9}) +(\d\d?) ([\d:.]+)( [a-z]+)? (\d{4})$", r"\2 \1 \5 \3\4"),
        (r"^([a-z]{3,9})\.? +(\d\d?),? (\d{4})", r"\2 \1 \3"),
        (r"^(\d{4})(\d\d)(\d\d)[t_ -](\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
        (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "),
        (r" ?(?:utc|gmt)([-+])(\d)\b", r" \g<1>0\2"),
        (r" ?(?:utc|gmt)(?=[-+])", " "),
        # A zone's name says nothing more after its offset.
        (r"([-+]\d\d:?\d\d|z)( [a-z]{2,5}| ?\[[\w/+-]+\]| \([a-z ]+\))$", r"\1"),
    )
]


def is_stamp(cell: str) -> bool:
    """Whether the cell is a clock time, a date, or both."""
    return _stamp(cell) is not None


def _stamp(cell: str) -> re.Match[str] | None:
    if not 3 <= len(cell) < 80:
        return None
    if not (found := _STAMP.fullmatch(text := cell.casefold())):
        if days := re.fullmatch(r"(\d\d?) days?,? (\d\d?)(:.*)", text):  # a span, as pandas has it
            text = f"{24 * int(days[1]) + int(days[2])}{days[3]}"
        for pattern, plain in _RESPELLINGS:
            text = pattern.sub(plain, text)
        found = _STAMP.fullmatch(text)
    if not found or int(found[5] or 0) > 59 or int(found[6] or 0) > 60:
        return None
    return found if found[1] or found[4] else None


def stamp_seconds(cells: list[str]) -> Floats:
    """Seconds for each cell; NaN where it is no time. ValueError if the dates are ambiguous."""
    stamps = [_stamp(cell) for cell in cells]
    clock = np.array([_clock(stamp) if stamp else np.nan for stamp in stamps])
    clock -= _zone_offsets(stamps)
    dates = [stamp.group(1, 2, 3) if stamp and stamp[1] else None for stamp in stamps]
    if not any(dates):
        first = next((stamp for stamp in stamps if stamp), None)
        if first and first[6] is None and not (first[7] or first[8]):
            raise ValueError(
                f"{first[0]!r} may be hours and minutes, or minutes and seconds. "
                "Save the times as hh:mm:ss, or give `dt=`."
            )
        return unwrapped(clock, 3600.0 if first and first[6] is None and first[7] else DAY)
    readings = []
    for day_first in (True, False):
        try:
            days = {parts: _midnight(parts, day_first) for parts in set(dates) if parts}
        except ValueError:
            continue
        readings.append(clock + [days[parts] if parts else np.nan for parts in dates])
    if not readings:
        raise ValueError("the dates cannot be read. Write them year first, as 2026-03-01.")
    readings.sort(key=lambda seconds: float(np.nansum(abs(np.diff(seconds)))))
    gaps = [np.nanmax(abs(np.diff(seconds)), initial=0.0) for seconds in readings]
    if gaps[0] > 2 * DAY and gaps[0] != gaps[-1]:
        raise ValueError("the dates may be day first or month first. Write them as 2026-03-01.")
    return np.asarray(readings[0])


def _zone_offsets(stamps: list[re.Match[str] | None]) -> Floats:
    """In seconds. A named zone matters only in a log that has more than one zone."""
    zones = {(stamp[9], stamp[10]) for stamp in stamps if stamp}
    names = {name for _, name in zones if name}
    if len(zones) < 2 or not names:
        return np.zeros(len(stamps))
    hours = dict(_ZONES)
    if "idt" in names or names == {"gmt", "ist"}:  # Israel's IST or Ireland's, and not India's
        hours["ist"] = 2 if "idt" in names else 1
    if unknown := names - hours.keys():
        raise ValueError(
            f"the times are in several zones, and {min(unknown).upper()} is unknown or has "
            "several meanings. Export them in UTC, or with offsets such as +01:00."
        )
    return np.array([3600.0 * hours[s[10]] if s and s[10] else 0.0 for s in stamps])


def _clock(stamp: re.Match[str]) -> float:
    hours, minutes, seconds, fraction, half, zone = stamp.groups()[3:9]
    if hours is None:
        return 0.0
    part = float(f"0.{fraction or 0}")
    if seconds is None and fraction:  # mm:ss.0, as Excel saves it
        return 60 * int(hours) + int(minutes) + part
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    total = 3600 * hour + 60 * int(minutes) + int(seconds or 0) + part
    if zone and zone[0] in "+-":
        total -= int(f"{zone[0]}1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:].strip(":") or 0))
    return total


def _midnight(parts: tuple[str, ...], day_first: bool) -> float:
    first, middle, last = parts
    month = int(middle) if middle.isdigit() else _MONTHS.index(middle[:3]) + 1
    if len(first) == 4:
        day = date(int(first), month, int(last))
    else:
        year = int(last) + (2000 if len(last) <= 2 else 0)
        swap = middle.isdigit() and not day_first
        day = date(year, int(first), month) if swap else date(year, month, int(first))
    return datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()


def far_jump_back(seconds: Floats) -> int | None:
    """The place of the sample that goes back furthest in time, if by over 20 usual steps."""
    steps = np.diff(seconds)
    if len(steps) and steps.min() < -20 * max(float(np.percentile(abs(steps), 90)), 1e-9):
        return int(steps.argmin()) + 1
    return None


def unwrapped(values: Floats, period: float) -> Floats:
    """A rising count that starts again at each `period`, as if it had not."""
    known = np.isfinite(values)
    steps = np.diff(values[known], prepend=values[known][:1])
    result = values.copy()
    result[known] += period * np.cumsum((steps < -0.75 * period) * 1.0 - (steps > 0.95 * period))
    return result
