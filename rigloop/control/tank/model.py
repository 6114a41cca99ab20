"""The model of a tank that drains by Torricelli's law, with its actuator and any tank above it.

The control law, the fit, the estimator, the monitor and the simulator all call this module.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Literal

from rigloop.control.limits import require_positive
from rigloop.control.tank.curves import AreaCurve, FlowCurve, Points, as_points


@dataclass(frozen=True, slots=True)
class UpperTank:
    """The first tank of a chain: area dh1/dt = drive - a sqrt(max(h1 - h0, 0)).

    Its level stops at `overflow`, and the share `spill` of what overflows reaches the lower tank.
    """

    a: float
    _: KW_ONLY
    area: float = 1.0
    h0: float = 0.0
    overflow: float = math.inf
    spill: float = 0.0

    def __post_init__(self) -> None:
        require_positive(a=self.a, area=self.area)
        if not (-math.inf < self.h0 < self.overflow and 0 <= self.spill <= 1):
            raise ValueError("h0 must be below overflow, and spill must be from 0 to 1")

    def outflow(self, level: float) -> float:
        return self.a * math.sqrt(level - self.h0) if level > self.h0 else 0.0

    def level_for(self, outflow: float) -> float:
        """The inverse of `outflow`: the steady level at that drive, if there were no rim."""
        return self.h0 + (outflow / self.a) ** 2 if outflow > 0 else self.h0

    def step(self, level: float, drive: float, dt: float) -> tuple[float, float]:
        """The level after `dt` seconds, and the mean flow into the lower tank."""
        if dt <= 0:
            return level, self.outflow(level)
        steps = ((drive * dt / self.area, self.a * dt / (4 * self.area)),)
        after = self.h0 + integrate_depth(level - self.h0, steps, -math.inf, math.inf)[1]
        flow = drive - self.area * (after - level) / dt
        if after > self.overflow:
            after, flow = self.overflow, (self.outflow(level) + self.outflow(self.overflow)) / 2
            flow += self.spill * (drive - flow - self.area * (after - level) / dt)
        return after, flow


class _Curves:
    """The curves that a model makes from its tables. A base class keeps them out of its fields."""

    _area: AreaCurve | None
    _flow: FlowCurve | None


@dataclass(frozen=True)
class TankModel(_Curves):
    """dh/dt = b max(u(t - delay) - u0, 0)^gamma - a sqrt(max(h - h0, 0)), and its extensions.

    h is the level and u the command, each in its signal's unit. Time is in seconds, and a flow is
    a rate of level where the relative area A is 1. The first term is the drive q, which also
    passes a first-order `lag`. With x = max(h - h0, 0):

        inlet          A(h) dh/dt = sqrt(max(q^2 - droop x, 0)) - a sqrt(x)
        outlet pump    A(h) dh/dt = feed - q - a sqrt(x)
        outlet valve   A(h) dh/dt = feed - q sqrt(x) - a sqrt(x)

    `area` has rows of (h, A). `flow` has rows of (u, q / b), in place of u0 and gamma. With
    `upper`, the drive fills that tank, which drains into this one. `levels` are the lowest and
    highest level that the model was learnt on.
    """

    a: float
    b: float
    _: KW_ONLY
    u0: float = 0.0
    h0: float = 0.0
    gamma: float = 1.0
    delay: float = 0.0
    lag: float = 0.0
    area: Points | None = None
    flow: Points | None = None
    droop: float = 0.0
    actuator: Literal["inlet", "outlet"] = "inlet"
    valve: bool = False
    feed: float = 0.0
    levels: tuple[float, float] | None = None
    upper: UpperTank | None = None

    def __post_init__(self) -> None:
        require_positive(b=self.b, gamma=self.gamma)
        if not (0 <= self.a < math.inf and 0 <= self.delay < math.inf):
            raise ValueError(f"a and delay must be 0 or more, not {self.a} and {self.delay}")
        if not math.isfinite(self.u0 + self.h0):
            raise ValueError(f"u0 and h0 must be finite, not {self.u0} and {self.h0}")
        if not all(0 <= value < math.inf for value in (self.lag, self.droop, self.feed)):
            raise ValueError("lag, droop and feed must be 0 or more")
        if self.actuator not in ("inlet", "outlet"):
            raise ValueError(f'actuator must be "inlet" or "outlet", not {self.actuator!r}')
        if self.actuator == "inlet" and (self.valve or self.feed):
            raise ValueError('valve and feed need actuator = "outlet"')
        if bool(self.droop) + bool(self.upper) + (self.actuator == "outlet") > 1:
            raise ValueError('droop, upper and actuator = "outlet" exclude each other')
        area = None if self.area is None else as_points(self.area)
        flow = None if self.flow is None else as_points(self.flow)
        object.__setattr__(self, "area", area)
        object.__setattr__(self, "flow", flow)
        object.__setattr__(self, "_area", None if area is None else AreaCurve(area))
        object.__setattr__(self, "_flow", None if flow is None else FlowCurve(flow))

    @property
    def is_plain(self) -> bool:
        """Whether a, b, u0, h0, gamma and delay are the whole model."""
        extended = self.lag or self.area or self.flow or self.droop or self.upper
        return not extended and self.actuator == "inlet"

    @property
    def flow_pieces(self) -> list[tuple[float, float, float, float, float]]:
        """The cubics of `flow`, as `FlowCurve` has them."""
        return self._flow.pieces if self._flow else []

    def with_gains(self, a: float, b: float) -> "TankModel":
        """The same tank with another a and b. The whole of the pump's flow scales with b."""
        return replace(self, a=a, b=b, droop=self.droop * (b / self.b) ** 2)

    def inflow(self, command: float) -> float:
        """The drive: for a plain tank, how fast the pump alone would raise the level."""
        if self._flow:
            return self.b * self._flow.at(command)
        return self.b * math.pow(command - self.u0, self.gamma) if command > self.u0 else 0.0

    def command_for(self, inflow: float) -> float:
        """The inverse of `inflow`, for an inflow of 0 or more."""
        flow = inflow / self.b
        if self._flow:
            return self._flow.command_for(flow)
        return self.u0 + (flow if self.gamma == 1 else math.pow(flow, 1 / self.gamma))

    def outflow(self, level: float) -> float:
        """The flow through the fixed outlet."""
        return self.a * math.sqrt(level - self.h0) if level > self.h0 else 0.0

    def area_at(self, level: float) -> float:
        """The relative cross-section. It is never 0."""
        return self._area.at(level) if self._area else 1.0

    def delivered(self, level: float, drive: float) -> float:
        """The flow through the actuator, at this level."""
        if self.valve:
            return drive * math.sqrt(max(level - self.h0, 0.0))
        if self.droop and level > self.h0:
            return math.sqrt(max(drive * drive - self.droop * (level - self.h0), 0.0))
        return drive

    def drive_for(self, level: float, delivered: float) -> float:
        """The inverse of `delivered`. For a valve, the level must be above h0."""
        if self.valve:
            return delivered / math.sqrt(level - self.h0)
        if self.droop and level > self.h0:
            return math.sqrt(delivered * delivered + self.droop * (level - self.h0))
        return delivered

    def net_flow(self, level: float, drive: float) -> float:
        """A(h) dh/dt. In a chain, `drive` is the flow from the upper tank."""
        flow = self.delivered(level, drive)
        return (flow if self.actuator == "inlet" else self.feed - flow) - self.outflow(level)

    def rate(self, level: float, drive: float) -> float:
        """dh/dt. In a chain, `drive` is the flow from the upper tank."""
        return self.net_flow(level, drive) / self.area_at(level)


