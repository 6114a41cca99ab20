"""Compares the best steady-state pairings by relay tests and in closed loop."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rigloop._errors import RigloopError
from rigloop.commissioning.linear.closed_loop import ClosedLoop, closed_loop_response
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.steady_gain import in_numbers
from rigloop.commissioning.pairing.ranking import Pairing, Ranking, longest_delay
from rigloop.commissioning.roma.array import Roma, relative_omega_array
from rigloop.commissioning.tuning.multiloop import tune_loops
from rigloop.files.plants.plant import Plant

MAX_DYNAMIC_LOOPS = 5
_RIVALS = 3
_SILENT_SECONDS = 3.0
# Another pairing replaces the first only if its error is below this fraction of the first's.
_CLEARLY_BETTER = 0.75


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`trials` are pairings in closed loop, each tuned by SIMC; the recommended one is first."""

    recommended: Pairing
    trials: tuple[ClosedLoop, ...] = ()
    roma: Roma | None = None
    reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        trials = [
            {"inputs": [u + 1 for u in trial.tuning.inputs], **trial.as_dict()}
            for trial in self.trials
        ]
        return {"closed_loop": trials, "roma": self.roma and self.roma.as_dict()}


def compare_dynamics(
    plant: Plant, ranking: Ranking, seconds: float, progress: Progress | None
) -> Dynamics | None:
    """None for a matrix of gains. No test is started after `seconds`; a warning says so."""
    if plant.G.is_static:
        return None
    first, (ny, nu) = ranking._workable[0], plant.G.shape
    if ny > min(nu, MAX_DYNAMIC_LOOPS):
        cure = "See `rigloop roma` and `rigloop tune`."
        if ny > nu:
            cure = "To tune, take the uncontrolled outputs out of the plant file."
        why = (
            f"The dynamics are compared for up to {MAX_DYNAMIC_LOOPS} outputs, each with its own "
            f"input, so this choice rests on steady gains. {cure}"
        )
        return Dynamics(first, warnings=(why,))
    deadline = time.monotonic() + seconds
    trials: dict[Pairing, ClosedLoop] = {}
    warnings = []

    def report_progress(fraction: float, detail: str) -> None:
        if time.monotonic() > deadline:
            raise RigloopError("The time limit was reached. Raise it.")
        if progress and time.monotonic() > deadline - seconds + _SILENT_SECONDS:
            progress(fraction, detail)

    def close_loops(pairing: Pairing) -> None:
        try:
            report_progress(len(trials) / (2 * _RIVALS + 2), "closing the loops")
            tuning = tune_loops(plant, [u for _, u in pairing.loops], method="simc")
            trials[pairing] = closed_loop_response(plant, tuning)
        except (RigloopError, ValueError) as error:
            warnings.append(f"Inputs {in_numbers(pairing.inputs)} were not simulated. {error}")

    rivals = ranking._workable[:_RIVALS]
    if (by_rga := ranking.least_rga_number).inputs not in [p.inputs for p in rivals]:
        rivals.append(by_rga)
    for pairing in rivals:
        close_loops(pairing)
    roma = None
    if ny == nu > 1:
        try:
            roma = relative_omega_array(
                plant, progress=lambda done, path: report_progress((1 + done) / 2, f"relay, {path}")
            )
        except (RigloopError, ValueError) as error:
            warnings.append(f"There is no ROmA. {error}")
    if roma and roma.inputs not in [p.inputs for p in rivals]:
        for pairing in ranking.pairings:
            if pairing.inputs == roma.inputs:
                close_loops(pairing)

    chosen = _chosen(first, trials)
    order = sorted(trials, key=lambda p: (p is not chosen, trials[p].auto.total_iae))
    reasons = [*_closed_loop_reasons(plant, first, chosen, trials)]
    if roma:
        reasons += _roma_reasons(roma, by_rga, chosen, trials)
    return Dynamics(chosen, tuple(trials[p] for p in order), roma, tuple(reasons), tuple(warnings))


def _chosen(first: Pairing, trials: dict[Pairing, ClosedLoop]) -> Pairing:
    """The pairing of least IAE, but never one of lower EID unless `first` is unstable."""
    if first not in trials:
        return first
    leader = trials[first].auto
    eligible = [pairing for pairing in trials if pairing.eid >= first.eid or not leader.stable]
    best = min(eligible, key=lambda pairing: trials[pairing].auto.total_iae)
    tied = abs(best.vi - first.vi) <= 1e-6 * first.vi
    margin = 0.99 if tied else _CLEARLY_BETTER
    return best if trials[best].auto.total_iae < margin * leader.total_iae else first


def _closed_loop_reasons(
    plant: Plant, first: Pairing, chosen: Pairing, trials: dict[Pairing, ClosedLoop]
) -> Iterator[str]:
    if chosen not in trials:
        return
    error = {pairing: trial.auto.total_iae for pairing, trial in trials.items()}
    if not trials[chosen].auto.stable:
        yield "No PI tuning by SIMC made it stable in simulation: try `rigloop tune` before use."
        return
    rival = min((p for p in trials if p is not chosen), key=error.__getitem__, default=None)
    if chosen is not first:
        yield f"The dynamics overrule the steady-state choice, inputs {in_numbers(first.inputs)}."
        theirs, ours = longest_delay(plant.G, first), longest_delay(plant.G, chosen)
        if theirs > ours:
            against = f"{ours:g}" if ours else "none"
            yield f"Its paths have up to {theirs:g} {plant.time_unit} of delay, against {against}."
        rival = first
    if rival is None:
        yield "Tuned by SIMC, it is stable in simulation."
    elif not trials[rival].auto.stable:
        yield f"Tuned by SIMC, it simulates stably; inputs {in_numbers(rival.inputs)} do not."
    else:
        yield "With each tuned by SIMC, simulated setpoint steps give a total absolute error of"
        yield f"{error[chosen]:.4g} {plant.time_unit}, against {error[rival]:.4g} for inputs"
        yield f"{in_numbers(rival.inputs)}."
        if error[rival] < error[chosen]:
            safer = rival.eid < chosen.eid
            yield f"That does not outweigh its {'higher EID' if safer else 'lower VI'}."
    for held, trial in enumerate(trials[chosen].manual):
        if not trial.stable:
            yield f"With {plant.outputs[held]} in manual, that tuning is unstable."


def _roma_reasons(
    roma: Roma, by_rga: Pairing, chosen: Pairing, trials: dict[Pairing, ClosedLoop]
) -> Iterator[str]:
    if roma.inputs is None:
        yield "Relay tests (ROmA) cannot tell the pairings apart."
    elif roma.inputs == chosen.inputs:
        yield "Relay tests (ROmA) agree."
    else:
        against = "recommend against the RGA" if roma.inputs != by_rga.inputs else "disagree"
        yield f"Relay tests (ROmA) {against}, and point to inputs {in_numbers(roma.inputs)}."
        errors = {pairing.inputs: trial.auto.total_iae for pairing, trial in trials.items()}
        if errors.get(roma.inputs, 0.0) > errors.get(chosen.inputs, math.inf):
            yield "The simulation does not bear that out."
    if roma.warnings:
        yield "`rigloop roma` lists the warnings about those tests."
