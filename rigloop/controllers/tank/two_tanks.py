"""kind = "two-tanks": a pump fills one tank, which drains into the one that is controlled."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from rigloop.control.limits import Limits
from rigloop.control.tank.chain import ChainLaw, longest_dead_time
from rigloop.controllers.kind import ControlLaw, LawInput
from rigloop.controllers.tank.keys import UpperTankKeys
from rigloop.controllers.tank.settings import TankSettings
from rigloop.files.toml import KeyProblem
from rigloop.files.value_types import Number

_DEFAULT_LIMIT = 0.9  # without upper_limit, the upper level may use this share of its range


class TwoTanksSettings(UpperTankKeys, TankSettings):
    SIGNAL_KEYS = ("upper",)
    PLC_TEMPLATE = None
    _FILE_ONLY = ("upper_limit", "max_steady_output")

    kind: Literal["two-tanks"]  # type: ignore[assignment]
    upper_a: float | None = Field(None, ge=1e-12, le=1e12)
    upper_limit: Number | None = None
    max_steady_output: Number | None = None

    @model_validator(mode="after")
    def _suits_the_actuator(self) -> Self:
        for key in self._in_use("actuator", "valve", "feed", "droop", "gains"):
            raise KeyProblem([key], 'is for kind = "tank". Remove it.')
        if self.self_tuning != "off":
            raise KeyProblem(
                ["self_tuning"],
                'kind = "two-tanks" has none. Remove it; `rigloop experiment fill-drain` renews '
                "the model.",
            )
        return self

    @model_validator(mode="after")
    def _upper_is_protected(self) -> Self:
        if self.is_tuned and self.upper_a is None:
            raise KeyProblem(
                ["upper_a"], "is required with a and b. `rigloop experiment fill-drain` finds it."
            )
        if self.upper is None and self.upper_limit is not None:
            raise KeyProblem(
                ["upper_limit"], "needs `upper`, the level's signal. Or give max_steady_output."
            )
        if self.upper is None and self.max_steady_output is None:
            raise KeyProblem(
                ["max_steady_output"],
                "is required without `upper`. Give the highest output that can be held for ever "
                "with the upper tank safely below its rim.",
            )
        return self

    def for_signals(self, bounds: Mapping[str, tuple[float, float]]) -> Self:
        if "upper" not in bounds:
            return self
        low, high = bounds["upper"]
        if self.upper_limit is None:
            limit = low + _DEFAULT_LIMIT * (high - low)
            if limit <= self.upper_h0:
                raise KeyProblem(["upper_h0"], f"must be below the upper level's limit, {limit:g}.")
            return self.model_copy(update={"upper_limit": limit})
        if not low < self.upper_limit < high:
            raise KeyProblem(
                ["upper_limit"],
                f"{self.upper_limit:g} must lie inside the range of {self.upper}, {low:g} to "
                f"{high:g}, where the sensor can see it passed.",
            )
        return self

    def check_output(self, highest: float) -> None:
        super().check_output(highest)
        if (most := self.max_steady_output) is None:
            return
        model = self.model
        if most > highest or not (model is None or model.inflow(most)):
            raise KeyProblem(
                ["max_steady_output"],
                f"{most:g} must be an output at which the pump delivers, up to {highest:g}.",
            )

    def shortest_settling_time(self, period: float, filter_time: float) -> float:
        dead_time = self.delay + self.lag + filter_time + period / 2
        shortest = self.settling_time * dead_time / longest_dead_time(self.response)
        return max(shortest, super().shortest_settling_time(period, filter_time))

    @property
    def upper_ceiling(self) -> float:
        """The highest upper level that the law allows, in the model's scale."""
        model = self.model
        assert model
        assert model.upper
        ceiling = math.inf if self.upper_limit is None else self.upper_limit
        if self.max_steady_output is not None:
            ceiling = min(ceiling, model.upper.level_for(model.inflow(self.max_steady_output)))
        return min(ceiling, model.upper.overflow)

    def setpoint_warning(self, setpoint: float) -> str | None:
        model = self.model
        most = model.upper.outflow(self.upper_ceiling) if model and model.upper else math.inf
        if model and model.outflow(setpoint) > most:
            highest = self.h0 + (most / model.a) ** 2
            return (
                f"the upper tank's limit keeps the level below about {highest:.3g}, so the "
                "setpoint cannot be reached"
            )
        return super().setpoint_warning(setpoint)

    def make_law(self, period: float, limits: Limits) -> ControlLaw:
        assert self.model
        law = ChainLaw(self.model, self.response, period, limits, ceiling=self.upper_ceiling)
        return _TwoTanksLaw(law, self.upper or "")

    def drawing(self) -> dict[str, Any]:
        shown, upper = super().drawing(), {"signal": self.upper, "limit": self.upper_limit}
        return shown | {"tank": shown.get("tank", {}) | {"upper": upper}}

    def labels(self) -> Mapping[str, tuple[str, str]]:
        labels = {k: v for k, v in super().labels().items() if k not in ("gains", "self_tuning")}
        return labels | {
            "upper_a": ("Upper tank's outflow coefficient", ""),
            "upper_area": ("Upper tank's relative area", ""),
            "upper_h0": ("Upper tank's level offset", ""),
        }


class _TwoTanksLaw:
    def __init__(self, law: ChainLaw, upper: str) -> None:
        self._law, self._upper, self.track = law, upper, law.track

    def reset(self, scan: LawInput) -> None:
        self._law.reset(scan.setpoint, scan.measurement, scan.output, scan.signals.get(self._upper))

    def update(self, scan: LawInput) -> float:
        upper = scan.signals.get(self._upper)
        return self._law.update(scan.setpoint, scan.measurement, scan.dt, upper)
