"""The four orders of a 32-bit value's bytes, and which of them best fits a float's samples."""

import struct
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from rigloop.drivers.scaling import Scaling

WordOrder = Literal["low-first", "high-first", "ABCD", "CDAB", "BADC", "DCBA"]

# A is the most significant byte, and the letters stand in the order of the wire.
ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
_NAMED = {"high-first": "ABCD", "low-first": "CDAB"}
# A wrong order puts digits into the exponent, and so gives sizes that nobody measures.
_PLAUSIBLE_SIZES = (1e-12, 1e12)
_STEADIER = 100  # times less movement between samples, for another order to be preferred
_FEWEST_MOVES = 3


def letters(order: str) -> str:
    return _NAMED.get(order, order)


def reorder(four: bytes, order: str) -> bytes:
    """From the wire's order to ABCD. Each order is its own inverse, so also back again."""
    if order in ("CDAB", "DCBA"):
        four = four[2:] + four[:2]
    return bytes((four[1], four[0], four[3], four[2])) if order in ("BADC", "DCBA") else four


def is_plausible(counts: float, scaling: Scaling) -> bool:
    smallest, largest = _PLAUSIBLE_SIZES
    return scaling.is_good(counts) and (counts == 0 or smallest < abs(counts) < largest)


def better_order(samples: Sequence[float], order: str, scaling: Scaling) -> str | None:
    """A warning with its cure, if these floats, read in `order`, make more sense in another.

    An order must make every sample plausible. Among those, the steadiest wins: the last digits
    are noise, and a wrong order moves them to the front.
    """
    wire = [reorder(struct.pack(">f", counts), order) for counts in samples]
    read = {o: [struct.unpack(">f", reorder(four, o))[0] for four in wire] for o in ORDERS}
    movement = {
        o: sum(abs(b - a) / max(abs(a), abs(b)) for a, b in pairwise(values) if a != b)
        for o, values in read.items()
        if all(is_plausible(counts, scaling) for counts in values)
    }
    if not (movement and samples):
        return None
    best = min(movement, key=movement.__getitem__)
    if order in movement and not (
        len(set(wire)) > _FEWEST_MOVES and movement[order] > _STEADIER * movement[best]
    ):
        return None
    equals = [o for o in movement if movement[o] <= movement[best]]
    cures = (f'word_order = "{o}" it is {scaling.value_of(read[o][-1]):.6g}' for o in equals)
    shown = scaling.value_of(samples[-1])
    return f"its bytes seem to be in another order: it reads {shown:.3g}, and with " + (
        ", with ".join(cures)
    )
