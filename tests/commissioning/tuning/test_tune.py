import math

import numpy as np
import pytest

from rigloop._errors import InputError
from rigloop.commissioning.linear.closed_loop import closed_loop_response
from rigloop.commissioning.linear.tuning import StateSpace
from rigloop.commissioning.methods import parse_inputs, tune
from rigloop.commissioning.tuning._path_models import simple_model, ultimate_point
from rigloop.commissioning.tuning.multiloop import tune_loops
from rigloop.control.linear.pid import LoopTuning
from rigloop.control.linear.transfer import Transfer
from rigloop.files.plants.plant_file import read_plant
from tests.conftest import CONFIGS

WOOD_BERRY = read_plant(CONFIGS / "plants" / "wood-berry.toml")
COLUMN = [["87.8/(75*s+1)", "-86.4/(75*s+1)"], ["108.2/(75*s+1)", "-109.6/(75*s+1)"]]


def settings(tuning):
    return [value for loop in tuning.loops for value in (loop.k, loop.ti)]


def test_blt_gives_the_published_wood_berry_tuning():
    tuning = tune(WOOD_BERRY, method="blt", inputs=[0, 1])
    assert tuning.detuning == pytest.approx(2.55, abs=0.01)
    assert settings(tuning) == pytest.approx([0.375, 8.29, -0.075, 23.6], rel=0.006)
    assert (tuning.stable, tuning.warnings, tuning.time_unit) == (True, (), "min")


@pytest.mark.parametrize(
    ("path", "tc", "k", "ti"),
    [
        ("2*exp(-3*s)/(10*s+1)", None, 10 / (2 * 6), 10),
        ("-2*exp(-s)/(100*s+1)", 4, -100 / (2 * 5), 20),
        ("1/((8*s+1)*(2*s+1)*(0.5*s+1))", None, 9 / 3, 9),  # the half rule: T 9, L 1.5
        ("(1-2*s)/((10*s+1)*(4*s+1))", 8, 12 / 12, 12),
        ("0.1*exp(-2*s)/s", None, 1 / (0.1 * 4), 16),
        ("2*exp(-10*s)/(3000*s+1)", None, 3000 / (2 * 20), 80),
        ("exp(-30*s)*(0.9/(60*s+1) + 0.6/(600*s+1))", None, 60 / (0.96 * 60), 60),  # creep
        ("exp(-s)*(6*s+1)/((20*s+1)*(5*s+1))", None, 20 / (1.2 * 2), 8),  # lead
        ("4/(50*s+1)", None, 10 / 4, 20),  # no delay: Tc is a tenth of the lag
    ],
)
def test_simc_follows_its_rule_on_one_loop(path, tc, k, ti):
    tuning = tune([[path]], inputs=[0], closed_loop_time=tc)
    assert settings(tuning) == pytest.approx([k, ti])


def test_paths_beyond_the_half_rule_are_matched_to_their_step():
    model = simple_model(Transfer("exp(-2*s)/(10*s+1) + 2*exp(-2.001*s)/(10.001*s+1)"))
    assert (model.gain, model.lag, model.delay) == pytest.approx((3, 10, 2), rel=0.01)
    model = simple_model(Transfer("exp(-s)/s + exp(-3*s)/(s*(2*s+1))"))
    assert (model.gain, model.lag, model.delay) == pytest.approx((2, math.inf, 3))


def test_the_ultimate_point_of_three_equal_lags():
    assert ultimate_point(Transfer("-1/(s+1)^3")) == pytest.approx((-8, 2 * math.pi / 3**0.5))


def test_a_relay_on_one_loop_gives_tyreus_luyben_of_the_true_cycle():
    amplitude = 2 * (1 - math.exp(-3 / 10))
    period = 2 * (3 + 10 * math.log(2 - math.exp(-3 / 10)))
    tuning = tune([["2*exp(-3*s)/(10*s+1)"]], method="relay", inputs=[0])
    assert settings(tuning) == pytest.approx(
        [4 / (math.pi * amplitude) / 3.2, 2.2 * period], rel=0.01
    )


