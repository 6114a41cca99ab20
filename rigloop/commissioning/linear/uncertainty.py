"""Whether the log behind a plant file vouches for a loop, by `[trust]` and the gain intervals."""

import math
from collections.abc import Sequence

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.linear.steady_gain import steady_gain
from rigloop.control.linear.feedback import ErrorBound, spectral_radius
from rigloop.control.linear.prediction import Feedback
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import TransferMatrix, elementwise, steady_gains
from rigloop.files.plants.plant import Plant

BETTER_TEST = "Repeat the test with larger steps, held longer and logged faster."


def error_bound(plant: Plant, inputs: Sequence[int]) -> ErrorBound | None:
    """The plant file's bound on the error of these columns of G, if it has one."""
    trust = plant.trust
    if trust is None or trust.error is None:
        return None
    return lambda omega: trust.error_at(plant.G, omega)[:, :, list(inputs)]


class Uncertainty:
    """The plants that the log allows, for the columns `inputs` of G: a disc around each element.

    Without an error bound, each disc just holds the element's gain interval.
    """

    def __init__(self, plant: Plant, inputs: Sequence[int]) -> None:
        self._plant, self._inputs = plant, list(inputs)
        self._G = self._centre = plant.G.select(range(len(plant.outputs)), inputs)
        self._error = error_bound(plant, inputs)
        self._low = self._high = self._gains = steady_gains(self._G)
        if plant.gain_low is not None and plant.gain_high is not None:
            self._low, self._high = (
                end[:, self._inputs] for end in (plant.gain_low, plant.gain_high)
            )
            self._error = self._error or self._from_intervals()

    @property
    def is_known(self) -> bool:
        """Whether the plant file says anything about its errors."""
        return self._error is not None

    def _from_intervals(self) -> ErrorBound:
        gains, has_gain = self._gains, self._gains != 0
        middle = np.where(has_gain, (self._low + self._high) / 2, 0.0)
        radius = np.maximum(self._high - middle, middle - self._low)
        divisors = np.where(has_gain, gains, 1.0)
        self._centre = elementwise(self._G, np.where(has_gain, middle / divisors, 1.0).tolist())

        def error(omega: Floats) -> Floats:
            shapes = abs(self._G.response(omega) / divisors) * has_gain
            # A path that was fitted as 0 may be as quick as any other to its output.
            return np.asarray(
                radius * np.where(has_gain, shapes, shapes.max(axis=2, keepdims=True))
            )

        return error

    def worst_peak(self, K: TransferMatrix) -> float:
        """Ms on the worst of these plants; infinite if K may not keep one of them stable."""
        if self._error is None or self.unknown_sign():
            return math.inf
        peak = Feedback(self._centre, K).worst_ms(self._error)
        return peak if peak < math.inf and is_stable(self._centre, K) else math.inf

    def unknown_sign(self) -> str | None:
        """Why integral action might push the wrong way, if the gain intervals allow that.

        No matrix within radius R of C is singular if the spectral radius of |inv(C)| R is below 1.
        """
        if (self._low == self._high).all() or len(set(self._G.shape)) > 1:
            return None
        try:
            steady = steady_gain(Plant(self._G)).matrix
            # For an integrating plant, `steady` may have dropped or rescaled an element.
            scale = np.divide(
                steady, self._gains, out=np.ones(steady.shape), where=self._gains != 0
            )
            inverse = np.linalg.inv(scale * (self._low + self._high) / 2)
            if spectral_radius(abs(inverse) @ abs(scale * (self._high - self._low) / 2)) < 1:
                return None
        except (InputError, np.linalg.LinAlgError):
            pass
        spans_zero = (self._low * self._high <= 0) & (self._gains != 0)
        for i, j in sorted(np.argwhere(spans_zero), key=lambda at: at[0] != at[1]):
            return (
                f"the gain from {self._plant.inputs[self._inputs[j]]} to {self._plant.outputs[i]} "
                f"lies between {self._low[i, j]:.3g} and {self._high[i, j]:.3g}, so even its sign "
                "is unknown"
            )
        return "within the gains' intervals the inputs may not be able to set the outputs apart"

    def objection(self) -> str:
        """For a loop whose `worst_peak` is infinite: why, and the cure."""
        reason = self.unknown_sign() or "within the model's error the loop may be unstable"
        return f"The log cannot vouch for this loop: {reason}. {BETTER_TEST}"
