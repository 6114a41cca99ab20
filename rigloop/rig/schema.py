"""The whole rig file, and the questions that other parts ask of it."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import Field, PrivateAttr, field_validator, model_validator

from rigloop.control.limits import Limits
from rigloop.controllers.python.settings import PythonSettings
from rigloop.drivers.rehearsal import ModbusPlcs, SimulatorAddress, modbus_plc, simulator_units
from rigloop.drivers.settings import SignalSettings
from rigloop.files.toml import Section
from rigloop.files.value_types import Label, Name
from rigloop.rig.devices import AnyPlc, AnySignal, pair_signals_with_plcs
from rigloop.rig.loops import GroupSettings, LoopSettings
from rigloop.rig.mqtt import MqttSettings
from rigloop.rig.sim import SimSettings
from rigloop.rig.web import WebSettings

RIG_VERSION = 1


class HistorySettings(Section):
    days: float = Field(30.0, gt=0, le=36_500)
    megabytes: float = Field(1000.0, ge=1, le=1e7)


class RestartSettings(Section):
    max_age: float = Field(600.0, ge=0)


class Rig(Section):
    """A checked rig file. Get one from `read_rig`; its attributes are internal."""

    version: int = RIG_VERSION
    name: Label = ""
    plcs: dict[Name, AnyPlc] = Field(min_length=1, max_length=247)
    signals: dict[Name, AnySignal] = Field(min_length=1, max_length=20_000)
    loops: dict[Name, LoopSettings] = Field(default_factory=dict, max_length=5000)
    groups: dict[Name, GroupSettings] = Field(default_factory=dict)
    history: HistorySettings = Field(default_factory=HistorySettings)
    restart: RestartSettings = Field(default_factory=RestartSettings)
    web: WebSettings = Field(default_factory=WebSettings)
    mqtt: MqttSettings | None = None
    sim: SimSettings = Field(default_factory=SimSettings)

    _path: Path = PrivateAttr(Path("rig.toml"))

    @property
    def path(self) -> Path:
        return self._path

    @property
    def title(self) -> str:
        return self.name or self.path.stem

    def plc_of(self, signal: str) -> str:
        return self.signals[signal].plc or next(iter(self.plcs))

    def signals_of(self, plc: str) -> list[str]:
        return [name for name in self.signals if self.plc_of(name) == plc]

    def points_of(self, plc: str) -> Iterator[SignalSettings]:
        """The points of the PLC's signals."""
        for name in self.signals_of(plc):
            yield from self.signals[name].points(name).values()

    def secondary_of(self, loop: str) -> str | None:
        """The loop whose setpoint is this loop's output, in a cascade."""
        output = self.loops[loop].output
        return None if output in self.signals else output.removeprefix("loops.")

    def primaries(self) -> dict[str, str]:
        """For each loop whose setpoint comes from another loop, that other loop."""
        return {inner: outer for outer in self.loops if (inner := self.secondary_of(outer))}

    def controlled_by_groups(self) -> set[str]:
        """The loops that have no controller of their own, since their group has one for all."""
        groups = (group for group in self.groups.values() if not group.decoupler)
        return {loop for group in groups for loop in group.loops}

    def user_laws(self) -> dict[tuple[str, ...], tuple[str, dict[str, Any]]]:
        """Each law in Python, as its name and parameters, by the loops that it controls."""
        laws = {g.loops: (g.law, g.parameters or {}) for g in self.groups.values() if g.law}
        for name, loop in self.loops.items():
            if isinstance(own := loop.controller, PythonSettings):
                laws[name,] = own.law, own.parameters
        return laws

    def output_unit(self, loop: str) -> str:
        inner = self.secondary_of(loop)
        return self.signals[self.loops[inner].measure if inner else self.loops[loop].output].unit

    def output_range(self, loop: str) -> tuple[float, float]:
        """What the output could be, before the loop narrows it."""
        if inner := self.secondary_of(loop):
            return self.setpoint_limits(inner)
        return self.signals[self.loops[loop].output].bounds

    def output_limits(self, loop: str) -> Limits:
        settings = self.loops[loop]
        low, high = settings.output_limits or self.output_range(loop)
        return Limits(low, high, settings.rate_limit or math.inf)

    def setpoint_limits(self, loop: str) -> tuple[float, float]:
        settings = self.loops[loop]
        return settings.setpoint_limits or self.signals[settings.measure].bounds

    def setpoint_problem(self, loop: str, value: float) -> str | None:
        """Why the loop cannot take this setpoint, if it cannot."""
        settings = self.loops[loop]
        low, high = self.setpoint_limits(loop)
        if not low <= value <= high:
            unit = f" {self.signals[settings.measure].unit}".rstrip()
            return f"{value:g} is out of range. Give {low:g} to {high:g}{unit}."
        if settings.trip_high and value >= settings.trip_high.limit:
            return f"{value:g} would trip. Stay below trip_high, {settings.trip_high.limit:g}."
        if settings.trip_low and value <= settings.trip_low.limit:
            return f"{value:g} would trip. Stay above trip_low, {settings.trip_low.limit:g}."
        return None

    def has_tuning(self, loop: str) -> bool:
        controller = self.loops[loop].controller
        return controller.is_tuned if controller else loop in self.controlled_by_groups()

    def sim_endpoint(self) -> SimulatorAddress:
        return self.sim.listens_at(self.plcs)

    def modbus_plcs(self) -> ModbusPlcs:
        """The PLCs as the simulator serves them: one of another driver has a stand-in."""
        return {name: modbus_plc(plc, self.points_of(name)) for name, plc in self.plcs.items()}

    def sim_units(self) -> dict[str, int]:
        return simulator_units(self.plcs)

    _pair_signals = model_validator(mode="before")(pair_signals_with_plcs)

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != RIG_VERSION:
            raise ValueError(f"this rigloop reads version {RIG_VERSION}. Install a newer rigloop.")
        return version
