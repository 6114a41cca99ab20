"""Offline design of multi-loop control: pairing, tuning and robustness."""

from rigloop.commissioning.linear.closed_loop import (
    ClosedLoop,
    closed_loop_response,
    compare_tunings,
)
from rigloop.commissioning.linear.interaction import (
    condition_number,
    measured_relative_gain,
    minimised_condition_number,
    niederlinski_index,
    rga,
    rga_number,
)
from rigloop.commissioning.linear.tuning import StateSpace, Tuning
from rigloop.commissioning.methods import tune
from rigloop.commissioning.pairing.pair import PairingStudy, pair
from rigloop.commissioning.pairing.ranking import Pairing, Ranking, rank_pairings
from rigloop.commissioning.rig_files.tuned_rig import write_tuned_rig
from rigloop.commissioning.robust.analysis import MuCurve, Robustness, WorstCase, robustness
from rigloop.commissioning.robust.dk import tune_dk
from rigloop.commissioning.robust.mu import MuBounds, mu_bounds
from rigloop.commissioning.robust.mu_pid import tune_mu_pid
from rigloop.commissioning.robust.report import write_robustness_report
from rigloop.commissioning.roma.array import (
    Roma,
    relative_omega_array,
    roma_from_frequencies,
    roma_sweep,
)
from rigloop.control.linear.pid import LoopTuning

__all__ = [
    "ClosedLoop",
    "LoopTuning",
    "MuBounds",
    "MuCurve",
    "Pairing",
    "PairingStudy",
    "Ranking",
    "Robustness",
    "Roma",
    "StateSpace",
    "Tuning",
    "WorstCase",
    "closed_loop_response",
    "compare_tunings",
    "condition_number",
    "measured_relative_gain",
    "minimised_condition_number",
    "mu_bounds",
    "niederlinski_index",
    "pair",
    "rank_pairings",
    "relative_omega_array",
    "rga",
    "rga_number",
    "robustness",
    "roma_from_frequencies",
    "roma_sweep",
    "tune",
    "tune_dk",
    "tune_mu_pid",
    "write_robustness_report",
    "write_tuned_rig",
]
