"""A loop's setpoint: the operator's value, the schedule and the ramp."""

from bisect import bisect_right

from rigloop.rig.loops import LoopSettings


class Setpoint:
    """`target` is what was asked for. `working` is the ramped value that the law uses."""

    __slots__ = (
        "_limits", "_next_entry", "_ramp", "_schedule", "given", "moves_by_itself",
        "schedule_delay", "target", "working",
    )  # fmt: skip

    def __init__(self, settings: LoopSettings, limits: tuple[float, float]) -> None:
        self._schedule = settings.schedule
        self._ramp = settings.setpoint_ramp
        self._limits = limits
        self._next_entry = 0
        self.schedule_delay = 0.0  # the seconds for which the schedule has waited for leases
        # Until one is given it follows the measurement, so that a switch to auto holds the level.
        self.given = settings.setpoint is not None
        self.target = self.working = limits[0] if settings.setpoint is None else settings.setpoint
        # Most setpoints move only by `set`, and need no work in a scan.
        self.moves_by_itself = bool(self._schedule or self._ramp or not self.given)

    @property
    def decided(self) -> float | None:
        """The target, or None while it only follows the measurement."""
        return self.target if self.given else None

    def set(self, target: float) -> None:
        self.target, self.given = target, True
        if self._ramp is None:
            self.working = target

    def forget(self) -> None:
        """Follow the measurement again, as if no setpoint had been given."""
        self.given, self.moves_by_itself = False, True

    def skip_schedule_to(self, elapsed: float) -> None:
        time = elapsed - self.schedule_delay
        self._next_entry = bisect_right(self._schedule, time, key=lambda entry: entry[0])

    def follow_schedule(self, elapsed: float) -> bool:
        """Take the schedule's latest entry, if a new one is due."""
        waiting, elapsed = self._next_entry, elapsed + 1e-9
        if waiting == len(self._schedule):
            return False
        if elapsed - self.schedule_delay < self._schedule[waiting][0]:
            return False
        self.skip_schedule_to(elapsed)
        self.set(self._schedule[self._next_entry - 1][1])
        return True

    def advance(self, measurement: float | None, dt: float, *, in_control: bool) -> None:
        """Out of control a ramp waits at the measurement, so that it starts from there."""
        if not self.given and measurement is not None:
            self.target = min(max(measurement, self._limits[0]), self._limits[1])
            self.given = in_control
        if self._ramp is None:
            self.working = self.target
        elif in_control:
            step = self._ramp * dt
            self.working += min(max(self.target - self.working, -step), step)
        elif measurement is not None:
            self.working = measurement
