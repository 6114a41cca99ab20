"""The keys that describe a tank, for its controller and for the simulator."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from rigloop.control.tank.curves import AreaCurve, FlowCurve, Points, area_table
from rigloop.control.tank.model import TankModel, model_from_keys
from rigloop.files.toml import KeyProblem, Section
from rigloop.files.value_types import NonNegative, Number, Positive, by_kind, parsed_by

MAX_ROWS = 1000

Size = Annotated[float, Field(ge=1e-6, le=1e9)]


class Shape(Section):
    """A tank from its drawings. The bottom is at level 0."""

    def table(self) -> Points:
        raise NotImplementedError


class Cone(Shape):
    kind: Literal["cone"]
    bottom: NonNegative
    top: NonNegative
    height: Size

    @model_validator(mode="after")
    def _holds_something(self) -> Self:
        if self.bottom + self.top < 1e-6:
            raise KeyProblem(["top"], "must be above 0. bottom and top are diameters.")
        return self

    def table(self) -> Points:
        taper = (self.top - self.bottom) / self.height
        return area_table(lambda level: (self.bottom + taper * level) ** 2, self.height)


class Sphere(Shape):
    kind: Literal["sphere"]
    diameter: Size

    def table(self) -> Points:
        return area_table(lambda level: level * (self.diameter - level), self.diameter)


class LyingCylinder(Shape):
    kind: Literal["lying-cylinder"]
    diameter: Size

    def table(self) -> Points:
        return area_table(lambda level: math.sqrt(level * (self.diameter - level)), self.diameter)


def _has_rows(rows: Any) -> Any:
    if not isinstance(rows, tuple) or any(not isinstance(r, tuple) or len(r) != 2 for r in rows):
        raise ValueError("must be rows of two numbers: [[0.0, 0.5], ...]. Decimals take a point.")
    return rows


_Rows = Annotated[
    tuple[tuple[Number, Number], ...], Field(max_length=MAX_ROWS), BeforeValidator(_has_rows)
]
FlowTable = Annotated[_Rows, parsed_by(FlowCurve)]
_SHAPES: dict[str, type[Section]] = {
    "cone": Cone,
    "sphere": Sphere,
    "lying-cylinder": LyingCylinder,
}


class TankKeys(Section):
    """What every tank has, besides a and b. `TankModel` gives the equations."""

    u0: Number = 0.0
    h0: Number = 0.0
    gamma: float = Field(1.0, ge=0.1, le=5)
    delay: NonNegative = 0.0
    lag: NonNegative = 0.0
    area: Annotated[_Rows, parsed_by(AreaCurve)] | None = None
    shape: Annotated[SerializeAsAny[Shape] | None, by_kind(_SHAPES)] = None
    droop: NonNegative = 0.0
    actuator: Literal["inlet", "outlet"] = "inlet"
    valve: bool = False

    @property
    def area_table(self) -> Points | None:
        """`area`, or `shape` as such a table."""
        return self.shape.table() if self.shape else self.area

    def model_with(self, **changes: Any) -> TankModel:
        """The model of these keys, with `changes` in place of some."""
        return model_from_keys(vars(self) | {"area": self.area_table} | changes)

    def _in_use(self, *keys: str) -> list[str]:
        """Those of `keys` that this table has, with a value other than the default."""
        fields = type(self).model_fields
        return [key for key in keys if key in fields and getattr(self, key) != fields[key].default]

    @model_validator(mode="after")
    def _suits_the_actuator(self) -> Self:
        if self.actuator == "inlet":
            for key in self._in_use("valve", "feed"):
                raise KeyProblem([key], 'is for actuator = "outlet". Add that, or remove this.')
        elif self.droop:
            raise KeyProblem(["droop"], "is for a pump at the inlet. Remove it.")
        return self

    @model_validator(mode="after")
    def _one_cross_section(self) -> Self:
        if self.shape and self.area:
            raise KeyProblem(["shape"], "and area both give the cross-section. Keep one.")
        return self

    def _check_flow_table(self, key: str) -> None:
        if getattr(self, key) and (self.u0 or self.gamma != 1):
            raise KeyProblem([key], f"takes the place of u0 and gamma. Remove those, or {key}.")


class UpperTankKeys(Section):
    """The first of two tanks in a chain. `upper` is its level's signal. See `UpperTank`."""

    upper: str | None = None
    upper_a: Positive | None = None
    upper_area: Size = 1.0
    upper_h0: Number = 0.0
    upper_overflow: Number | None = None
    spill: float = Field(0.0, ge=0, le=1)

    @model_validator(mode="after")
    def _levels_are_above_the_outlet(self) -> Self:
        for key in ("upper_limit", "upper_overflow"):
            if (level := getattr(self, key, None)) is not None and level <= self.upper_h0:
                raise KeyProblem([key], f"must be above upper_h0, {self.upper_h0:g}.")
        return self
