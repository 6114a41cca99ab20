"""The autotune of several loops, after their step tests: `pair`, `tune` and `robust` in turn."""

from typing import Any

from rigloop.commissioning.linear.closed_loop import closed_loop_response
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.methods import tune
from rigloop.commissioning.robust.analysis import robustness
from rigloop.commissioning.tuning.report import response_warnings
from rigloop.files.plants.plant import Plant
from rigloop.rig.schema import Rig


class JointTuning:
    """It is `stable` if that holds on the model, and with the errors that the test cannot rule out.

    It is `rewired` if its pairing differs from the rig file's.
    """

    def __init__(self, plant: Plant, rig: Rig, ms: float, pi: bool, progress: Progress) -> None:
        tuning = tune(plant, method="optimal", ms=ms, derivative=not pi, rig=rig, progress=progress)
        response, robust = closed_loop_response(plant, tuning), robustness(plant, tuning)
        self.tuning, self.response, self.robust = tuning, response, robust
        self.stable = bool(tuning.stable and robust.stable)
        self.rewired = tuning.inputs != tuple(range(len(tuning.inputs)))
        self.warnings = [*tuning.warnings, *response_warnings(response), *robust.warnings]

    def as_dict(self) -> dict[str, Any]:
        found = {"closed_loop": self.response.as_dict(), "robustness": self.robust.as_dict()}
        return self.tuning.as_dict() | found | {"rewired": self.rewired}
