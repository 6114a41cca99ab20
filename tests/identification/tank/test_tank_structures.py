"""The structure that the fit finds, on logs of tanks whose equations it does not share."""

import math

import numpy as np
import pytest

from benchmarks.tank_plants import PLANTS, Water
from benchmarks.tank_trials import fill_drain, finished
from rigloop._errors import InputError
from rigloop.commissioning.tank_results import tank_found
from rigloop.identification.tank._problem import Known, TankLog, TankProblem
from rigloop.identification.tank.fit import fit_tank
from tests.logs import white

BASE = PLANTS["upright cylinder"]
QUANSER = PLANTS["Quanser's pair"].but(period=1.0)
STEPS = np.repeat([60.0, 90, 30, 75, 0, 100, 45, 55, 20], [40, 40, 50, 50, 30, 30, 50, 40, 40])


def log_of(plant, commands=STEPS, start=0.3):
    """The time, the command, the level, and any upper level."""
    water, levels = Water(plant.but(start=start * plant.height), commands[0]), []
    for command in commands.tolist():
        levels.append([tank.level for tank in (water.tank, water.upper) if tank])
        water.advance(command)
    assert not water.spilt
    noisy = levels + white(0, plant.noise, np.shape(levels))
    return np.arange(len(commands), dtype=float), commands, *noisy.T


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("upright cylinder", "One tank, of even cross-section. The command acts at the inlet"),
        ("cone", "like a cone"),
        ("sphere", "like a sphere of diameter"),
        ("outlet pump", "a pump at the outlet, with a straight flow curve"),
        ("outlet valve", "a valve at the outlet"),
        ("equal-percentage valve", "equal-percentage curve"),
        ("centrifugal pump", "The flow falls as the level rises"),
    ],
)
def test_the_structure_is_named_and_its_model_has_the_true_rates(name, words):
    plant = PLANTS[name]
    commands = STEPS if plant.feed is None else 85 - 0.8 * STEPS
    fit = fit_tank(*log_of(plant, commands, 0.3 if plant.feed is None else 0.2))
    assert words in fit.structure
    assert fit.warnings == ()
    model = fit.model
    for level in np.linspace(*model.levels, 6)[1:-1]:
        flows = np.array([plant.flow(u / 100, level) for u in (0, 60, 75)])
        net = (flows if plant.feed is None else plant.feed - flows) - plant.drain(level)
        true = net / 1000 / plant.area(level)
        found = [model.rate(level, model.inflow(u)) for u in (0, 60, 75)]
        assert found == pytest.approx(true, abs=0.03 * np.ptp(true))


@pytest.mark.parametrize("measured", [True, False])
def test_two_tanks_in_a_chain(measured):
    t, u, lower, upper = log_of(QUANSER, 0.55 * STEPS)
    fit = fit_tank(t, u, lower, upper=upper if measured else None)
    assert fit.structure.startswith("Two tanks in a chain")
    outlet = 0.178e-4 * math.sqrt(2 * 9.81) / 15.5e-4
    model = fit.model
    assert (model.a, model.upper.a, model.upper.area) == pytest.approx(
        (outlet, outlet, 1), rel=0.03
    )
    assert any("max_steady_output" in warning for warning in fit.warnings) != measured


def test_an_upper_level_that_does_not_move_is_refused():
    t, u, lower, _ = log_of(QUANSER, 0.55 * STEPS)
    with pytest.raises(InputError, match="the upper level does not move"):
        fit_tank(t, u, lower, upper=white(0, 0.001, len(t)))


def test_a_slow_pump_is_a_lag_and_no_second_tank():
    fit = fit_tank(*log_of(BASE.but(lag=12.0)))
    assert fit.model.upper is None
    assert fit.model.lag == pytest.approx(12, rel=0.05)


def test_a_valve_with_a_slow_motor_is_no_second_tank():
    stem, stems = STEPS[0], []
    for command in STEPS:
        stem += (move := np.clip(command - stem, -2.5, 2.5))
        stems.append(stem - move / 2)
    t, _, level = log_of(BASE.but(lag=0.0), np.array(stems))
    fit = fit_tank(t, STEPS, level)
    assert fit.model.upper is None
    assert fit.conditions == {"travel_time": pytest.approx(40, rel=0.05)}
    assert "rate_limit = 2.5" in " ".join(fit.warnings)


def test_a_tank_with_a_step_in_its_wall_gets_a_table_and_not_the_nearest_cone():
    stepped = BASE.but(area=lambda h: 0.055 + 0.025 * math.tanh(15 * (h - 0.4)))
    model = tank_found(finished(fill_drain(stepped)[0])).model
    areas = [model.area_at(level) / stepped.area(level) for level in (0.2, 0.4, 0.7)]
    assert areas == pytest.approx([np.mean(areas)] * 3, rel=0.05)


ONE = {"a": 0.007, "b": 1.3e-4, "h0": -0.03, "delay": 1.3, "start": 0.3}
UPPER = {"upper_a": 0.008, "upper_area": 0.6, "upper_h0": -0.02, "upper_start": 0.2}


@pytest.mark.parametrize(
    "values",
    [
        ONE | {"sphere": 0.2, "sphere_bulge": 0.4, "knee": 35.0, "droop": 5e-5, "lag": 4.0},
        ONE | {"growth": 3.0, "seat": 0.5, "stroke": 2.0, "changes": 150.5, "change": 0.2},
        ONE | {"u0": 9.0, "flow_0": 0.3, "flow_1": -0.2, "prime": 0.03, "empties": 20.0},
        ONE | {"cone": 0.4, "feed": 0.008, "backlash": 3.0, "travel_time": 21.0},
        ONE | UPPER | {"upper_overflow": 0.7, "spill": 0.6, "area_0": -0.3, "area_1": 0.2},
    ],
    ids=["pump", "valve", "table", "outlet", "chain"],
)
def test_the_derivatives_agree_with_further_runs(values):
    t, u, y = log_of(BASE)
    upper = y if "upper_a" in values else None
    problem = TankProblem(TankLog(t, u, y, (t, u), t >= 0, upper), Known())
    base, found = problem.residual(values), problem.jacobian(values)
    for column, (name, value) in zip(found.T, values.items(), strict=True):
        slope = (problem.residual(values | {name: value * 1.00001}) - base) / (value * 1e-5)
        assert np.linalg.norm(column - slope) < 0.03 * np.linalg.norm(slope), name
