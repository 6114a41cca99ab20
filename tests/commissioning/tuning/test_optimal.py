import tomllib
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench_tuning import MOST_IAE, MOST_MS, tuned_from_a_log
from benchmarks.processes import draws
from rigloop._errors import InputError, RigloopError
from rigloop.commissioning import closed_loop_response, tune, write_tuned_rig
from rigloop.files import Plant, Weights, read_plant, write_plant
from rigloop.identification import Trust
from rigloop.rig.reader import read_rig
from rigloop.sim.simulation import simulate
from tests.conftest import CONFIGS

WOOD_BERRY = read_plant(CONFIGS / "plants" / "wood-berry.toml")
LONG_LAG = [["2*exp(-10*s)/(3000*s+1)"]]
OVEN = Plant([["2*exp(-4*s)/((20*s+1)*(3*s+1))"]], trust=Trust(noise=[0.1]))


@pytest.mark.parametrize(
    ("path", "k", "ti"),
    [
        (LONG_LAG[0][0], 61, 58),
        ("exp(-30*s)*(0.9/(60*s+1) + 0.6/(600*s+1))", 0.97, 54),
        ("-0.004*exp(-4*s)/(s*(5*s+1))", -12.5, 51),
    ],
)
def test_the_best_pi_of_known_plants(path, k, ti):
    tuning = tune([[path]], method="optimal", derivative=False)
    (loop,) = tuning.loops
    assert (loop.k, loop.ti, loop.td) == pytest.approx((k, ti, 0), rel=0.04)
    assert (tuning.stable, tuning.warnings) == (True, ())


@pytest.mark.parametrize("place", [5, 9, 10], ids=["integrator", "creep", "lead"])
def test_from_a_log_to_a_loop_that_is_judged_on_the_true_process(place):
    outcome = tuned_from_a_log(draws(1, seed=3)[place], seed=0, rows=1100)
    pi, simc = outcome.verdicts["pi"], outcome.verdicts["simc"]
    assert pi.ms < MOST_MS
    assert pi.iae < MOST_IAE * outcome.best.iae
    assert simc.ms < 2
    assert simc.iae < 2 * outcome.best.iae


@pytest.mark.parametrize("ms", [1.3, 2.0])
def test_the_peak_is_the_one_asked_for(ms):
    found = closed_loop_response(OVEN, tune(OVEN, method="optimal", ms=ms)).auto.ms
    assert 0.99 * ms < found <= ms


@pytest.mark.parametrize("decouple", [False, True])
def test_several_loops_beat_simc_together_and_still_work_alone(decouple):
    simc, optimal = (
        closed_loop_response(
            WOOD_BERRY, tune(WOOD_BERRY, method=m, inputs=[0, 1], decouple=decouple)
        )
        for m in ("simc", "optimal")
    )
    assert optimal.auto.ms <= 1.6
    assert optimal.load.iae.sum() < 0.7 * simc.load.iae.sum()
    assert decouple or max(trial.ms for trial in optimal.manual) < 2.01


def test_loops_that_do_not_interact_each_get_their_own_optimum():
    fast, slow = "exp(-0.1*s)/(0.5*s+1)", "2e3*exp(-600*s)/(8000*s+1)"
    both = tune([[fast, 0], [0, slow]], method="optimal", derivative=False, inputs=[0, 1])
    for loop, path in zip(both.loops, (fast, slow), strict=True):
        (alone,) = tune([[path]], method="optimal", derivative=False).loops
        assert (loop.k, loop.ti) == pytest.approx((alone.k, alone.ti), rel=0.03)


def test_a_model_that_sets_no_limit_is_tuned_for_a_period_which_its_rig_has(tmp_path):
    tuning = tune(plant := [["4/(50*s+1)"]], method="optimal")
    assert "for a period of 5 s" in tuning.warnings[0]
    write_tuned_rig(plant, tuning, tmp_path / "rig.toml")
    assert read_rig(tmp_path / "rig.toml").loops["y1"].period == 5


