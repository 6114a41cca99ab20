"""Connects loops to a law that the user wrote, which may be slow, hang or fail."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, Protocol

from rigloop.controllers.python.host import Host, Message
from rigloop.runtime.engine._laws import Law, bounds_of
from rigloop.runtime.engine._loop import Loop
from rigloop.runtime.engine.alarms import AlarmBoard
from rigloop.runtime.engine.modes import AUTO, CONTINUE, RESTART, Order

LONGEST_START = 60.0  # real seconds to import the file and make the object


class Runner(Protocol):
    """Where the user's code runs. No method may block. One request is open at a time."""

    at: str  # the user's line that was last seen running

    def send(self, request: Message) -> None: ...

    def take(self) -> Message | None:
        """The answer to the open request, once, if it has come."""

    def close(self) -> None: ...


class InProcess:
    """Runs the law in this process. In virtual time it cannot be late, and can be debugged."""

    def __init__(self) -> None:
        self.at = ""
        self._host = Host()
        self._answer: Message | None = None

    def send(self, request: Message) -> None:
        with redirect_stdout(sys.stderr):  # standard output is for results
            self._answer = self._host.answer(json.loads(json.dumps(request)))

    def take(self) -> Message | None:
        answer, self._answer = self._answer, None
        return answer

    def close(self) -> None:
        pass


class UserLaw(Law):
    """Each scan: `control` sends a request, and `collect` applies the answer if it has come.

    Until an answer comes, the outputs hold. Any failure trips the loops that are in auto, and ends
    the runner. The next change to auto starts a new one, from the file as it is then.
    """

    def __init__(
        self,
        loops: Sequence[Loop],
        law: tuple[str, dict[str, Any]],
        folder: Path,
        board: AlarmBoard,
        *,
        group: bool,
        signals: Callable[[], Mapping[str, float | None]],
    ) -> None:
        super().__init__(loops)
        self._name, parameters = law
        self._start = {
            "law": self._name,
            "parameters": parameters,
            "folder": str(folder.resolve()),
            "group": group,
        }
        self._signals, self._clock = signals, board.clock
        self._grace = min(loop.settings.grace for loop in loops)
        self._alarms = [board.add("law_absent", "medium", loop.name) for loop in loops]
        self.make_runner: Callable[[], Runner] = InProcess
        self.runner: Runner | None = None
        self.open: str | None = None  # the request that awaits its answer: start, reset or update
        self._started_at = self._since_request = 0.0
        self._bounds: tuple[list[float], list[float]] = [], []  # lows and highs, in this scan
        self._needs_reset = True  # while it is True, the answer to an open `update` is ignored
        self._failure: str | None = None
        self._measurements: list[float | None] = [None] * len(loops)  # the last good ones

    def start(self) -> None:
        self.runner, self._failure, self._needs_reset = self.make_runner(), None, True
        self.open, self._started_at = "start", self._clock.real_seconds()
        self.runner.send(self._start)

    def control(self, dt: float) -> None:
        self._bounds = bounds_of(self.loops, dt)
        self._since_request += dt
        driven = [loop for loop in self.loops if loop.in_control]
        if not driven or any(loop.handover is RESTART for loop in driven):
            self._needs_reset = True
        if not self.runner and (driven or not self._failure):
            self.start()
        self.collect()
        absent = self._failure
        if self.open == "start":
            absent = "is starting, so the output holds" if driven else None
            if self._clock.real_seconds() - self._started_at > LONGEST_START:
                self._fail(f"did not start within {LONGEST_START:g} s")
        elif self.open:
            absent = "is late, so the output holds" if driven else None
            if self._since_request >= self._grace - 1e-9:
                self._fail(f"gave no answer within its grace of {self._grace:g} s")
        elif self.runner and driven:
            self._ask()
        for loop, alarm in zip(self.loops, self._alarms, strict=True):
            tripped = loop.guards.trips.is_latched("law")
            alarm.set(f"{self._name} {absent}" if absent and not tripped else None)

    def collect(self) -> None:
        if not (self.runner and (answer := self.runner.take())):
            return
        self.open = None
        if "error" in answer:
            self._fail(f"failed. {answer['error']}", answer["at"])
        elif answer["outputs"] and not self._needs_reset:
            rows = zip(self.loops, answer["outputs"], *self._bounds, strict=True)
            for loop, output, low, high in rows:
                if loop.in_control and loop.mode is AUTO:  # a command may have come meanwhile
                    loop.output = min(max(output, low), high)

    def close(self) -> None:
        if self.runner:
            self.runner.close()
        self.runner = self.open = None

    def _ask(self) -> None:
        assert self.runner
        limits = []
        for index, loop in enumerate(self.loops):
            if loop.measurement is not None:
                self._measurements[index] = loop.measurement
            if loop.in_control:
                loop.output, loop.handover = loop.limits.clip(loop.output), CONTINUE
            own = loop.limits.low, loop.limits.high
            limits.append(own if loop.in_control else (loop.output, loop.output))
        setpoints = [loop.setpoint.working for loop in self.loops]
        self.open = "reset" if self._needs_reset else "update"
        request = {
            "call": self.open,
            "setpoint": setpoints,
            "measurement": [
                setpoint if value is None else value
                for value, setpoint in zip(self._measurements, setpoints, strict=True)
            ],
            "output": [
                loop.destination.in_force(loop.output) if loop.in_control else loop.output
                for loop in self.loops
            ],
            "limits": limits,
            "dt": self.loops[0].settings.period if self._needs_reset else self._since_request,
            "signals": self._signals(),
        }
        self._needs_reset, self._since_request = False, 0.0
        self.runner.send(request)

    def _fail(self, what: str, place: str = "") -> None:
        place = place or (self.runner.at if self.runner else "")
        self._failure = f"{what}{place and f', at {place}'}"
        self.close()
        for loop in self.loops:
            if loop.order is Order.AUTO:
                loop.trip("law", f"{self._name} {self._failure}")