def test_sequential_relay_tests_feel_the_other_loop():
    together = tune(WOOD_BERRY, method="relay", inputs=[0, 1])
    alone = tune([[WOOD_BERRY.G[1, 1]]], method="relay", inputs=[0])
    assert together.stable
    assert closed_loop_response(WOOD_BERRY, together).auto.ms < 1.81
    assert together.loops[1].ti > 1.1 * alone.loops[0].ti


@pytest.mark.parametrize(
    ("name", "inputs"),
    [("quadruple-tank-minimum-phase", (0, 1)), ("quadruple-tank-non-minimum-phase", (1, 0))],
)
def test_the_quadruple_tank_has_no_ultimate_gain_but_simc_tunes_it(name, inputs):
    plant = read_plant(CONFIGS / "plants" / f"{name}.toml")
    tuning = tune(plant)
    assert (tuning.inputs, tuning.stable, tuning.warnings) == (inputs, True, ())
    assert closed_loop_response(plant, tuning).auto.ms < 1.81
    for method in ("blt", "relay"):
        with pytest.raises(InputError, match=r"no ultimate gain.*`method=simc`"):
            tune(plant, method=method, inputs=inputs)


def test_a_tuning_follows_a_change_of_units():
    rows, columns = [1e3, 1e-2], [5.0, 1e-4]
    G = [
        [g * r * c for g, c in zip(row, columns, strict=True)]
        for row, r in zip(WOOD_BERRY.G, rows, strict=True)
    ]
    plain, scaled = (tune_loops(plant, [0, 1]) for plant in (WOOD_BERRY, G))
    assert settings(scaled) == pytest.approx(np.array(settings(plain)) / [5e3, 1, 1e-6, 1])
    assert closed_loop_response(G, scaled).auto.total_iae == pytest.approx(
        closed_loop_response(WOOD_BERRY, plain).auto.total_iae
    )


def test_an_unstable_result_says_so_and_why():
    tuning = tune(WOOD_BERRY, method="blt", inputs=[1, 0])
    assert tuning.stable is False
    assert tuning.warnings[0].startswith("UNSTABLE")
    assert "Niederlinski" in tuning.warnings[1]


def test_an_integrator_between_the_loops_is_named_as_the_cause():
    tuning = tune([["1/(s+1)", "1/s"], [0, "1/(s+1)"]], inputs=[0, 1])
    assert tuning.stable is False
    assert "A path between the loops" in tuning.warnings[1]


def test_a_level_may_share_its_integrator_with_a_spare_input_or_be_decoupled():
    assert tune([["exp(-s)/s", "-2/(s*(3*s+1))"]], inputs=[0]).stable
    tuning = tune([["1/s", "-2/s"], ["1/(s+1)", "4/(s+1)"]], inputs=[0, 1], decouple=True)
    assert tuning.decoupler == pytest.approx(np.array([[1, 2], [-0.25, 1]]))


def test_blt_warns_where_meeting_its_target_is_not_enough():
    (warning,) = tune([["0.05*(1-10*s)*exp(-s)/(s*(4*s+1))"]], method="blt").warnings
    assert "too sluggish" in warning
    tyreus = [
        [
            "1.986*exp(-0.71s)/(66.7s+1)",
            "-5.24*exp(-60s)/(400s+1)",
            "-5.984*exp(-2.24s)/(14.29s+1)",
        ],
        [
            "-0.0204*exp(-0.59s)/(7.14s+1)^2",
            "0.33*exp(-0.68s)/(2.38s+1)^2",
            "-2.38*exp(-0.42s)/(1.43s+1)^2",
        ],
        [
            "-0.374*exp(-7.75s)/(22.22s+1)",
            "11.3*exp(-3.79s)/(21.74s+1)^2",
            "9.811*exp(-1.59s)/(11.36s+1)",
        ],
    ]
    assert "sensitivity peak is 8.3" in tune(tyreus, method="blt", inputs=[0, 1, 2]).warnings[0]


