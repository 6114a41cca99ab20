"""Live relay tests, through the runtime's own scans in virtual time."""

import math

import numpy as np
import pytest

from rigloop.commissioning.experiment_results import relay_found, roma_found
from rigloop.identification.linear.relay_fit import fit_relay
from rigloop.runtime.experiments.plans import plan_relay
from tests.autotunes import UNKNOWN_OVEN
from tests.experiments import UNKNOWN_TANK, WOOD_BERRY, config, linear_rig, perform

DELAYED_LAG = [["2*exp(-10*s)/(40*s+1)"]]


def exact_cycle(gain, lag, delay):
    """The period and 4 d / (pi A) of an ideal relay around a lag with delay."""
    swing = gain * (1 - math.exp(-delay / lag))
    return 2 * lag * math.log(2 * math.exp(delay / lag) - 1), 4 / (math.pi * swing)


@pytest.mark.parametrize(("gain", "added"), [(2, None), (-2, None), (2, 15.0)])
def test_a_lag_with_delay_cycles_as_theory_says(gain, added):
    rig = linear_rig([[f"{gain}*exp(-10*s)/(40*s+1)"]], period=0.25)
    run, bench = perform(plan_relay, rig, delay=added)
    fit = relay_found(run)
    assert (fit.period, fit.ku) == pytest.approx(exact_cycle(gain, 40, 10 + (added or 0)), rel=0.03)
    assert fit.warnings == ()
    assert bench.loop.output == 50


def test_four_lags_give_their_ultimate_gain_and_frequency():
    fit = relay_found(perform(plan_relay, linear_rig([["1/(10*s+1)^4"]], period=0.25))[0])
    assert (fit.ku, fit.frequency) == pytest.approx((4.0, 0.1), rel=0.07)


def test_an_inverse_response_does_not_reverse_the_relay():
    rig = linear_rig([["2*(1-10*s)/((20*s+1)*(10*s+1))"]])
    assert relay_found(perform(plan_relay, rig)[0]).ku == pytest.approx(1.5, rel=0.2)


@pytest.mark.parametrize("seed", range(2))
def test_the_hysteresis_follows_the_noise_so_that_the_relay_does_not_chatter(seed):
    run, _ = perform(plan_relay, linear_rig(DELAYED_LAG, noise=0.2), seed=seed)
    fit = relay_found(run)
    assert 0.3 < fit.hysteresis < 1.1
    assert fit.period == pytest.approx(44, rel=0.12)


def test_the_bias_corrects_a_cycle_that_a_load_makes_asymmetric():
    lag = {"kind": "lag", "input": "u1", "output": "y1", "lag": 40.0, "delay": 10.0}
    load = {"sim.plants.plant": lag, "sim.events": [{"at": 200.0, "set": {"offset": 2.5}}]}
    fit = relay_found(perform(plan_relay, linear_rig([[1]], period=0.5) | load)[0])
    assert fit.duty == pytest.approx(0.5, abs=0.04)
    assert fit.bias == pytest.approx(47.5, abs=0.2)


def test_a_load_that_the_relay_cannot_carry_is_no_result():
    lag = {"kind": "lag", "input": "u1", "output": "y1", "lag": 40.0, "delay": 10.0}
    load = {"sim.plants.plant": lag, "sim.events": [{"at": 230.0, "set": {"offset": 9.0}}]}
    assert "does not oscillate" in perform(plan_relay, linear_rig([[1]]) | load)[0].failure


def test_a_tank_has_no_crossover_so_delay_is_added():
    run, _ = perform(plan_relay, base=UNKNOWN_TANK, at=["pump=45"])
    fit = relay_found(run)
    assert run.experiment.delay == 5
    assert fit.near_crossover
    assert fit.period == pytest.approx(4 * 6, rel=0.15)


def test_any_path_can_be_tested_with_the_other_output_open_or_held():
    path = {"base": config("mixer"), "input": "hot", "output": "temperature"}
    swings = []
    for closed in (False, True):
        run, _ = perform(plan_relay, **path, others_closed=closed)
        assert relay_found(run).ku > 0
        cycles = run.log().time > run.experiment.oscillation.excerpt.start
        swings.append(np.std(run.log().outputs[cycles, run.loops.index("flow")]))
    assert swings[1] < swings[0] / 3


def test_the_set_on_seiders_plant_pairs_against_the_rga():
    seider = [
        ["2.5*exp(-5*s)/((15*s+1)*(2*s+1))", "1/(4*s+1)"],
        ["1/(3*s+1)", "-4*exp(-5*s)/(20*s+1)"],
    ]
    run, _ = perform(plan_relay, linear_rig(seider, period=0.5), delay=6.0, time_scale=20.0)
    roma = roma_found(run)
    assert roma.omega_open.ravel() == pytest.approx([0.1573, 0.3786, 0.3992, 0.174], rel=0.07)
    assert roma.inputs == (1, 0)
    for name, log in run.logs().items():
        if name.startswith("-open"):
            omega = roma.omega_open[int(name[-2]) - 1, int(name[-1]) - 1]
            fit = fit_relay(log.time, log.inputs, log.outputs)
            assert fit.frequency == pytest.approx(omega, rel=0.01)
    assert len(roma.warnings) == 1
    assert "stood in for perfect control" in roma.warnings[0]


def test_where_tight_control_misleads_the_set_says_so_and_pairs_as_published():
    run, _ = perform(plan_relay, linear_rig(WOOD_BERRY), size=1.0, time_scale=30.0)
    roma = roma_found(run)
    assert roma.roma[0, 0] < 0
    assert roma.inputs == (0, 1)
    assert "poor stand-in" in roma.warnings[-1]


def test_a_path_with_no_effect_is_left_out_of_the_set():
    one_way = [["exp(-3*s)/(5*s+1)", 0], ["exp(-2*s)/(6*s+1)", "2*exp(-4*s)/(4*s+1)"]]
    roma = roma_found(perform(plan_relay, linear_rig(one_way), time_scale=20.0)[0])
    assert roma.roma == pytest.approx(np.eye(2))
    assert roma.inputs == (0, 1)


def test_the_set_does_not_choose_where_all_paths_have_the_same_dynamics():
    alike = [[f"{gain}*exp(-3*s)/(5*s+1)" for gain in row] for row in ((1, 1), (-1, 0.5))]
    roma = roma_found(perform(plan_relay, linear_rig(alike), time_scale=20.0)[0])
    assert roma.inputs is None
    assert "steady gains" in roma.warnings[-1]


def test_a_cold_oven_is_brought_to_its_setpoint_first():
    run, _ = perform(plan_relay, base=UNKNOWN_OVEN)
    assert run.failure is None
    assert run.logs()[""].outputs.mean() == pytest.approx(80, abs=1)
    assert 2.7 < relay_found(run).ku < 3.94  # the describing function errs on the safe side
    assert run.experiment.time < 3600


def test_a_cold_oven_with_no_setpoint_is_refused_at_once():
    run, _ = perform(plan_relay, {"loops.oven.setpoint": None}, UNKNOWN_OVEN)
    assert "heater is at its limit of 0" in run.failure
    assert run.experiment.time < 600
