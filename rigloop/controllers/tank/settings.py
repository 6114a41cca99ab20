"""The tank controller's settings, their checks, and the law that they make."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from rigloop.control.limits import Limits
from rigloop.control.response import Response
from rigloop.control.tank.curves import FlowCurve
from rigloop.control.tank.model import TankModel
from rigloop.control.tank.pi import TankLaw
from rigloop.controllers.abilities import (
    AsksForResponse,
    GivesWarnings,
    HasFaceplate,
    HasTankModel,
    KnowsItsSpeed,
    TunesItself,
)
from rigloop.controllers.kind import ControlLaw, ControllerSettings, LawInput, LoopSetup, SelfTuner
from rigloop.controllers.tank._self_tuning import TankSelfTuner
from rigloop.controllers.tank.keys import FlowTable, LyingCylinder, TankKeys
from rigloop.files.toml import KeyProblem
from rigloop.files.value_types import MAX_MAGNITUDE, Interval, NonNegative

_SHORTEST_SETTLING_TIME = 0.005
_FEWEST_SCANS_TO_SETTLE = 10
_USABLE_DELAY_MARGIN = 0.8
_NEAR_LEARNT_LEVELS = 0.05  # a setpoint may be this share of their range outside `levels`
_OPTIONAL_KEYS = ("lag", "area", "shape", "flow", "droop", "actuator", "valve", "feed", "levels")


class TankSettings(
    TankKeys,
    ControllerSettings,
    HasTankModel,
    AsksForResponse,
    KnowsItsSpeed,
    TunesItself,
    GivesWarnings,
    HasFaceplate,
):
    """Without `a` and `b` the loop runs in manual only, until an experiment finds them."""

    PLC_TEMPLATE: ClassVar[str | None] = "tank/law.st.j2"
    # No command may change these keys, since they say how the rig is built or protect it.
    _FILE_ONLY: ClassVar[tuple[str, ...]] = ("actuator", "valve")

    kind: Literal["tank"]
    a: NonNegative | None = None
    b: Annotated[float, Field(ge=1e-12, le=1e12)] | None = None
    flow: FlowTable | None = None
    feed: NonNegative = 0.0
    levels: Interval | None = None
    settling_time: float = Field(ge=_SHORTEST_SETTLING_TIME, le=MAX_MAGNITUDE)
    overshoot: float = Field(4.321, ge=0, le=50)
    gains: Literal["exact", "published"] = "exact"
    self_tuning: Literal["off", "advise", "on"] = "off"

    @property
    def is_tuned(self) -> bool:
        return self.b is not None

    @property
    def model(self) -> TankModel | None:
        return self.model_with() if self.is_tuned else None

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A plain tank's tuning shows none of the other tanks' keys."""
        unused = set(_OPTIONAL_KEYS) - set(self._in_use(*_OPTIONAL_KEYS))
        return {key: value for key, value in dump(self).items() if key not in unused}

    @property
    def direction(self) -> int:
        return 1 if self.actuator == "inlet" else -1

    @property
    def response(self) -> Response:
        return Response(self.settling_time, self.overshoot)

    def shortest_settling_time(self, period: float, filter_time: float) -> float:
        """The fastest response that the sampling, the delay and the filter leave stable."""
        lag = self.delay + self.lag + filter_time + period / 2
        margin_per_second = _USABLE_DELAY_MARGIN * self.response.delay_margin / self.settling_time
        return max(_FEWEST_SCANS_TO_SETTLE * period, lag / margin_per_second)

    @model_validator(mode="after")
    def _whole_model(self) -> Self:
        if self.a and self.a < 1 / MAX_MAGNITUDE:
            raise KeyProblem(["a"], "is too small to compute with. Give 0 for a shut outlet.")
        if (self.a is None) != (self.b is None):
            missing = "a" if self.a is None else "b"
            raise KeyProblem(
                [missing], "is required too. `rigloop experiment fill-drain` finds it."
            )
        self._check_flow_table("flow")
        if self.actuator == "outlet" and self.self_tuning != "off":
            raise KeyProblem(
                ["self_tuning"],
                "is not possible at an outlet, where a change of the unmeasured feed looks like a "
                "change of the model. Remove it.",
            )
        return self

    def check_loop(self, period: float, filter_time: float) -> None:
        shortest = self.shortest_settling_time(period, filter_time)
        if self.settling_time < shortest * (1 - 1e-9):
            raise KeyProblem(
                ["settling_time"],
                f"{self.settling_time:g} s is too fast for period = {period:g} s with this "
                f"overshoot, delay and filter_time. Ask for {1.01 * shortest:.3g} s or more, or "
                "shorten the period.",
            )

    def check_output(self, highest: float) -> None:
        # With such a u0 (in percent, say, for a pump in volts) any demand would give full flow.
        if self.u0 >= highest:
            raise KeyProblem(
                ["u0"],
                f"{self.u0:g} leaves the pump no range. Give the command at which it starts to "
                f"deliver, in the output's unit and below {highest:g}.",
            )
        if self.flow and (threshold := FlowCurve(self.flow).threshold) >= highest:
            raise KeyProblem(
                ["flow"],
                f"starts to rise at {threshold:g}, but the output ends at {highest:g}. Give the "
                "commands in the output's unit.",
            )

    def check_change(self, old: Self) -> None:
        if old.is_tuned and not self.is_tuned:
            raise KeyProblem([], "a and b must be numbers.")
        for key in self._FILE_ONLY:
            if getattr(self, key) != getattr(old, key):
                raise KeyProblem([key], "can only be changed in the rig file.")

    def safety_warning(self, safe: float, on_trip_high: float, limits: Limits) -> str | None:
        if self.actuator == "inlet":
            return None
        # Without a model, an outlet that is less than half open is taken to be unsafe.
        model, enough = self.model, (limits.low + limits.high) / 2
        if model and model.feed and model.levels:
            top = max(model.levels[1], math.nextafter(model.h0, math.inf))
            needed = model.drive_for(top, max(model.feed - model.outflow(top), 0.0))
            enough = min(model.command_for(needed), limits.high)
        for key, output in (("safe_output", safe), ("the output of trip_high", on_trip_high)):
            if output < enough:
                return (
                    f"{key} is {output:g}, at which the outlet may not carry the feed, so the tank "
                    f"can overflow. Give {limits.high:g}, unless something else stops the feed."
                )
        return None

    def setpoint_warning(self, setpoint: float) -> str | None:
        if not self.levels:
            return None
        low, high = self.levels
        near = _NEAR_LEARNT_LEVELS * (high - low)
        if low - near <= setpoint <= high + near:
            return None
        return (
            f"the setpoint is outside the levels {low:.3g} to {high:.3g} that the model was learnt "
            "on, so the response may differ from the one asked"
        )

    def make_law(self, period: float, limits: Limits) -> ControlLaw:
        model, exact = self.model, self.gains == "exact"
        assert model
        return _OneTankLaw(TankLaw(model, self.response, period, limits, exact=exact))

    def make_self_tuner(self, loop: LoopSetup, previous: SelfTuner | None) -> SelfTuner | None:
        if self.self_tuning == "off":
            return None
        shape = self.model_with(a=1.0, b=1.0, droop=self.droop / (self.b or 1.0) ** 2)
        applies = self.self_tuning == "on"
        return TankSelfTuner(self, shape, self.response, loop, previous, applies=applies)

    def without_self_tuning(self) -> Self:
        return self.model_copy(update={"self_tuning": "off"})

    def time_scale(self, period: float) -> float:
        return self.settling_time

    def response_time(self, period: float, unit_gain: float) -> float:
        return self.settling_time

    def labels(self) -> Mapping[str, tuple[str, str]]:
        labels = {
            "settling_time": ("Settling time, to within 1 %", "s"),
            "overshoot": ("Overshoot", "%"),
            "a": ("Outflow coefficient a", "\u221a{y}/s"),
            "b": ("Pump gain b", "{y}/({u}\u00b7s)"),
            "u0": ("Pump threshold u0", "{u}"),
            "h0": ("Level offset h0", "{y}"),
            "gamma": ("Pump exponent gamma", ""),
            "delay": ("Delay", "s"),
            "lag": ("Actuator lag", "s"),
            "droop": ("Pump droop", "{y}/s\u00b2"),
            "gains": ("Gains", ""),
            "self_tuning": ("Self-tuning", ""),
        }
        hidden = [key for key in ("lag", "droop") if not getattr(self, key)]
        hidden += ["u0", "gamma"] if self.flow else []
        hidden += ["self_tuning"] if self.actuator == "outlet" else []
        if self.valve:
            labels["b"] = ("Valve gain b", "\u221a{y}/({u}\u00b7s)")
        return {key: label for key, label in labels.items() if key not in hidden}

    def drawing(self) -> dict[str, Any]:
        """`tank` says how it differs from a plain one. `outline` has rows of (level, width)."""
        tank: dict[str, Any] = {}
        if table := self.area_table:
            # A round tank's width is the root of its area. A lying cylinder's is in proportion.
            power = 1.0 if isinstance(self.shape, LyingCylinder) else 0.5
            tank["outline"] = [(round(level, 9), round(area**power, 4)) for level, area in table]
        if self.actuator == "outlet":
            tank["actuator"] = "outlet valve" if self.valve else "outlet pump"
        shown: dict[str, Any] = {"drawing": "tank"}
        return shown | {"tank": tank} if tank else shown

    def summary(self) -> str:
        return f"settle in {{settling_time}} s, overshoot {round(self.overshoot, 1):g}\u00a0%"


class _OneTankLaw:
    def __init__(self, pi: TankLaw) -> None:
        self._pi, self.track = pi, pi.track

    def reset(self, scan: LawInput) -> None:
        self._pi.reset(scan.setpoint, scan.measurement, scan.output)

    def update(self, scan: LawInput) -> float:
        return self._pi.update(scan.setpoint, scan.measurement, scan.dt)
