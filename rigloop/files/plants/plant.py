"""A plant with its names, units and options, checked alike from a file and from Python."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from rigloop._errors import InputError, suggest
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import Transfer, TransferMatrix, steady_gains
from rigloop.files.toml import KeyPath, dotted
from rigloop.identification.linear.trust import Trust

SECONDS_PER_UNIT = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
MAX_NAME_LENGTH = 200
_UNIT_WORDS = {
    "millisecond": "ms", "msec": "ms", "sec": "s", "second": "s", "minute": "min",
    "hr": "h", "hour": "h", "day": "d",
}  # fmt: skip
# For each key that gives a weight as a number: that weight, and the number's lower limit.
_NUMERIC_FORMS = {
    "gain_error": ("input", None),
    "delay": ("input", None),
    "output_gain_error": ("output", None),
    "output_delay": ("output", None),
    "bandwidth": ("performance", 0.0),
    "peak_sensitivity": ("performance", 1.0),
}


class PlantProblem(InputError):
    """A fault in one part of a plant, which a reader can trace to a line by `keys`."""

    def __init__(self, keys: KeyPath, reason: str) -> None:
        super().__init__(f"{dotted(keys)}: {reason}")
        self.keys, self.reason = keys, reason


@contextmanager
def _errors_at(*keys: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, OverflowError) as error:
        raise PlantProblem(keys, str(error)) from None


@dataclass(frozen=True, kw_only=True)
class Weights:
    """Uncertainty and performance, as transfer functions or as an engineer's numbers.

    Give one value for all channels, or one for each. A Plant holds each as a tuple with an entry
    for each channel: Transfers for `input`, `output` and `performance`, floats for the rest.
    Gain errors are in percent, delays in the plant's time unit, `bandwidth` in rad per time unit.
    """

    input: Any = None
    output: Any = None
    performance: Any = None
    gain_error: Any = None
    delay: Any = None
    output_gain_error: Any = None
    output_delay: Any = None
    bandwidth: Any = None
    peak_sensitivity: Any = None
    input_structure: Literal["diagonal", "full"] = "diagonal"
    output_structure: Literal["diagonal", "full"] = "diagonal"


@dataclass(frozen=True, kw_only=True)
class OperatingPoint:
    """The steady inputs and outputs, in engineering units, about which G holds."""

    inputs: Sequence[float]
    outputs: Sequence[float]


@dataclass(frozen=True, init=False, eq=False)
class Plant:
    """A linear plant y = G u, as in `Plant([["2/(5s+1)", 1], [0.5, "exp(-s)/(3s+1)"]])`.

    Rows of G are outputs. Names default to u1, u2, ... and y1, y2, ... `controller` is K in
    u = K (r - y), with a row for each input. `gain_low` and `gain_high` are the ends of the 95 %
    intervals of the steady gains, or of the slopes of integrating elements. `trust` bounds
    the error of a fitted G.
    """

    G: TransferMatrix
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    time_unit: str
    weights: Weights | None
    controller: TransferMatrix | None
    gain_low: Floats | None
    gain_high: Floats | None
    operating_point: OperatingPoint | None
    trust: Trust | None

    def __init__(
        self,
        G: TransferMatrix | Iterable[Iterable[Any]],
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        time_unit: str = "s",
        weights: Weights | None = None,
        controller: TransferMatrix | Iterable[Iterable[Any]] | None = None,
        gain_low: Any = None,
        gain_high: Any = None,
        operating_point: OperatingPoint | None = None,
        trust: Trust | None = None,
    ) -> None:
        with _errors_at("G"):
            matrix = TransferMatrix(G)
        ny, nu = matrix.shape
        low, high = _intervals(gain_low, gain_high, matrix)
        vars(self).update(  # a frozen dataclass refuses plain assignment
            G=matrix,
            inputs=_names(inputs, nu, "inputs"),
            outputs=_names(outputs, ny, "outputs"),
            time_unit=_time_unit(time_unit),
            weights=weights and _per_channel_weights(weights, ny, nu),
            controller=None if controller is None else _controller(controller, ny, nu),
            gain_low=low,
            gain_high=high,
            operating_point=operating_point and _operating_point(operating_point, ny, nu),
            trust=trust and _trust(trust, ny, nu),
        )

    @property
    def seconds_per_unit(self) -> float:
        """The length of `time_unit`, in seconds."""
        return SECONDS_PER_UNIT[self.time_unit]


def as_plant(plant: Plant | TransferMatrix | Iterable[Iterable[Any]]) -> Plant:
    """Lets a function take a Plant, a TransferMatrix, an array or nested lists."""
    return plant if isinstance(plant, Plant) else Plant(plant)


def _names(names: Sequence[str] | None, count: int, key: str) -> tuple[str, ...]:
    letter, line = ("u", "columns") if key == "inputs" else ("y", "rows")
    if names is None:
        return tuple(f"{letter}{number + 1}" for number in range(count))
    if isinstance(names, str) or len(names) != count:
        raise PlantProblem([key], f"needs a list of {count} names, as G has {count} {line}.")
    trimmed = tuple(" ".join(str(name).split()) for name in names)
    for name in trimmed:
        if not 0 < len(name) <= MAX_NAME_LENGTH or re.search("[\x00-\x1f\x7f-\x9f]", name):
            raise PlantProblem([key], f"a name needs 1 to {MAX_NAME_LENGTH} printable characters.")
        if trimmed.count(name) > 1:
            raise PlantProblem([key], f"{name!r} is there twice. Give each its own name.")
    return trimmed


def _time_unit(typed: str) -> str:
    word = typed.strip().casefold().rstrip(".")
    word = word if word in SECONDS_PER_UNIT else word.removesuffix("s")
    unit = _UNIT_WORDS.get(word, word)
    if unit not in SECONDS_PER_UNIT:
        raise PlantProblem(["time_unit"], f"{typed!r:.40} is unknown. Use ms, s, min, h or d.")
    return unit


def _controller(rows: Any, ny: int, nu: int) -> TransferMatrix:
    with _errors_at("controller", "K"):
        matrix = TransferMatrix(rows)
        if matrix.shape != (nu, ny):
            raise ValueError(f"needs {nu} rows, one for each input, of {ny} elements each.")
    return matrix


def _numbers(values: Any, shape: tuple[int, ...]) -> Floats:
    cells = np.array(values, dtype=object)
    numeric = all(isinstance(c, Real) and not isinstance(c, bool) for c in cells.flat)
    if cells.shape != shape or not numeric or not np.isfinite(cells.astype(float)).all():
        count = " rows of ".join(map(str, shape))
        raise ValueError(f"needs {count} number{'s' * (shape[-1] != 1)}, without quotes.")
    return cells.astype(float)


def _intervals(low: Any, high: Any, G: TransferMatrix) -> tuple[Floats | None, Floats | None]:
    if low is None and high is None:
        return None, None
    gains = steady_gains(G)
    ends = []
    for key, given, side in (("gain_low", low, -1), ("gain_high", high, 1)):
        with _errors_at(key):
            if given is None:
                raise ValueError("is missing. Give both ends of the intervals, or neither.")
            ends.append(end := _numbers(given, G.shape))
            for i, j in np.argwhere(side * (end - gains) < -1e-3 * abs(gains)):  # allows rounding
                raise ValueError(
                    f"row {i + 1}, column {j + 1}: {end[i, j]:g} leaves G's gain, {gains[i, j]:g}, "
                    "outside its interval. Correct the intervals, or remove them."
                )
    return ends[0], ends[1]


def _operating_point(point: OperatingPoint, ny: int, nu: int) -> OperatingPoint:
    with _errors_at("operating_point", "inputs"):
        inputs = tuple(_numbers(point.inputs, (nu,)).tolist())
    with _errors_at("operating_point", "outputs"):
        outputs = tuple(_numbers(point.outputs, (ny,)).tolist())
    return OperatingPoint(inputs=inputs, outputs=outputs)


def _trust(trust: Trust, ny: int, nu: int) -> Trust:
    def sizes(key: str, shape: tuple[int, ...]) -> Any:
        if (given := getattr(trust, key)) is None:
            return None
        with _errors_at("trust", key):
            values = _numbers([given] if isinstance(given, Real) else given, shape)
            if values.min() < 0 or (key == "sample_time" and not values.all()):
                raise ValueError("must be above 0.")
        return values

    for key, other in (("frequencies", "error"), ("error", "frequencies")):
        if getattr(trust, key) is None and getattr(trust, other) is not None:
            raise PlantProblem(["trust", key], f"is missing. Give it with {other}, or neither.")
    listed = isinstance(trust.frequencies, list | tuple | np.ndarray)
    count = max(len(trust.frequencies), 1) if listed else 1
    frequencies = sizes("frequencies", (count,))
    if frequencies is not None and np.diff(frequencies, prepend=0.0).min() <= 0:
        raise PlantProblem(["trust", "frequencies"], "must be above 0, and in rising order.")
    noise, sample_time = sizes("noise", (ny,)), sizes("sample_time", (1,))
    return Trust(
        frequencies=frequencies,
        error=sizes("error", (ny, nu, count)),
        noise=None if noise is None else tuple(noise.tolist()),
        sample_time=None if sample_time is None else float(sample_time[0]),
    )


def _per_channel_weights(weights: Weights, ny: int, nu: int) -> Weights:
    counts = {"input": nu, "output": ny, "performance": ny}
    changes: dict[str, Any] = {}
    for key in (*counts, *_NUMERIC_FORMS):
        if (given := getattr(weights, key)) is None:
            continue
        weight, above = _NUMERIC_FORMS.get(key, (key, None))
        count = counts[weight]
        with _errors_at("weights", key):
            values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
            if len(values) not in (1, count):
                raise ValueError(f"has {len(values)} entries. Give one for all, or {count}.")
            values *= count // len(values)
            if key in counts:
                changes[key] = tuple(map(Transfer, values))
                continue
            if getattr(weights, weight) is not None:
                raise ValueError(f"and {weight} both set the {weight} weight. Keep one of them.")
            changes[key] = tuple(_numbers(values, (count,)).tolist())
            if above is not None and min(changes[key]) <= above:
                raise ValueError(f"must be greater than {above:g}.")
            if min(changes[key]) < 0:
                raise ValueError("cannot be negative. Give the size of the error.")
    for key in ("input_structure", "output_structure"):
        if (word := getattr(weights, key)) not in (choices := ("diagonal", "full")):
            raise PlantProblem(["weights", key], f"is unknown. {suggest(str(word), choices)}")
    return replace(weights, **changes)
