"""One point's registers to counts and back: data type and byte order."""

import struct
from collections.abc import Sequence

from rigloop.drivers.modbus.address import Address
from rigloop.drivers.modbus.byte_order import better_order, letters, reorder
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.scaling import COUNT_RANGES, Scaling

_FORMATS = {"int32": ">i", "uint32": ">I", "float32": ">f"}
_SMALLEST_NORMAL = 2.0**-126


class Channel:
    """`order` is that of a 32-bit value's bytes."""

    def __init__(
        self, address: Address, scaling: Scaling | None = None, order: str = "CDAB"
    ) -> None:
        self.address = address
        self.scaling = scaling = scaling or Scaling()
        self.value_of, self.counts_of = scaling.value_of, scaling.counts_of
        self.reading = self._float_reading if address.type == "float32" else scaling.reading
        self.order = letters(order)
        self._wide, self._bit = address.width == 2, address.bit
        self._count_range = COUNT_RANGES[address.type]

    def counts_in(self, cells: Sequence[int], at: int = 0) -> float:
        word = cells[at]
        if self._wide:
            packed = reorder(struct.pack(">HH", word, cells[at + 1]), self.order)
            return float(struct.unpack(_FORMATS[self.address.type], packed)[0])
        if self._bit is not None:
            return word >> self._bit & 1
        return word - 65536 if word > self._count_range[1] else word

    def cells_for(self, counts: float) -> list[int]:
        """The registers that hold `counts`, or the nearest that the type can."""
        least, most = self._count_range
        counts = least if counts < least else most if counts > most else counts
        if not self._wide:
            return [round(counts) & 0xFFFF]
        number = counts if self.address.type == "float32" else round(counts)
        packed = struct.pack(_FORMATS[self.address.type], number)
        return list(struct.unpack(">HH", reorder(packed, self.order)))

    def _float_reading(self, counts: float) -> Reading:
        """A round number in the wrong order is a denormal, which would pass for a good zero."""
        if 0 < abs(counts) < _SMALLEST_NORMAL and (
            warning := better_order([counts], self.order, self.scaling)
        ):
            return Reading(None, counts, Quality.BAD, warning)
        return self.scaling.reading(counts)
