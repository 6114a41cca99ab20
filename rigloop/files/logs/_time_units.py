"""A time column of plain numbers as seconds, by the unit in its name or by how they look."""

import re

import numpy as np

from rigloop.files.logs._times import DAY, stamp_seconds, unwrapped
from rigloop.identification.samples import Floats

_UNITS = {
    r"ns|nanos\w*": 1e-9,
    r"us|usecs?|\u03bcs|mi[ck]ros\w*|\u043c\u043a\u0441": 1e-6,
    r"ms|msecs?|mill?is\w*|\u043c\u0441|毫秒|ミリ秒": 1e-3,
    r"s|se[ckg]s?|se[ckg][ou]nd\w*|\u0441|\u0441\u0435\u043a\w*|秒|초": 1.0,
    r"mins?|mn|minut\w*|мин\w*|分|分钟|분": 60.0,
    r"h|hrs?|hours?|stunden?|heures?|horas?|ч|час\w*|小时": 3600.0,
    r"d|days?|tagen?|jours?|d[ií]as?": DAY,
}
_MULTIPLE = re.compile(r"(?:in |[x*] ?)?(1/)?(\d{1,6}(?:[.,]\d{1,6})?) ?([^\W\d_]+)")
_USUAL_STEPS = np.array([0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 10, 15, 20, 30, 60, 120, 300])  # s


def number_seconds(values: Floats, name: str) -> tuple[Floats, list[str]]:
    """Seconds, and a warning if their unit is uncertain. A timer that wraps is unwrapped."""
    top = float(np.nanmax(values))
    for period in (2.0**16, 2.0**32):
        if 0.9 * period < top < period:
            values = unwrapped(values, period)
    unit, hinted = _named_unit(name[:200])
    if unit:
        return values * unit, []
    if (seconds := _since_1970(values)) is not None:
        return seconds, []
    if guess := _as_days(values) or _as_clock(values):
        return guess[0], [
            f"{name!r:.40} is read as {guess[1]}. If it holds seconds, name it 'time (s)'."
        ]
    warning = (
        f"The unit of {name!r:.40} is not known, and is taken as seconds. If it is not, "
        "give `dt=`, or name the column as in 'time (min)'."
    )
    return values, [warning] if hinted or _may_be_dates(values) else []


def _units_in(text: str) -> list[float]:
    """The length of each unit of time that the words in `text` name."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"of[ _]?(the[ _]?)?day", "", text.casefold()))
    return [
        seconds
        for pattern, seconds in _UNITS.items()
        if any(re.fullmatch(f"(?:time|t(?=m))?(?:{pattern})", word) for word in words)
    ]


def _named_unit(name: str) -> tuple[float | None, bool]:
    """The unit's length, if that is clear, and whether the name hints at any."""
    found = re.search(r"[\[(]\s*([^\[\]()]*[^\[\]()\s])", name)
    bracket = found[1].casefold() if found else ""
    if multiple := _MULTIPLE.fullmatch(bracket):
        count, units = float(multiple[2].replace(",", ".")), _units_in(multiple[3])
        if count and units:
            return units[0] / count if multiple[1] else units[0] * count, True
    if re.search(r"\d", bracket) and "since" not in bracket:  # as in "1e-3 s"
        return None, True
    units = _units_in(bracket)
    if not units and any(map(_units_in, re.findall(r"\d([^\W\d_]+)", name))):
        return None, True  # "time_10ms" may give the unit, or only the sample time
    units = units or _units_in(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name))
    return units[0] if len(units) == 1 else None, bool(bracket or units)


def _since_1970(values: Floats) -> Floats | None:
    """Unix times, and dates and times run together as 20260301235930."""
    least, top = float(np.nanmin(values)), float(np.nanmax(values))
    for per_second in (1.0, 1e3, 1e6, 1e9):
        if 1e9 < least / per_second <= top / per_second < 4.3e9:
            return values / per_second
    if 1.97e13 < least <= top < 2.1e13:
        cells = [f"{v // 1e6:.0f}T{v % 1e6 // 1:06.0f}" for v in values.tolist()]
        seconds = stamp_seconds(cells) + values % 1
        if (np.isfinite(seconds) == np.isfinite(values)).all():
            return seconds
    return None


def _may_be_dates(values: Floats) -> bool:
    """Whether these could be this century's days, as a spreadsheet or MATLAB counts them."""
    least, top = float(np.nanmin(values)), float(np.nanmax(values))
    serial = 36500 < least < 73000 or 730000 < least < 767000
    return serial and top - least < len(values) / 200


def _as_days(values: Floats) -> tuple[Floats, str] | None:
    """Reads days. Seconds can have the same range, so the step must be a usual sample time."""
    steps = abs(np.diff(values[np.isfinite(values)]))
    if len(steps) < 2:
        return None
    step = float(steps[steps <= 3 * np.median(steps)].mean())  # a mean, as the days are rounded
    usual = np.isclose(step * DAY, _USUAL_STEPS, rtol=0.01).any()
    if _may_be_dates(values) and (usual or step < 9e-5):
        return (values - np.nanmin(values)) * DAY, "dates counted in days"
    if usual and step < 1e-3 and 0 <= np.nanmin(values) <= np.nanmax(values) < 2:
        return (values - np.nanmin(values)) * DAY, "fractions of a day"
    return None


def _as_clock(values: Floats) -> tuple[Floats, str] | None:
    """Reads hhmmss, which jumps by 40 extra at each minute. It takes two jumps to be sure."""
    known = np.isfinite(values)
    digits = values[known]
    if ((digits < 0) | (digits >= 240000) | (digits % 100 >= 60) | (digits % 1e4 >= 6000)).any():
        return None
    clock = unwrapped(values // 1e4 * 3600 + values // 100 % 100 * 60 + values % 100, DAY)
    steps, written = np.diff(clock[known]), np.diff(digits)
    if np.sum(abs(written - steps) > 1) > 1 and np.ptp(steps) < 0.25 * min(np.ptp(written), 40):
        return clock - np.nanmin(clock), "clock times, hhmmss"
    return None
