"""A period for loops that have none yet."""

import math
from dataclasses import replace

from rigloop.commissioning.linear.closed_loop import TunedLoop
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.control.linear.feedback import sensitivity_peak
from rigloop.control.linear.pid import Scan
from rigloop.control.rounding import significant
from rigloop.files.plants.plant import Plant
from rigloop.rig.loops import SHORTEST_PERIOD

_PHASE_PER_SCAN = 0.1  # rad at the bandwidth; sampling adds half of this as phase lag
_LONGEST_PERIOD = 600.0
_UNNOTICED = 1.015  # times the sensitivity peak
_MOST_SHORTENINGS = 3


def round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return significant(max(n for n in (1, 2, 5) if n <= 1.001 * value / decade) * decade, 1)


def round_period(seconds: float) -> float:
    """Rounded down, and within what a rig allows."""
    return min(max(round_down(seconds), SHORTEST_PERIOD), _LONGEST_PERIOD)


def unnoticed_period(plant: Plant, tuning: Tuning) -> float:
    """In seconds: so short that the scanned loops behave as the continuous ones do."""
    loop, size = TunedLoop(plant, tuning), len(tuning.inputs)
    longest = min([_PHASE_PER_SCAN / loop.bandwidth, *(x.ti / 2 for x in tuning.loops if x.ti)])
    period = round_period(longest * plant.seconds_per_unit)
    allowed = _UNNOTICED * loop.ms
    for _ in range(_MOST_SHORTENINGS):
        scanned = replace(tuning, scans=(Scan(period / plant.seconds_per_unit),) * size)
        if sensitivity_peak(loop.plant, scanned.feedback().response(loop.omega)) <= allowed:
            break
        period = round_period(0.9 * period)
    return period