def test_a_decoupler_makes_the_steady_gain_diagonal():
    tuning = tune(WOOD_BERRY, inputs=[0, 1], decouple=True)
    assert tuning.decoupler == pytest.approx(np.array([[1, 18.9 / 12.8], [6.6 / 19.4, 1]]))
    assert (tuning.stable, tuning.warnings) == (True, ())


def test_an_ill_conditioned_plant_should_not_be_decoupled():
    (warning,) = tune(COLUMN, inputs=[0, 1], decouple=True).warnings
    assert "Do not decouple this plant: its condition number is 138" in warning


def test_a_spare_input_gets_an_empty_row():
    plant = [["1/(5*s+1)", 0.1, 0], [0, "0.1/(s+1)", "2*exp(-s)/(4*s+1)"]]
    K = tune(plant, inputs=[0, 2]).transfer_matrix(3)
    assert [[bool(element) for element in row] for row in K] == [[1, 0], [0, 0], [0, 1]]


@pytest.mark.parametrize(
    ("plant", "options", "words"),
    [
        ([[1, 2], [3, 4]], {}, "needs dynamics"),
        ([["1/(s+1)"], [1]], {}, "1 input cannot hold 2 outputs"),
        ([["1/(s-1)"]], {}, "is unstable"),
        ([["s+1"]], {}, "more zeros than poles"),
        ([["1/(s+1)", 1], [1, 0]], {"inputs": [0, 1]}, "no steady effect"),
        ([["1/(s+1)", "1/(s-1)"]], {"inputs": [0]}, "column 2.*only u2 reaches"),
        ([["1/(s+1)", "1/s"]], {"inputs": [0], "method": "mu-pid"}, "column 2.*only u2 reaches"),
        ([["1/s", "1/(s+1)"], ["0.5/s", "-2/(s+1)"]], {"decouple": True}, "no constant mix"),
        (COLUMN, {"inputs": [0, 0]}, "a different input for each"),
        (COLUMN, {"method": "smic"}, "Did you mean 'simc'"),
        (COLUMN, {"inputs": [0, 1], "closed_loop_time": math.nan}, "must be above 0"),
    ],
)
def test_what_cannot_be_tuned_is_explained(plant, options, words):
    with pytest.raises(InputError, match=words):
        tune(plant, **options)


@pytest.mark.parametrize("text", ["2,1", "2 1", "[2, 1]", "Steam; reflux", "steam 1"])
def test_a_pairing_as_people_type_it(text):
    assert parse_inputs(text, WOOD_BERRY) == [1, 0]


def test_both_pid_forms():
    s = 0.3 + 0.7j
    pi, derivative = 1 + 1 / (5 * s), 2 * s / (1 + 0.2 * s)
    assert LoopTuning(-3, 5, 2).transfer()(s) == pytest.approx(-3 * (pi + derivative))
    series = LoopTuning(-3, 5, 2, "series").transfer()(s)
    assert series == pytest.approx(-3 * pi * (1 + 2 * s) / (1 + 0.2 * s))


@pytest.mark.parametrize("direct", [0.0, 1.0])
def test_a_state_space_controller_as_a_transfer_matrix(direct):
    random = np.random.default_rng(3)
    a, b, c, d = (random.normal(size=shape) for shape in [(6, 6), (6, 2), (2, 6), (2, 2)])
    system, s = StateSpace(a, b, c, direct * d), np.array([0.01j, 1 + 1j, 30j])
    expected = c @ np.linalg.inv(s[:, None, None] * np.eye(6) - a) @ b + direct * d
    assert system(s) == pytest.approx(expected)
    assert system.transfer_matrix()(s) == pytest.approx(expected, rel=1e-6)
