"""Whether a word holds what was written to it."""

from collections import Counter, deque

_SCANS = 3  # in a row, before a check starts or stops failing


class WordCheck:
    """An analogue word. A gateway's copy may be some scans old, so any recent value passes."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.is_failing = False
        self._recent: deque[float] = deque(maxlen=_SCANS)
        self._against = 0  # scans in a row that contradict `is_failing`

    def update(self, held: float | None, written: float) -> None:
        self._recent.append(written)
        holds = held is not None and any(abs(held - v) <= self.tolerance for v in self._recent)
        self._against = self._against + 1 if holds == self.is_failing else 0
        if self._against == _SCANS:
            self.is_failing, self._against = not holds, 0


class SwitchCheck:
    """An on-off word. If stuck, it still matches one state, so each state has its own count."""

    tolerance = 0.5

    def __init__(self) -> None:
        self.is_failing = False
        self.stuck_at: float | None = None
        self._misses: Counter[float] = Counter()

    def update(self, held: float | None, written: float) -> None:
        self._misses[written] = 0 if held == written else self._misses[written] + 1
        self.is_failing = max(self._misses.values()) >= _SCANS
        if self._misses[written] >= _SCANS or not self.is_failing:
            self.stuck_at = held if self.is_failing else None
