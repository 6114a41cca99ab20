"""The rig file's [loops] and [groups]."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from rigloop.controllers.kind import ControllerSettings
from rigloop.controllers.python.settings import LawName, Parameters
from rigloop.controllers.table import KINDS
from rigloop.drivers.settings import AlarmSettings
from rigloop.files.toml import KeyProblem, Section
from rigloop.files.value_types import (
    Interval,
    Label,
    Matrix,
    NonNegative,
    Number,
    Positive,
    by_kind,
    shorthand_for,
)

SHORTEST_PERIOD = 0.005


class TripSettings(Section):
    limit: Number
    delay: NonNegative = 0.0
    output: Number | None = None


class LowTripSettings(TripSettings):
    bypass: Positive | None = None


class InterlockSettings(Section):
    """Trips while the signal is on (not 0), unless `when`, `above` or `below` says otherwise."""

    signal: str
    when: Literal["on", "off"] | None = None
    above: Number | None = None
    below: Number | None = None
    delay: NonNegative = 0.0
    output: Number | None = None

    def is_met(self, value: float) -> bool:
        if self.above is not None:
            return value >= self.above
        if self.below is not None:
            return value <= self.below
        return (value == 0) == (self.when == "off")

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if sum(value is not None for value in (self.when, self.above, self.below)) > 1:
            raise ValueError("give only one of when, above and below.")
        return self


def _switch(value: Any) -> Any:
    return "off" if value is False else "trip" if value is True else value


class LoopSettings(Section):
    measure: str
    output: str
    period: float = Field(ge=SHORTEST_PERIOD, le=3600)
    safe_output: Number
    description: Label = ""
    mode: Literal["manual", "auto"] = "manual"
    setpoint: Number | None = None
    schedule: tuple[tuple[NonNegative, Number], ...] = Field((), max_length=100_000)
    setpoint_limits: Interval | None = None
    setpoint_ramp: Positive | None = None
    output_limits: Interval | None = None
    rate_limit: Positive | None = None
    filter_time: NonNegative = 0.0
    grace: float = Field(3.0, ge=0, le=3600)
    after_fault: Literal["resume", "manual"] = "resume"
    trip_high: Annotated[TripSettings | None, shorthand_for("limit")] = None
    trip_low: Annotated[LowTripSettings | None, shorthand_for("limit")] = None
    interlocks: tuple[Annotated[InterlockSettings, shorthand_for("signal")], ...] = ()
    alarm_high: Annotated[AlarmSettings | None, shorthand_for("limit")] = None
    alarm_low: Annotated[AlarmSettings | None, shorthand_for("limit")] = None
    plausibility: Annotated[Literal["trip", "alarm", "off"], BeforeValidator(_switch)] = "trip"
    controller: Annotated[SerializeAsAny[ControllerSettings] | None, by_kind(KINDS)] = None

    @property
    def law_signals(self) -> dict[str, str]:
        """The other signals that the controller reads, by the key that names each."""
        return self.controller.signals if self.controller else {}

    @property
    def feedforward(self) -> str | None:
        return self.law_signals.get("feedforward")

    @property
    def interlocks_by_key(self) -> dict[str, InterlockSettings]:
        """By the names of their alarms."""
        keyed: dict[str, InterlockSettings] = {}
        for interlock in self.interlocks:
            key = f"interlock.{interlock.signal}"
            while key in keyed:
                key += "+"
            keyed[key] = interlock
        return keyed

    @property
    def inputs(self) -> list[str]:
        """Every signal that the loop reads."""
        interlocks = (interlock.signal for interlock in self.interlocks)
        return [self.measure, *interlocks, *self.law_signals.values()]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for position, (earlier, later) in enumerate(pairwise(self.schedule), start=1):
            if later[0] <= earlier[0]:
                raise KeyProblem(["schedule", position], "must come later than the one before.")
        if self.trip_low and self.trip_high and self.trip_low.limit >= self.trip_high.limit:
            raise KeyProblem(["trip_low"], "must be below trip_high.")
        try:
            if self.controller:
                self.controller.check_loop(self.period, self.filter_time)
        except KeyProblem as problem:
            raise KeyProblem(["controller", *problem.keys], str(problem)) from None
        return self


class StateSpaceSettings(Section):
    """dx/dt = a x + b e, u = c x + d e, with e = setpoint - measurement and time in seconds."""

    a: Matrix = Field(max_length=200)
    b: Matrix
    c: Matrix
    d: Matrix


class GroupSettings(Section):
    """Loops that are controlled together. Rows and columns follow the order of `loops`."""

    loops: tuple[str, ...] = Field(min_length=1, max_length=50)
    decoupler: Matrix | None = None
    state_space: StateSpaceSettings | None = None
    law: LawName | None = None
    parameters: Parameters | None = None

    @model_validator(mode="after")
    def _shapes(self) -> Self:
        size = len(self.loops)
        if sum(law is not None for law in (self.decoupler, self.state_space, self.law)) != 1:
            raise ValueError("needs either decoupler or state_space, or else law.")
        if self.parameters is not None and not self.law:
            raise KeyProblem(["parameters"], "is for a law in Python. Remove it.")
        if self.decoupler is not None:
            _require_shape(["decoupler"], self.decoupler, size, size)
            _require_invertible(self.decoupler)
        if system := self.state_space:
            order = len(system.a)
            _require_shape(["state_space", "a"], system.a, order, order)
            _require_shape(["state_space", "b"], system.b, order, size)
            _require_shape(["state_space", "c"], system.c, size, order)
            _require_shape(["state_space", "d"], system.d, size, size)
        return self


def _require_shape(keys: list[str], matrix: Matrix, rows: int, columns: int) -> None:
    if len(matrix) != rows or any(len(row) != columns for row in matrix):
        raise KeyProblem(keys, f"must have {rows} rows of {columns} numbers.")


def _require_invertible(matrix: Matrix) -> None:
    import numpy as np

    if np.linalg.matrix_rank(matrix) < len(matrix) or not np.diag(matrix).all():
        raise KeyProblem(["decoupler"], "must be invertible, with no 0 on its diagonal.")
