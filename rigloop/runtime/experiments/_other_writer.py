"""Tells another writer of a test's output from a device that only limits or delays it."""

from rigloop.identification.experiments.experiment import Aborted, LoopUnderTest

# Shares of the output's range.
_SAME = 1e-4
_SMALL_MOVE = 0.01
_CUT_OFF = 0.3  # a drive may replace a command below this by its lowest one

_MOVES_AWAY = 3
_SCANS_TO_FOLLOW = 20


class OtherWriterCheck:
    """A limited word stays at its limit, and a delayed word moves toward the command.

    So there is another writer if the word keeps moving away from a constant command, or if it does
    not follow the test's first move at all. `first` is the output at the start of the test.
    """

    def __init__(self, tested: LoopUnderTest, first: float) -> None:
        self._tested, self._first, self._command = tested, first, first
        self._clear_move = tested.travel * (_CUT_OFF if first <= tested.limits.low else _SMALL_MOVE)
        self._gap: float | None = None
        self._moves_away = self._scans_moved = 0

    def update(self, command: float, held: float | None) -> None:
        """Raises Aborted. `held` is what the word read, or None if it holds its commands."""
        travel = self._tested.travel
        if command != self._command:
            self._command, self._gap, self._moves_away = command, None, 0
        self._scans_moved += abs(command - self._first) > self._clear_move
        if held is None:
            return
        before, self._gap = self._gap, abs(held - command)
        self._moves_away += before is not None and self._gap > before + _SAME * travel
        is_unmoved = abs(held - self._first) < _SMALL_MOVE * travel
        if self._moves_away >= _MOVES_AWAY or (
            is_unmoved and self._scans_moved == _SCANS_TO_FOLLOW
        ):
            raise Aborted(
                f"another writer has the output: {self._tested.input} reads {held:.4g}, and not "
                f"the test's {command:.4g}. Put the device's own controller in manual, or stop "
                "the program that writes there."
            )
