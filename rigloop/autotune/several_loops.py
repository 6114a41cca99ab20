"""The autotune of several loops, after their step tests: `pair`, `tune` and `robust` in turn."""

from dataclasses import dataclass
from typing import Any

from rigloop.commissioning.linear.closed_loop import ClosedLoop, closed_loop_response
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.methods import tune
from rigloop.commissioning.robust.analysis import Robustness, robustness
from rigloop.commissioning.tuning.report import response_warnings
from rigloop.files.plants.plant import Plant
from rigloop.rig.schema import Rig


@dataclass(frozen=True)
class JointTuning:
    tuning: Tuning
    response: ClosedLoop
    robust: Robustness

    @property
    def stable(self) -> bool:
        """On the model, and with the errors that the test cannot rule out."""
        return bool(self.tuning.stable and self.robust.stable)

    @property
    def rewired(self) -> bool:
        """Whether the pairing differs from the rig file's."""
        return self.tuning.inputs != tuple(range(len(self.tuning.inputs)))

    @property
    def warnings(self) -> list[str]:
        return [*self.tuning.warnings, *response_warnings(self.response), *self.robust.warnings]

    def as_dict(self) -> dict[str, Any]:
        found = {"closed_loop": self.response.as_dict(), "robustness": self.robust.as_dict()}
        return self.tuning.as_dict() | found | {"rewired": self.rewired}


def tune_jointly(plant: Plant, rig: Rig, ms: float, pi: bool, progress: Progress) -> JointTuning:
    tuning = tune(plant, method="optimal", ms=ms, derivative=not pi, rig=rig, progress=progress)
    return JointTuning(tuning, closed_loop_response(plant, tuning), robustness(plant, tuning))