def test_the_noise_limit_is_given_or_is_a_share_of_the_rigs_range(tmp_path):
    def noise(**options):
        return closed_loop_response(OVEN, tune(OVEN, method="optimal", **options)).noise[0]

    assert noise() > 1
    assert noise(noise=0.3) == pytest.approx(0.3, rel=0.01)
    write_tuned_rig(OVEN, tune(OVEN), path := tmp_path / "rig.toml")
    low, high = read_rig(path).signals["u1"].bounds
    assert noise(rig=read_rig(path)) == pytest.approx(0.02 * (high - low), rel=0.01)


@pytest.mark.parametrize("method", ["simc", "blt", "optimal", "mu-pid"])
def test_what_tune_reports_is_what_its_rig_file_does(cli, tmp_path, method):
    plant, new, slow, copy = (tmp_path / f"{name}.toml" for name in "abcd")
    write_plant(replace(OVEN, weights=Weights(gain_error=20, delay=1, bandwidth=0.03)), plant)

    def agrees(rig, *options):
        reported = cli("tune", plant, "--method", method, "--json", "-o", rig, *options).json
        (step,) = simulate(read_rig(rig), 250).loops["y1"].steps
        size = step.target - step.start
        assert step.iae / size == pytest.approx(reported["closed_loop"]["total_iae"], rel=0.03)
        assert step.overshoot == pytest.approx(reported["closed_loop"]["overshoot"], abs=1.5)

    agrees(new)
    text, period = new.read_text(), tomllib.loads(new.read_text())["loops"]["y1"]["period"]
    text = text.replace(f"period = {period}", "filter_time = 2.0\nperiod = 1.0")
    text = "\n".join(line for line in text.splitlines() if not line.startswith("setpoint_weight"))
    text = text.replace('kind = "pid"', 'kind = "pid"\nsetpoint_weight = 0.5')
    slow.write_text(text.replace("range = [-", "range = [-1").replace("] # FILL IN\n", "e1]\n"))
    agrees(copy, "--rig", slow)


def test_the_margins_are_where_the_loop_turns_unstable():
    tuning = tune(WOOD_BERRY, method="blt", inputs=[0, 1])
    margins = closed_loop_response(WOOD_BERRY, tuning).margins[1]

    def stable(change):
        top, bottom = WOOD_BERRY.G
        plant = Plant([top, [g * change for g in bottom]], time_unit="min")
        return closed_loop_response(plant, tuning, duration=1).auto.stable

    assert [stable(share * margins.gain) for share in (0.99, 1.01)] == [True, False]
    assert [stable(f"exp(-{share * margins.delay}*s)") for share in (0.99, 1.01)] == [True, False]


def test_a_slow_load_response_is_followed_to_its_end():
    tuning = tune(LONG_LAG, closed_loop_time=2000)
    (loop,) = tuning.loops
    load = closed_loop_response(LONG_LAG, tuning).load
    assert load.iae[0, 0] == pytest.approx(loop.ti / loop.k, rel=0.005)  # it never changes sign
    assert load.peak[0, 0] == pytest.approx(np.abs(load.outputs).max())
    assert 3 * 3000 < load.recovery_time[0] < 6 * 3000


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ms": 1.0}, "`ms=` must be from"),
        ({"ms": float("nan")}, "`ms=` must be from"),
        ({"noise": 0.0}, "must be above 0"),
        ({"noise": 0.1}, r"sensor's noise is unknown.*\[trust\]"),
        ({"closed_loop_time": 3}, "no Tc"),
        ({"method": "simc", "ms": 1.4}, "for `method=optimal`"),
    ],
)
def test_bad_limits_are_explained(options, words):
    with pytest.raises(InputError, match=words):
        tune(LONG_LAG, **{"method": "optimal"} | options)


def test_a_peak_that_no_pid_can_reach_is_refused():
    with pytest.raises(RigloopError, match="higher `ms=`"):
        tune([["exp(-0.5*s)/(s-1)"]], method="optimal", ms=1.2)
