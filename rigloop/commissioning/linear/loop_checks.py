"""Checks that a plant can be tuned, and the natural sizes of its outputs."""

from collections.abc import Sequence

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.stability import unstable_modes
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import TransferMatrix, placed_terms
from rigloop.files.plants.plant import Plant

MAX_LOOPS = 20


def paired_plant(plant: Plant, inputs: Sequence[int]) -> TransferMatrix:
    """G with its columns in the order of the pairing, if that pairing can be tuned at all."""
    rows, columns = plant.G.shape
    check_tunable(plant)
    if len(inputs) != rows or len(set(inputs)) != rows or not set(inputs) <= set(range(columns)):
        raise InputError(
            f"The pairing needs a different input for each of the {rows} outputs. "
            f"Choose from: {', '.join(plant.inputs)}."
        )
    paired = plant.G.select(range(rows), inputs)
    if spare := [j for j in range(columns) if j not in inputs]:
        controllable = unstable_modes(paired, integrators=True)
        for j in spare:
            with_spare = plant.G.select(range(rows), [*inputs, j])
            if unstable_modes(with_spare, integrators=True) > controllable:
                raise InputError(
                    f"G, column {j + 1}: it has an unstable pole or an integrator that only "
                    f"{plant.inputs[j]} reaches, so no tuning without that input is stable. "
                    "Pair it with an output, with `inputs=`."
                )
    return paired


def check_tunable(plant: Plant) -> None:
    rows, columns = plant.G.shape
    if plant.G.is_static:
        raise InputError(
            "Tuning needs dynamics, and G holds only gains. Give lags and delays, as in "
            '"2*exp(-s)/(5*s+1)"; `rigloop experiment steps` measures them.'
        )
    if rows > columns:
        raise InputError(
            f"{columns} input{'s' * (columns > 1)} cannot hold {rows} outputs. "
            "Leave out the outputs that matter least."
        )
    if rows > MAX_LOOPS:
        raise InputError(f"Tuning takes up to {MAX_LOOPS} loops, not {rows}. Split the plant up.")
    for i, j, term in placed_terms(plant.G):
        if term.delay < 0 or term.relative_degree < 0:
            raise InputError(
                f"G, row {i + 1}, column {j + 1}: it moves before its input does, having a "
                "negative delay or more zeros than poles. Correct it, or add a fast lag."
            )


def pairing_text(plant: Plant, inputs: Sequence[int]) -> str:
    return ", ".join(f"{plant.outputs[i]} by {plant.inputs[j]}" for i, j in enumerate(inputs))


def error_weights(G: TransferMatrix) -> Floats:
    """W[i, k] turns the error of output i, after a unit step in output k, into a pure number.

    It is r[k] / r[i], where the outputs' natural sizes r and the inputs' c fit |G[i, j]| =
    r[i] c[j] at low frequency. So it follows a change of units, and ignores the pairing.
    """
    slowest = min(G.corner_frequencies(), default=1.0)
    integrates = any(element.integrators for row in G for element in row)
    sizes = np.abs(G((1.0 if integrates else 1e-3) * slowest * (0.7 + 0.7j)))
    rows, columns = np.nonzero(sizes)
    fit = np.hstack([np.eye(G.shape[0])[rows], np.eye(G.shape[1])[columns]])
    logs = np.linalg.lstsq(fit, np.log(sizes[rows, columns]))[0][: G.shape[0]]
    return np.exp(logs - logs[:, None])
