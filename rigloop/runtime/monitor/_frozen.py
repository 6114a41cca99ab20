"""Detects a reading that was noisy and is now exactly constant. It needs no model."""

import math

from rigloop.runtime.monitor._constants import (
    CONFIRM,
    FLICKER,
    FROZEN_AFTER,
    LEAST_NOISE,
    LEAST_SPIKE,
    NOISE_MEMORY,
    NOISY_SHARE,
)


class Frozen:
    """A run-length test. A change is noise if it reverses the curvature, by over FLICKER steps.

        frozen:  share >= NOISY_SHARE  and  repeats >= FROZEN_AFTER interval / share

    `share` is the part of the recent changes that were noise, and `interval` the mean number of
    scans between changes. So a quiet or coarse sensor never qualifies, and a slow one gets longer.
    Flicker between two values is not noise: on a working sensor it stops when the level leaves
    the edge between them.
    """

    __slots__ = (
        "_change", "_changes", "_curvature", "_high", "_least_noise", "_low", "_share", "_spike",
        "_value", "interval", "is_frozen", "repeats", "step",
    )  # fmt: skip

    def __init__(self, low: float, high: float) -> None:
        self._low, self._high = low, high
        self._spike = LEAST_SPIKE * (high - low)
        self._least_noise = LEAST_NOISE * (high - low)
        self._value = math.nan
        self._change = self._curvature = self._share = 0.0
        self._changes = 0
        self.step = 0.0  # the smallest change so far: the sensor's resolution is no coarser
        self.interval = 1.0
        self.repeats = 0  # scans since the last change
        self.is_frozen = False

    @property
    def noisy(self) -> bool:
        return self._share >= NOISY_SHARE

    @property
    def is_held(self) -> bool:
        """Whether it stopped abruptly. A working sensor comes to rest by single steps."""
        return self.repeats >= CONFIRM * self.interval and abs(self._change) > FLICKER * self.step

    def forget_noise(self) -> None:
        """The reading must then be noisy again before it can count as frozen."""
        self._share = 0.0

    def update(self, value: float) -> None:
        change = value - self._value
        if change == 0:
            self.repeats += 1
            overdue = self.repeats * self._share >= FROZEN_AFTER * self.interval
            # A transmitter is constant beyond the ends of its range.
            self.is_frozen = overdue and self.noisy and self._low < value < self._high
            return
        size, curvature = abs(change), change - self._change
        if size < self._spike:
            if size < self.step or not self.step:
                self.step = size
            noise = (
                curvature * self._curvature < 0
                and change != -self._change
                and FLICKER * self.step < abs(curvature) > self._least_noise
            )
            self._share += (noise - self._share) / NOISE_MEMORY
            if self._changes < NOISE_MEMORY:
                self._changes += 1
            # Clipped, so that one long freeze does not delay the verdict on the next.
            scans = min(self.repeats + 1, FROZEN_AFTER * self.interval) if self.repeats else 1
            self.interval += (scans - self.interval) / self._changes
        self._value, self._change, self._curvature, self.repeats = value, change, curvature, 0
        self.is_frozen = False
