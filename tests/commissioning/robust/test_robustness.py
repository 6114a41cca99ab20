import math
import re

import numpy as np
import pytest

from rigloop._errors import InputError
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.methods import tune
from rigloop.commissioning.robust._weights import uncertainty_weight
from rigloop.commissioning.robust.analysis import robust_performance, robustness
from rigloop.control.linear.pid import LoopTuning
from rigloop.control.pid import PID
from rigloop.files.plants.plant_file import Plant, Weights, parse_plant, read_plant
from tests.conftest import CONFIGS
from tests.rigs import make_rig

TEXT = (CONFIGS / "plants" / "column-a.toml").read_text(encoding="utf-8")
COLUMN, WITH_OUTPUT_ERRORS = parse_plant(TEXT), parse_plant(TEXT.replace("# output =", "output ="))
TEXTBOOK = read_plant(CONFIGS / "plants" / "textbook-column.toml")
WOOD_BERRY = read_plant(CONFIGS / "plants" / "wood-berry.toml")
WOOD_BERRY_RIG = (CONFIGS / "wood-berry-rig.toml").read_text(encoding="utf-8")


def pids(top, bottom):
    loops = LoopTuning(*top, "series"), LoopTuning(-bottom[0], *bottom[1:], "series")
    return Tuning(method="published", inputs=(0, 1), loops=loops, time_unit="min")


def with_weights(plant, **weights):
    return Plant(plant.G, controller=plant.controller, weights=Weights(**weights))


@pytest.mark.parametrize(
    ("top", "bottom", "figures"),
    [
        ((0.37, 5.16, 0.58), (0.20, 3.70, 1.18), (0.614, 0.339, 0.907, 5.69)),
        ((0.26, 3.43, 1.33), (0.31, 4.71, 0.67), (0.574, 0.349, 0.858, 5.73)),
    ],
)
def test_the_published_pids_of_column_a(top, bottom, figures):
    tuning = pids(top, bottom)
    result, both = robustness(COLUMN, tuning), robustness(WITH_OUTPUT_ERRORS, tuning)
    assert (result.np, result.rs, result.rp, both.rp) == pytest.approx(figures, rel=0.002)
    assert both.rp_lower == pytest.approx(both.rp, rel=1e-3)
    assert "NOT ROBUST" in both.verdict


def test_the_optimised_pid_of_column_a():
    tuning = pids((0.1174, 2.267, 2.619), (0.4086, 5.909, 1.346))
    assert robust_performance(COLUMN, tuning) == pytest.approx(0.714, rel=0.003)


def test_the_printed_output_weight_cannot_be_met():
    omega = np.geomspace(0.01, 10, 500)
    K = pids((0.37, 5.16, 0.58), (0.20, 3.70, 1.18)).transfer_matrix()
    L = COLUMN.G.response(omega) @ K.response(omega)
    radius = abs(np.linalg.eigvals(L @ np.linalg.inv(np.eye(2) + L))).max(axis=1)
    weight = abs(WITH_OUTPUT_ERRORS.weights.output[0](1j * omega))
    assert (weight * radius).max() == pytest.approx(4.9, rel=0.01)


def test_the_textbook_column():
    result = robustness(TEXTBOOK)
    assert (result.np, result.rs, result.rp) == pytest.approx((0.5, 0.526, 5.78), rel=0.001)
    assert result.rp_lower == pytest.approx(5.78, rel=0.001)


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_the_worst_cases_do_what_they_claim(structure):
    plant = with_weights(
        WOOD_BERRY,
        gain_error=[10, 30],
        output_gain_error=[5, 20],
        output_delay=0.5,
        performance="0.5+0.02/s",
        input_structure=structure,
    )
    result = robustness(plant)

    def return_difference(case):
        G, K = (m.response(case.frequency)[0] for m in (plant.G, plant.controller))
        true = (np.eye(2) + case.output_error) @ G @ (np.eye(2) + case.input_error)
        return np.eye(2) + true @ K

    stability, performance = (result.curves[key].worst_case for key in ("rs", "rp"))
    assert abs(np.linalg.det(return_difference(stability))) < 1e-8
    assert np.linalg.norm(stability.input_error / [0.1, 0.3], 2) == pytest.approx(stability.size)
    assert bool(stability.input_error[0, 1]) == (structure == "full")
    weighted = np.linalg.inv(return_difference(performance)) * (
        0.5 + 0.02j / -performance.frequency
    )
    assert np.linalg.norm(weighted, 2) == pytest.approx(result.rp_lower, rel=1e-3)


