"""A node's value and status to a reading, and a command to a value of the node's type. No I/O."""

import math
from typing import TypeAlias

from asyncua import ua

from rigloop.drivers.interface import DriverFailure
from rigloop.drivers.opcua.address import IDENTIFIERS
from rigloop.drivers.opcua.settings import OpcUaSignal
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.scaling import FEWEST_COUNTS, FLOAT32_RANGE, as_held
from rigloop.drivers.settings import BEAT, ECHO

Type: TypeAlias = ua.VariantType

WHOLE: dict[Type, tuple[int, int]] = {
    Type.Boolean: (0, 1),
    Type.SByte: (-(2**7), 2**7 - 1),
    Type.Byte: (0, 2**8 - 1),
    Type.Int16: (-(2**15), 2**15 - 1),
    Type.UInt16: (0, 2**16 - 1),
    Type.Int32: (-(2**31), 2**31 - 1),
    Type.UInt32: (0, 2**32 - 1),
    Type.Int64: (-(2**63), 2**63 - 1),
    Type.UInt64: (0, 2**64 - 1),
}
NUMBERS: dict[Type, tuple[float, float]] = {
    **WHOLE,
    Type.Float: FLOAT32_RANGE,
    Type.Double: (-math.inf, math.inf),
}

_WORDS = {"int16": Type.Int16, "uint16": Type.UInt16}
_NO_NAMESPACE = 2**16 - 1  # for a URI that the server lacks, so that it refuses the node
_UNCERTAIN, _BAD = 1 << 30, 1 << 31  # a status code's severity
_REFUSALS = {
    "BadNodeIdUnknown": "it has no such node",
    "BadNodeIdInvalid": "it has no such node",
    "BadAttributeIdInvalid": "that node is not a variable",
    "BadNotReadable": "that node cannot be read",
    "BadNotWritable": "that node is read-only",
    "BadUserAccessDenied": "this user has no right to it",
    "BadSecurityModeInsufficient": "it needs more security",
    "BadTypeMismatch": "that node has another type",
    "BadOutOfRange": "the value is outside what the server allows",
}
# The standard calls these uncertain, but the value is not a measurement of now.
_NOT_FRESH = (
    "UncertainNoCommunicationLastUsableValue",
    "UncertainLastUsableValue",
    "UncertainInitialValue",
    "UncertainSubstituteValue",
)


def refusal(subject: str, status: ua.StatusCode) -> str:
    meaning = _REFUSALS.get(status.name)
    return f"the server refused {subject}: {status.name}" + (f", {meaning}" if meaning else "")


def is_bad(status: ua.StatusCode | None) -> bool:
    return status is not None and bool(status.value & _BAD)


def value_of(data: ua.DataValue) -> object:
    return None if is_bad(data.StatusCode) or data.Value is None else data.Value.Value