# A rig file's name for each field of UpperTank.
UPPER_KEYS = {
    "a": "upper_a",
    "area": "upper_area",
    "h0": "upper_h0",
    "overflow": "upper_overflow",
    "spill": "spill",
}
MODEL_KEYS = tuple(field.name for field in fields(TankModel) if field.name != "upper")


def model_from_keys(keys: Mapping[str, Any]) -> TankModel:
    """The model that a rig file's keys describe. Any other key, and any None, is ignored."""
    own = {key: keys[key] for key in MODEL_KEYS if keys.get(key) is not None}
    upper = {field: keys[key] for field, key in UPPER_KEYS.items() if keys.get(key) is not None}
    if "levels" in own:
        own["levels"] = tuple(own["levels"])
    return TankModel(**own, upper=UpperTank(**upper) if "a" in upper else None)


def pump_terms(commands: Any, u0: float, gamma: float = 1.0) -> Any:
    """`TankModel.inflow` with b = 1, for a numpy array of commands."""
    return (commands - u0).clip(0) ** gamma


def outlet_terms(depths: Any) -> Any:
    """`TankModel.outflow` with a = 1, for a numpy array of depths h - h0."""
    return depths.clip(0) ** 0.5


def integrate_depth(
    depth: float, steps: Iterable[tuple[float, float]], low: float, high: float
) -> list[float]:
    """The depth x = h - h0 at the start and after each step, held between `low` and `high`.

    A step of dt seconds is (rise, c), with rise the integral of the inflow and c = a dt / 4. The
    trapezoidal rule x' = x + rise - 2 c (sqrt x + sqrt x') is solved as a quadratic in sqrt x'.
    It is exact while the tank only drains, and stable for any step, even at an empty tank.
    """
    sqrt, depths = math.sqrt, [depth]
    root = sqrt(depth) if depth > 0 else 0.0
    for rise, c in steps:
        known = depth + rise - 2 * c * root
        if known > 0:
            root = sqrt(c * c + known) - c
            depth = root * root
        else:  # at or below the outlet, nothing drains
            depth, root = (depth + rise if depth + rise < 0 else 0.0), 0.0
        if not low <= depth <= high:
            depth = low if depth < low else high
            root = sqrt(max(depth, 0.0))
        depths.append(depth)
    return depths