@pytest.mark.parametrize("gain", [0.3, 1.5, 1.5707])
def test_one_loop_matches_the_closed_form_even_on_a_needle_of_a_peak(gain):
    weights = Weights(input=0.2, performance=0.5)
    result = robustness(Plant([["exp(-s)/s"]], weights=weights), [[gain]])
    s = 1j * np.append(np.linspace(0.01, 10, 20_000), np.linspace(1.57, 1.572, 20_000))
    S = 1 / (1 + gain * np.exp(-s) / s)
    assert result.rp == pytest.approx((0.5 * abs(S) + 0.2 * abs(1 - S)).max(), rel=1e-4)


def test_an_unstable_loop_gets_no_mu():
    result = robustness(COLUMN, [["0.26+0.07/s", 0], [0, "0.31+0.07/s"]])
    assert not result.stable
    assert result.np is result.rs is result.rp is result.rp_lower is None
    assert result.verdict.startswith("UNSTABLE")


def test_a_controller_without_integral_action_cannot_meet_a_bandwidth():
    result = robustness(COLUMN, [[0.2, 0], [0, -0.2]])
    assert result.np == result.rp == math.inf
    assert result.rs < 1
    assert "integral action" in result.warnings[0]


def test_only_what_has_weights_is_judged():
    bare, errors, target = (
        robustness(with_weights(TEXTBOOK, **weights))
        for weights in ({}, {"gain_error": 20}, {"bandwidth": 0.05, "peak_sensitivity": 2})
    )
    assert (bare.stable, bare.rs, bare.rp) == (True, None, None)
    assert (errors.rs, errors.np, errors.rp) == (pytest.approx(0.2), None, None)
    assert (target.rs, target.np, target.rp) == (None, pytest.approx(0.5), pytest.approx(0.5))


def test_an_undamped_plant():
    plant = Plant([["1/(s^2+1)"]], weights=Weights(input=0.1))
    s = 1j * np.linspace(0.5, 3, 10_000)
    peak = abs(0.1 * (s + 1) / (s**2 + s + 2)).max()
    assert robustness(plant, [["s+1"]]).rs == pytest.approx(peak, rel=1e-4)


def test_a_plant_with_a_spare_input():
    plant = Plant([["1/(s+1)", "1/(s+1)"]], weights=Weights(gain_error=10, peak_sensitivity=2))
    assert robustness(plant, [["1/s"], ["-0.5/s"]]).rs == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize("percent", [0, 10, 50, 100])
def test_the_engineers_weight_covers_every_gain_and_delay_within_it(percent):
    s = 1j * np.geomspace(1e-3, 1e3, 400)
    gains = np.array([1 - percent / 100, 1 + percent / 100])[:, None, None]
    needed = abs(gains * np.exp(-np.linspace(0, 2, 400)[:, None] * s) - 1).max(axis=(0, 1))
    ratio = abs(uncertainty_weight(percent, 2.0)(s)) / needed
    assert 0.998 < ratio.min() < ratio.max() < 1.15


