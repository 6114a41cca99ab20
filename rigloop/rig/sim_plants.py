"""The simulated plants that [sim.plants] may hold. The models are in `rigloop.sim`."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, SerializeAsAny, model_validator

from rigloop.controllers.tank.keys import FlowTable, Size, TankKeys, UpperTankKeys
from rigloop.files.toml import KeyProblem, Section
from rigloop.files.value_types import Label, NonNegative, Number, Positive, by_kind


class PlantSection(Section):
    """What every kind of plant says about itself."""

    # The keys that name the plant's input and output signals, in the model's order.
    INPUT_KEYS: ClassVar[tuple[str, ...]]
    OUTPUT_KEYS: ClassVar[tuple[str, ...]]
    # The keys that an event's `set` may change while the plant runs.
    CHANGEABLE: ClassVar[tuple[str, ...]] = ()

    @property
    def driven_by(self) -> tuple[str, ...]:
        """The signals that feed the plant, in the model's order."""
        return self._signals(self.INPUT_KEYS)

    @property
    def drives(self) -> tuple[str | None, ...]:
        """The signal for each of the model's outputs, or None where it is not wired."""
        return self._signals(self.OUTPUT_KEYS)

    def _signals(self, keys: tuple[str, ...]) -> tuple[Any, ...]:
        values = (getattr(self, key) for key in keys)
        return sum((value if isinstance(value, tuple) else (value,) for value in values), ())


class TankPlant(UpperTankKeys, TankKeys, PlantSection):
    """`flow` is the signal of a flow meter, so the model's table is `flow_curve` here."""

    INPUT_KEYS, OUTPUT_KEYS = ("pump",), ("level", "flow", "overflow", "upper")
    CHANGEABLE = ("a", "b", "u0", "h0", "gamma", "inflow", "stiction", "upper_a")

    kind: Literal["tank"]
    pump: str
    level: str
    flow: str | None = None
    overflow: str | None = None
    a: NonNegative
    b: NonNegative
    flow_curve: FlowTable | None = None
    stiction: NonNegative = 0.0
    inflow: Number = 0.0
    start: Number | None = None
    height: Positive | None = None
    switch_level: Number | None = None
    switch: Literal["normally-open", "normally-closed"] = "normally-open"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_flow_table("flow_curve")
        if bool(self.droop) + bool(self.upper_a) + (self.actuator == "outlet") > 1:
            raise ValueError('takes only one of droop, upper_a and actuator = "outlet".')
        if self.upper and not self.upper_a:
            raise KeyProblem(["upper_a"], "is required with upper. Add it.")
        return self


class LagPlant(PlantSection):
    """One output that follows one input through a gain and a lag: a valve, a heater, a flow."""

    INPUT_KEYS, OUTPUT_KEYS = ("input",), ("output",)
    CHANGEABLE = ("gain", "offset")

    kind: Literal["lag"]
    input: str
    output: str
    gain: Number = 1.0
    offset: Number = 0.0
    lag: NonNegative = 0.0
    delay: NonNegative = 0.0


class LinearPlant(PlantSection):
    """A plant file, or its G written out here. `inputs` and `outputs` are signals, in G's order."""

    INPUT_KEYS, OUTPUT_KEYS = ("inputs",), ("outputs",)
    CHANGEABLE = ("gain",)

    kind: Literal["linear"]
    inputs: tuple[str, ...] = Field(min_length=1)
    outputs: tuple[str, ...] = Field(min_length=1)
    file: Label | None = None
    G: Any = None
    time_unit: str | None = None
    rest_inputs: tuple[Number, ...] | None = None
    rest_outputs: tuple[Number, ...] | None = None
    gain: Number = 1.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.file is None) == (self.G is None):
            raise ValueError('needs either file = "plant.toml" or G = [[...]].')
        if self.file is not None and self.time_unit:
            raise KeyProblem(["time_unit"], "comes from the plant file. Remove it here.")
        for key in ("inputs", "outputs"):
            rest, count = getattr(self, f"rest_{key}"), len(getattr(self, key))
            if rest is not None and len(rest) != count:
                raise KeyProblem([f"rest_{key}"], f"needs {count} numbers, one for each of {key}.")
        return self


class MixerPlant(PlantSection):
    INPUT_KEYS, OUTPUT_KEYS = ("cold", "hot"), ("flow", "temperature")
    CHANGEABLE = ("cold_temperature", "hot_temperature")

    kind: Literal["mixer"]
    cold: str
    hot: str
    flow: str
    temperature: str
    cold_temperature: Number = 5.0
    hot_temperature: Number = 50.0
    valve_lag: NonNegative = 3.0
    delay: NonNegative = 4.0
    lag: NonNegative = 10.0


class QuadrupleTankPlant(PlantSection):
    """In cm, s and V. The defaults are Johansson's minimum-phase setting."""

    INPUT_KEYS, OUTPUT_KEYS = ("pumps",), ("levels",)
    CHANGEABLE = ("k1", "k2", "gamma1", "gamma2")

    kind: Literal["quadruple-tank"]
    pumps: tuple[str, str]
    levels: tuple[str, ...] = Field(min_length=2, max_length=4)
    k1: NonNegative = 3.33
    k2: NonNegative = 3.35
    gamma1: float = Field(0.70, ge=0, le=1)
    gamma2: float = Field(0.60, ge=0, le=1)
    areas: tuple[Size, Size, Size, Size] = (28.0, 32.0, 28.0, 32.0)
    outlets: tuple[Size, Size, Size, Size] = (0.071, 0.057, 0.071, 0.057)
    height: Size = 20.0
    sensor_gain: Positive = 0.5


_GainError = Annotated[float, Field(ge=-100, le=1000)]


class ColumnPlant(PlantSection):
    """Column A. Flows are in kmol/min, compositions in mol %, and gain errors in percent."""

    INPUT_KEYS, OUTPUT_KEYS = ("reflux", "boilup"), ("top", "bottom")
    CHANGEABLE = (
        "feed",
        "feed_composition",
        "reflux_error",
        "boilup_error",
        "top_error",
        "bottom_error",
    )

    kind: Literal["column"]
    reflux: str
    boilup: str
    top: str
    bottom: str
    feed: float = Field(1.0, ge=0, le=10)
    feed_composition: float = Field(0.5, ge=0, le=1)
    reflux_error: _GainError = 0.0
    boilup_error: _GainError = 0.0
    top_error: _GainError = 0.0
    bottom_error: _GainError = 0.0


PLANT_KINDS: dict[str, type[PlantSection]] = {
    "tank": TankPlant,
    "lag": LagPlant,
    "linear": LinearPlant,
    "mixer": MixerPlant,
    "quadruple-tank": QuadrupleTankPlant,
    "column": ColumnPlant,
}
PlantSettings = Annotated[SerializeAsAny[PlantSection], by_kind(PLANT_KINDS)]
