"""A period for loops that have none yet."""

import math
from dataclasses import replace

import numpy as np

from rigloop.commissioning.linear.loop_checks import paired_plant
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.control.linear.feedback import sensitivity_peak, spectral_radius
from rigloop.control.linear.pid import Scan
from rigloop.control.linear.prediction import Feedback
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
    G, size = paired_plant(plant, tuning.inputs), len(tuning.inputs)
    loop = Feedback(G, tuning.feedback())
    in_band = spectral_radius(np.eye(size) - loop.S) > 0.5
    bandwidth = loop.omega[in_band].max() if in_band.any() else np.median(loop.omega)
    longest = min([_PHASE_PER_SCAN / bandwidth, *(pid.ti / 2 for pid in tuning.loops if pid.ti)])
    period = round_period(longest * plant.seconds_per_unit)
    allowed = _UNNOTICED * loop.ms
    for _ in range(_MOST_SHORTENINGS):
        scanned = replace(tuning, scans=(Scan(period / plant.seconds_per_unit),) * size)
        if sensitivity_peak(loop.plant, scanned.feedback().response(loop.omega)) <= allowed:
            break
        period = round_period(0.9 * period)
    return period