def test_a_rig_gives_its_decoupled_loops_in_the_plants_time_unit_with_the_scan_delay():
    result = robustness(WOOD_BERRY, make_rig({"sim": None}, WOOD_BERRY_RIG))
    s = 0.3j
    laws = np.array(
        [0.607 * (1 + 60 / (690 * s) + 2.5 / 690), -0.155 * (1 + 60 / (800 * s) + 2.5 / 800)]
    )
    expected = np.array([[1, 1.4766], [0.3402, 1]]) * laws * np.exp(-s * 2.5 / 60)
    assert result.controller(s) == pytest.approx(expected)
    assert result.stable
    assert not result.warnings


def test_a_slow_scan_shows_as_instability():
    slow = {"sim": None, "loops.top.period": 900, "loops.bottom.period": 900}
    slow["plcs.main.watchdog"] = False
    assert not robustness(WOOD_BERRY, make_rig(slow, WOOD_BERRY_RIG)).stable


@pytest.mark.parametrize("form", ["ideal", "series"])
def test_a_rigs_pid_is_the_one_that_the_runtime_runs(form):
    settings = {"k": 2.0, "ti": 200.0, "td": 4.0, "form": form}
    rig = make_rig({"loops.tank.controller": {"kind": "pid", **settings}, "loops.tank.period": 1})
    K = robustness(Plant([["0.01/s"]], inputs=["pump"], outputs=["level"]), rig).controller
    pid, time = PID(**settings, period=1.0), np.arange(200)
    omega = 2 * np.pi / 20
    outputs = np.array([pid.update(0, -math.sin(omega * t)) for t in time])
    measured = 2j * (outputs * np.exp(-1j * omega * time))[100:].mean()
    held = measured * (1 - np.exp(-1j * omega)) / (1j * omega)
    assert K.response(omega)[0, 0, 0] == pytest.approx(held, rel=0.02)


def test_a_rigs_loops_are_matched_by_name_and_else_by_order_or_refused():
    rig = make_rig({"sim": None}, WOOD_BERRY_RIG)
    swapped = Plant(
        WOOD_BERRY.G.select([1, 0], [0, 1]),
        inputs=["Reflux", "Steam"],
        outputs=["bottom", "top"],
        time_unit="min",
        weights=WOOD_BERRY.weights,
    )
    assert robustness(swapped, rig).rp == pytest.approx(robustness(WOOD_BERRY, rig).rp)
    assert "taken in order" in robustness(Plant(WOOD_BERRY.G, time_unit="min"), rig).warnings[0]
    with pytest.raises(InputError, match="names of the rig's signals"):
        robustness(Plant(WOOD_BERRY.G, outputs=["bottom", "other"]), rig)
    with pytest.raises(InputError, match="linear controller"):
        robustness([["1/s"]], make_rig())


def test_a_target_that_is_missed_for_the_outputs_units_says_so():
    def result(unit, coupling):
        G = [["1/(5*s+1)", 0], [f"{unit * coupling}/(5*s+1)", f"{unit}/(5*s+1)"]]
        loops = (LoopTuning(1, 5), LoopTuning(1 / unit, 5))
        plant = Plant(G, weights=Weights(gain_error=10, bandwidth=0.05))
        return robustness(plant, Tuning(method="hand", inputs=(0, 1), loops=loops))

    for fine in (result(1, 0.3), result(1000, 0)):
        assert fine.rp < 1
        assert not fine.warnings
    assert "y2 moves about 300 times as far as y1" in result(1000, 0.3).warnings[0]


@pytest.mark.parametrize("factor", [0.01, 3600.0])
def test_the_suggested_weights_suit_the_plants_speed(factor):
    plant = Plant(WOOD_BERRY.G.scaled_time(factor))
    tuning = tune(plant, inputs=[0, 1])
    (warning,) = robustness(plant, tuning).warnings
    weights = Weights(**{key: float(x) for key, x in re.findall(r"(\w+) = ([\d.e+-]+)", warning)})
    assert 0.7 < robustness(Plant(plant.G, weights=weights), tuning).rp < 1
