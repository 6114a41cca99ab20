"""`pair`: from a plant to interaction measures, ranked pairings and a recommendation."""

from dataclasses import dataclass, replace
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from rigloop.commissioning.linear.interaction import (
    condition_number,
    minimised_condition_number,
    rga,
)
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.steady_gain import steady_gain
from rigloop.commissioning.pairing._advice import advice
from rigloop.commissioning.pairing._confidence import confidence
from rigloop.commissioning.pairing._dynamics import compare_dynamics
from rigloop.commissioning.pairing._integrity import ScenarioWeights
from rigloop.commissioning.pairing._report import write_report
from rigloop.commissioning.pairing.findings import Findings
from rigloop.commissioning.pairing.ranking import RIVALS, PlantLike, rank_pairings
from rigloop.control.linear.term import Complexes, Floats
from rigloop.files.plants.plant import Plant, as_plant

_FREQUENCIES = 121


@dataclass(frozen=True, eq=False)
class PairingStudy(Findings):
    """Interaction measures, the steady-state `ranking`, and the pairing that is `recommended`.

    Matrices are (outputs, inputs). Column k of `input_directions` and of `output_directions`
    belongs to singular value k. `rga_over_frequency` is (len(omega), outputs, inputs), with
    `omega` in rad per time unit; both are empty for a matrix of gains.
    """

    def write_report(self, path: str | PathLike[str], *, title: str = "") -> None:
        """One self-contained HTML page, with plots."""
        write_report(self, path, title)


def pair(
    plant: PlantLike,
    *,
    top: int = 10,
    open_probability: ArrayLike | None = None,
    scenarios: ScenarioWeights | None = None,
    time_limit: float = 30.0,
    dynamics: bool = True,
    progress: Progress | None = None,
) -> PairingStudy:
    """Measure a plant's interaction, rank its pairings and recommend one.

    `plant` is a Plant or a matrix, rows for outputs. The options are those of `rank_pairings`.
    With `dynamics`, a plant that has lags or delays also gets relay tests and a closed-loop
    comparison of its best pairings, which can change the recommendation but not the ranking.
    """
    plant = as_plant(plant)
    ranking = rank_pairings(
        plant,
        top=max(top, RIVALS) if top > 0 else top,
        open_probability=open_probability,
        scenarios=scenarios,
        time_limit=time_limit,
        progress=progress,
    )
    steady = steady_gain(plant)
    left, values, right = np.linalg.svd(steady.matrix, full_matrices=False)
    signs = np.sign(right[np.arange(len(right)), abs(right).round(9).argmax(axis=1)])
    omega, response = _frequency_response(plant)
    compared = compare_dynamics(plant, ranking, time_limit, progress) if dynamics else None
    recommended = compared.recommended if compared else ranking._workable[0]
    study = PairingStudy(
        plant=plant,
        gain=steady.matrix,
        rga=rga(steady.matrix),
        singular_values=values,
        input_directions=right.T * signs,
        output_directions=left * signs,
        condition_number=float(condition_number(steady.matrix)),
        minimised_condition_number=float(minimised_condition_number(steady.matrix)),
        omega=omega,
        rga_over_frequency=rga(response) if omega.size else response,
        ranking=replace(ranking, pairings=ranking.pairings[:top]),
        recommended=recommended,
        confidence=confidence(plant, steady.matrix, ranking, recommended),
        dynamics=compared,
        warnings=(*steady.notes, *_instability(plant), *(compared.warnings if compared else ())),
    )
    return replace(study, recommendation=advice(study))


def _frequency_response(plant: Plant) -> tuple[Floats, Complexes]:
    """From well below the slowest corner to past the fastest, but for undamped poles."""
    corners = plant.G.corner_frequencies()
    if corners.size:
        omega = np.geomspace(corners[0] / 30, corners[-1] * 3, _FREQUENCIES)
    else:
        omega = np.geomspace(1e-3, 1e3, 0 if plant.G.is_static else _FREQUENCIES)
    response = plant.G.response(omega)
    finite = np.isfinite(response).all(axis=(1, 2))
    return omega[finite], response[finite]


def _instability(plant: Plant) -> list[str]:
    poles = np.concatenate([element.poles for row in plant.G for element in row])
    if not (poles.real > 1e-9 * abs(poles)).any():
        return []
    return [
        "The plant is unstable on its own. The sign rules of RGA, NI and EID assume a stable "
        "one, and may be reversed here. Stabilise it first, or check with `rigloop robust`."
    ]
