"""The data of a pairing study, from which its JSON, advice, tables and report are made."""

from dataclasses import dataclass, field
from typing import Any

from rigloop.commissioning.linear.steady_gain import listed
from rigloop.commissioning.pairing._confidence import Confidence
from rigloop.commissioning.pairing._dynamics import Dynamics
from rigloop.commissioning.pairing.ranking import Pairing, Ranking
from rigloop.control.linear.term import Complexes, Floats
from rigloop.files.plants.plant import Plant


@dataclass(frozen=True, eq=False)
class Findings:
    """The fields of `PairingStudy`, which describes them."""

    plant: Plant = field(repr=False)
    gain: Floats
    rga: Floats
    singular_values: Floats
    input_directions: Floats
    output_directions: Floats
    condition_number: float
    minimised_condition_number: float
    omega: Floats = field(repr=False)
    rga_over_frequency: Complexes = field(repr=False)
    ranking: Ranking
    recommended: Pairing
    confidence: Confidence | None
    dynamics: Dynamics | None = field(repr=False)
    recommendation: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def in_words(self, pairing: Pairing) -> str:
        """As in "top with reflux and bottom with steam"."""
        names = self.plant
        return listed([f"{names.outputs[y]} with {names.inputs[u]}" for y, u in pairing.loops])

    def loop_names(self, closed: tuple[int, ...]) -> str:
        """A set of closed loops, by the names of their outputs."""
        return " + ".join(self.plant.outputs[y] for y in closed)

    def as_dict(self) -> dict[str, Any]:
        """The object that `rigloop pair --json` prints, with inputs and loops counted from 1."""
        sure = self.confidence
        return {
            "input_names": self.plant.inputs,
            "output_names": self.plant.outputs,
            "gain": self.gain,
            "rga": self.rga,
            "singular_values": self.singular_values,
            "input_directions": self.input_directions,
            "output_directions": self.output_directions,
            "condition_number": self.condition_number,
            "minimised_condition_number": self.minimised_condition_number,
            "time_unit": self.plant.time_unit,
            "omega": self.omega,
            "rga_magnitude": abs(self.rga_over_frequency),
            "candidates": self.ranking.candidates,
            "proven": self.ranking.proven,
            "pairings": [_pairing_dict(pairing) for pairing in self.ranking.pairings],
            "recommended": _from_one(self.recommended.inputs),
            "recommendation": " ".join(self.recommendation),
            "confidence": sure and vars(sure),
            "dynamics": self.dynamics and self.dynamics.as_dict(),
            "warnings": self.warnings,
        }


def _from_one(positions: tuple[int | None, ...]) -> list[int | None]:
    return [None if at is None else at + 1 for at in positions]


def _pairing_dict(pairing: Pairing) -> dict[str, Any]:
    return {
        "inputs": _from_one(pairing.inputs),
        "eid": pairing.eid,
        "vi": pairing.vi,
        "ni": pairing.ni,
        "rga_number": pairing.rga_number,
        "relative_gains": pairing.relative_gains,
        "variances": pairing.variances,
        "unstable": [_from_one(closed) for closed in pairing.unstable],
        "unstable_count": pairing.unstable_count,
    }
