"""Tells another writer of a test's output from a device that only limits or delays it."""

from collections import deque

from rigloop.identification.experiments.experiment import Aborted, LoopUnderTest

# Shares of the output's range.
_SAME = 1e-4  # a smaller change is rounding
_SMALL_MOVE = 0.01
_CUT_OFF = 0.3  # a drive may replace a command below this by its lowest one

_MOVES_AWAY = 3
_SCANS_TO_FOLLOW = 20


class OtherWriterCheck:
    """A limited word stays at its limit, and a delayed word moves toward a recent command.

    So there is another writer if the word keeps moving away from all recent commands, or if it
    does not follow the test's first move at all. `first` is the output at the start of the test.
    """

    def __init__(self, tested: LoopUnderTest, first: float) -> None:
        self._tested, self._first = tested, first
        self._clear_move = tested.travel * (_CUT_OFF if first <= tested.limits.low else _SMALL_MOVE)
        self._commands = deque([first], maxlen=_SCANS_TO_FOLLOW)
        self._held: float | None = None
        self._moves_away = self._scans_moved = 0

    def update(self, command: float, held: float | None) -> None:
        """Raises Aborted. `held` is what the word read, or None if it holds its commands."""
        travel, commands, before = self._tested.travel, self._commands, self._held
        commands.append(command)
        self._held = held
        self._scans_moved += abs(command - self._first) > self._clear_move
        if held is None or before is None:
            self._moves_away = 0
            return
        same = _SAME * travel
        self._moves_away += not min(before, *commands) - same < held < max(before, *commands) + same
        is_unmoved = abs(held - self._first) < _SMALL_MOVE * travel
        ignores_commands = is_unmoved and self._scans_moved == _SCANS_TO_FOLLOW
        if ignores_commands or self._moves_away >= _MOVES_AWAY:
            raise Aborted(
                f"another writer has the output: {self._tested.input} reads {held:.4g}, and not "
                f"the test's {command:.4g}. Put the device's own controller in manual, or stop "
                "the program that writes there."
            )
