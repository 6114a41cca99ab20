import math
import random
from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.bench_self_tuning import LaboratoryRun
from rigloop.control.response import Response
from rigloop.control.tank.model import TankModel
from rigloop.identification.self_tuning._freeze import FreezeDetector
from rigloop.identification.self_tuning._windows import BLOCKS
from rigloop.identification.self_tuning.estimator import Estimate, TankEstimator
from rigloop.identification.self_tuning.identifiability import TankScales
from rigloop.identification.self_tuning.rls import Row, TankRls
from rigloop.identification.self_tuning.supervisor import ModelSupervisor

MODEL = TankModel(0.005, 0.012)
SCALES = TankScales(100.0, 1.0, low=0.0, high=1.5, full_command=2.0)


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_rls_equals_exponentially_weighted_least_squares(forgetting, unit):
    generator = np.random.default_rng(1)
    pump, drain = generator.uniform(0.5, 2, (2, 60))
    rise = 3 * pump - 2 * drain + generator.normal(0, 0.1, 60)
    rls = TankRls()
    for y, u, root in zip(rise, pump, drain, strict=True):
        if rls.b_weight:
            rls.forget_b(forgetting, math.inf)
        rls.forget_balance(forgetting, math.inf)
        rls.update(Row(y, u * unit, root))
    weights = np.sqrt(forgetting ** np.arange(59, -1, -1))
    matrix = np.column_stack([-drain, pump]) * weights[:, None]
    expected = np.linalg.lstsq(matrix, rise * weights)[0]
    deviations = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)))
    assert [rls.a, rls.b * unit] == pytest.approx(expected, rel=1e-9)
    assert [rls.a_sd, rls.b_sd * unit] == pytest.approx(deviations, rel=1e-9)


def test_adding_an_estimate_equals_adding_its_rows():
    by_rows, by_estimate = (TankRls(1.0, 0.2, 3.0, 2.0, 5.0) for _ in range(2))
    own = TankRls()
    for row in np.random.default_rng(2).uniform(0.5, 2, (20, 3)).tolist():
        own.update(Row(*row))
        by_rows.update(Row(*row), 7.0)
    by_estimate.add(own.weighted(7.0), learn_b=True)
    assert astuple(by_estimate) == pytest.approx(astuple(by_rows), rel=1e-9)


def test_covariance_is_bounded_without_excitation():
    rls = TankRls(1.0, 0.0, 1e6, 1.0, 1e6)
    for _ in range(5000):
        rls.forget_balance(0.5, 2.0)
        rls.forget_b(0.5, 3.0)
        rls.update(Row(0.0, 0.0, 0.0))
    assert (rls.a, rls.b, rls.a_sd, rls.b_sd) == pytest.approx((1, 1, 2, 3))


values = st.one_of(st.none(), st.floats(-0.1, 2), st.sampled_from([math.nan, math.inf, 0.0, 3e38]))


@given(st.lists(st.tuples(values, values, st.none() | st.floats(0, 1.5), st.integers(1, 30))))
def test_estimates_stay_finite_on_any_scans(segments):
    estimator = TankEstimator(MODEL, replace(SCALES, period=5.0))
    for level, command, setpoint, scans in segments:
        for scan in range(scans):
            estimator.update(5.0, level and level + 0.01 * scan, command, setpoint)
    a, b, *deviations, _, _ = estimator.estimate
    assert 0 <= a < math.inf
    assert all(0 < value < math.inf for value in (b, *deviations))


def test_missed_scans_bring_no_error():
    estimator = TankEstimator(TankModel(0.01, 0.006), SCALES)
    generator, level = random.Random(0), 0.5
    for scan in range(600):
        dt, command = generator.choice([1, 1, 1, 2, 3]), 0.2 + 0.3 * (scan // 60 % 2)
        for _ in range(10 * dt):
            level += (MODEL.inflow(command) - MODEL.outflow(level)) / 10
        estimator.update(dt, level, command, None)
    assert estimator.estimate[:2] == pytest.approx((MODEL.a, MODEL.b), rel=0.005)


def test_no_scan_solves_more_than_one_windows_regression(monkeypatch):
    """Loops that start together end their windows in the same scan, so the work must be spread."""
    run, update, rows = LaboratoryRun(0, peer=False), TankRls.update, []

    def counted(*arguments, **keys):
        rows[-1] += 1
        update(*arguments, **keys)

    monkeypatch.setattr(TankRls, "update", counted)
    for _ in range(600):
        rows.append(0)
        run.advance(1, steps=True)
    assert max(run.errors()[0]) < 0.02
    assert 0 < max(rows) <= BLOCKS + 2  # and two for an earlier window that falls due


@pytest.mark.parametrize(("noise", "scans_per_update"), [(0.2, 1), (1, 1), (5, 1), (20, 4)])
def test_a_coarse_or_slow_sensor_is_seldom_taken_for_frozen(noise, scans_per_update):
    detector, generator, found = FreezeDetector(100), random.Random(0), 0
    for scan in range(20_000):
        if scan % scans_per_update == 0:
            counts = round(generator.gauss(1000, noise))
        found += detector.update(counts) and scan > 1000
    assert found <= 4


def test_a_noisy_reading_that_stops_dead_is_frozen():
    detector, generator = FreezeDetector(100), random.Random(0)
    for _ in range(300):
        detector.update(round(generator.gauss(1000, 20)))
    assert sum(detector.update(900) for _ in range(6)) == 1


@pytest.fixture
def supervisor():
    return ModelSupervisor(MODEL, Response(100, 4.321), SCALES)


def precise(a, b):
    return Estimate(a, b, 0.001 * a, 0.001 * b, b_identified=True)


@pytest.mark.parametrize(
    "estimate",
    [
        precise(0.007, 0.02)._replace(a_sd=0.001),
        precise(0.007, 0.02)._replace(b_sd=0.002),
        precise(0.007, 0.02)._replace(b_identified=False),
        precise(0.00505, 0.0121),
    ],
)
def test_an_imprecise_unidentified_or_unchanged_estimate_is_not_applied(supervisor, estimate):
    assert supervisor.consider(estimate) is None


def test_bounds_are_around_the_given_model_and_are_reported_once(supervisor):
    assert supervisor.consider(precise(0.005, 0.036)).model.b == 0.036
    refusal = supervisor.consider(precise(0.005, 0.06))
    assert refusal.model is None
    assert "not applied" in refusal.reason
    assert supervisor.consider(precise(0.03, 0.012)) is None
    assert supervisor.consider(precise(0.0, 0.012)).model.a == 0


def test_each_failed_trial_doubles_the_pause(supervisor):
    for pause in (2000, 4000):
        assert supervisor.consider(precise(0.005, 0.02)).model
        assert supervisor.revert("no good").model == MODEL
        supervisor.update(pause - 1, None, None)
        assert supervisor.consider(precise(0.005, 0.02)) is None
        supervisor.update(1, None, None)
