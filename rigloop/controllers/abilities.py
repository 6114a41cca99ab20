"""What a kind of controller may do besides control: one small protocol for each ability.

A kind has an ability by naming it as a base class. A key that happens to be called `model` then
claims nothing, a missing method is an error, and `isinstance` is quick enough for a scan.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from rigloop.control.limits import Limits
from rigloop.control.response import Response
from rigloop.control.tank.model import TankModel
from rigloop.controllers.kind import ControllerSettings, LoopSetup, SelfTuner

USUAL_SCANS_TO_RESPOND = 100


class KnowsItsSpeed(ABC):
    """The settings show how fast the plant is. Other loops are judged by their period."""

    @abstractmethod
    def time_scale(self, period: float) -> float:
        """About how many seconds the loop takes to respond. Experiments use it."""

    @abstractmethod
    def response_time(self, period: float, unit_gain: float) -> float:
        """Seconds within which the measurement begins to answer the output, for the monitor.

        `unit_gain` is the output's range over the measurement's.
        """


class HasTankModel(ABC):
    @property
    @abstractmethod
    def model(self) -> TankModel | None:
        """The plant, for the monitor's tank detectors. None until the loop is tuned."""


class AsksForResponse(ABC):
    @property
    @abstractmethod
    def response(self) -> Response:
        """The asked response, which the trend draws beside the measurement."""


class TunesItself(ABC):
    @abstractmethod
    def make_self_tuner(self, loop: LoopSetup, previous: SelfTuner | None) -> SelfTuner | None:
        """Called after each change of the settings, with the tuner that ran before it."""

    @abstractmethod
    def without_self_tuning(self) -> Self: ...


class GivesWarnings(ABC):
    @abstractmethod
    def safety_warning(self, safe: float, on_trip_high: float, limits: Limits) -> str | None:
        """Why the loop's safe output, or its output after a `trip_high`, is not safe."""

    @abstractmethod
    def setpoint_warning(self, setpoint: float) -> str | None:
        """Why the tuning may not hold at this setpoint."""


class HasFaceplate(ABC):
    """Without this, the dashboard shows a gauge, and each key that a command can change."""

    @abstractmethod
    def summary(self) -> str:
        """The tuning in one line. The dashboard replaces {key} with that number."""

    @abstractmethod
    def labels(self) -> Mapping[str, tuple[str, str]]:
        """The tuning form, as key: (label, unit).

        In a unit, {y} stands for the measurement's unit and {u} for the output's.
        """

    def drawing(self) -> dict[str, Any]:
        """The faceplate's keys that choose and shape its drawing, if that is not a gauge."""
        return {}


def time_scale_of(controller: ControllerSettings | None, period: float) -> float:
    if isinstance(controller, KnowsItsSpeed):
        return controller.time_scale(period)
    return USUAL_SCANS_TO_RESPOND * period


def response_time_of(
    controller: ControllerSettings | None, period: float, unit_gain: float
) -> float:
    if isinstance(controller, KnowsItsSpeed):
        return controller.response_time(period, unit_gain)
    return USUAL_SCANS_TO_RESPOND * period


def tank_model_of(controller: ControllerSettings | None) -> TankModel | None:
    return controller.model if isinstance(controller, HasTankModel) else None


def summary_of(controller: ControllerSettings) -> str:
    return controller.summary() if isinstance(controller, HasFaceplate) else controller.kind


def in_words(controller: ControllerSettings) -> str:
    """The summary with its values filled in, for the journal."""
    return summary_of(controller).format_map(dict(controller))