class Channel:
    """One point's node. `held_in` is its type, once it is known to hold a single number."""

    def __init__(self, name: str, point: OpcUaSignal, namespaces: list[str]) -> None:
        self.name, self.point, self.node = name, point, point.location
        self._scaling = point.scaling()
        self._is_word = name in (BEAT, ECHO) or name.endswith((".status", ".run"))
        # A control word of 0x847F is negative in an INT. It reads as the rig file gives it.
        self._run_sign = _WORDS.get(point.data_type) if name.endswith(".run") else None
        self._is_float_in_rig_file = point.data_type == "float32"
        self._rounded: tuple[float, float] | None = None  # the last counts sent, and their command
        self.locate(namespaces)

    def locate(self, namespaces: list[str]) -> None:
        """Find the node among a new connection's namespaces, and forget its type."""
        index, kind, text = self.node
        if isinstance(index, str):
            index = namespaces.index(index) if index in namespaces else _NO_NAMESPACE
        self.node_id = ua.NodeId(IDENTIFIERS[kind](text), index)
        self.held_in: Type | None = None

    def take_type(self, held_in: Type) -> None:
        self.held_in = held_in
        self._scaling.invalid = tuple(as_held(n, NUMBERS[held_in]) for n in self.point.invalid)

    def reading(self, data: ua.DataValue) -> Reading:
        status = data.StatusCode or ua.StatusCode()
        if is_bad(status):
            if status.name in _REFUSALS:
                return Reading(None, None, Quality.STALE, refusal(f"to read {self.node}", status))
            if self.name in (BEAT, ECHO) and status.name == "BadWaitingForInitialData":
                return self._scaling.reading(0)  # or the first beat would never be written
            return Reading(None, None, Quality.BAD, f"the server marks {self.node} {status.name}")
        variant = data.Value or ua.Variant()
        held_in = variant.VariantType
        is_number = isinstance(variant.Value, int | float) and held_in in NUMBERS
        if is_number and held_in is not self.held_in:
            self.take_type(held_in)  # the declared type may be abstract, such as Number
        doubt = f"the server marks {self.node} {status.name}" if status.value & _UNCERTAIN else ""
        if doubt and status.name in _NOT_FRESH:
            return Reading(None, None, Quality.STALE, doubt)
        if not is_number:
            return Reading(None, None, Quality.BAD, f"{self.node} holds {_contents(variant)}")
        counts = float(variant.Value)
        if self._is_word and not math.isfinite(counts):
            return Reading(None, None, Quality.BAD, f"{self.node} is not a number")
        if self._run_sign and held_in in _WORDS.values():
            counts = as_held(counts, WHOLE[self._run_sign])
        reading = self._scaling.reading(counts)
        if reading.value is None:
            return reading
        if self._rounded and counts == self._rounded[0]:
            reading = Reading(self._rounded[1], counts, reading.quality, reading.reason)
        return Reading(reading.value, counts, Quality.UNCERTAIN, doubt) if doubt else reading

    def command(self, value: float) -> ua.WriteValue:
        """Raises DriverFailure, rather than send the PLC a number that means something else."""
        if not (held_in := self.held_in):
            raise DriverFailure(f"the server has no number at {self.node} to write to")
        counts, (least, most) = float(self._scaling.counts_of(value)), NUMBERS[held_in]
        if held_in in WHOLE and math.isfinite(counts):
            counts = self._whole(counts, held_in)
            # The engine expects a float to read back unrounded, or it takes the command for lost.
            if self._is_float_in_rig_file:
                self._rounded = counts, value
        elif not least <= counts <= most:
            raise DriverFailure(f"{counts:g} does not fit {self.node}")
        # The value alone: some PLCs refuse a write with a status or a time stamp.
        data = ua.DataValue(ua.Variant(counts, held_in), StatusCode=None)
        return ua.WriteValue(NodeId=self.node_id, AttributeId=ua.AttributeIds.Value, Value=data)

    def _whole(self, counts: float, held_in: Type) -> int:
        whole, (least, most) = round(counts), WHOLE[held_in]
        if self.name.endswith(".run"):
            whole = int(as_held(whole, WHOLE[held_in]))
        is_distorted = abs(whole - counts) > 1e-6 and self._is_coarse(held_in)
        if is_distorted or not least <= whole <= most:
            raise DriverFailure(self.misfit() or f"{whole} does not fit {self.node}")
        return bool(whole) if held_in is Type.Boolean else whole

    def _is_coarse(self, held_in: Type) -> bool:
        ends = self.point.count_ends
        return held_in is Type.Boolean or bool(ends and max(ends) - min(ends) < FEWEST_COUNTS)

    def misfit(self) -> str | None:
        """Why the node's type cannot take every value that this point may be given."""
        ends = (0, 2**15 - 1) if self.name in (BEAT, ECHO) else self.point.count_ends
        if not ends or (held_in := self.held_in) is None or held_in not in WHOLE:
            return None
        (least, most), (low, high) = WHOLE[held_in], sorted(ends)
        if least <= low and high <= most and not self._is_coarse(held_in):
            return None
        cure = "Give cycle for a relay" if held_in is Type.Boolean else "Correct raw or scale"
        cure = "Use an INT" if self._is_word else f"{cure}, or use a node of another type"
        return f"{self.node} is {held_in.name}, which does not suit {low:g} to {high:g}. {cure}"


def _contents(variant: ua.Variant) -> str:
    if isinstance(variant.Value, list):
        return "an array, not a single number"
    return "no value" if variant.Value is None else f"a {variant.VariantType.name}, not a number"
