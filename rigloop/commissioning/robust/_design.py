"""What mu-pid and dk start from: a checked problem, and the time for solving it."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.loop_checks import paired_plant
from rigloop.commissioning.robust._mu_problem import MuProblem, log_grid
from rigloop.commissioning.robust._weights import channel_weights
from rigloop.commissioning.robust.suggestion import suggestion_text
from rigloop.control.linear.term import Floats
from rigloop.files.plants.plant import Plant

UNLIMITED_GAIN = (
    "Nothing in the model or the weights limits the gains, so they are far too high for a real "
    "plant. State the delay that the model may lack, under [weights]."
)


class Design(MuProblem):
    """The problem for the paired inputs alone, so that G is square with `size` loops."""

    def __init__(
        self, method: str, plant: Plant, inputs: Sequence[int] | None, time_limit: float
    ) -> None:
        if not 0 < time_limit <= 86_400:
            raise InputError("The time limit must be more than 0 s, and at most a day.")
        self.time_limit, self._started = time_limit, time.monotonic()
        self.size = len(plant.outputs)
        self.inputs = tuple(map(int, range(self.size) if inputs is None else inputs))
        G, weights = paired_plant(plant, self.inputs), channel_weights(plant)
        if weights.input:
            weights = replace(weights, input=tuple(weights.input[j] for j in self.inputs))
        if not (weights.performance and any(weights.input + weights.output)):
            raise InputError(
                f"{method} needs both an uncertainty and a performance weight. "
                f"Give the plant file {suggestion_text(plant)}."
            )
        super().__init__(G, weights)

    def seconds_used(self) -> float:
        return time.monotonic() - self._started

    def out_of_time(self) -> bool:
        return self.seconds_used() > self.time_limit

    def grid(self, per_decade: float) -> Floats:
        """From well below the plant's and the weights' corners to well above them."""
        corners = np.append(self.G.corner_frequencies(), self.weight_corners())
        low, high = (corners.min(), corners.max()) if corners.size else (1.0, 1.0)
        return log_grid(low / 100, high * 100, per_decade)
