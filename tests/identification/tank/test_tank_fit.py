import numpy as np
import pytest

from rigloop._errors import InputError
from rigloop.identification.tank._problem import Known, TankLog, TankProblem
from rigloop.identification.tank.fit import fit_tank
from tests.logs import lagged, tank_log, white


def said(fit, words):
    return any(words in warning for warning in fit.warnings)


def assert_rates(fit, rel=0.03):
    assert (fit.a, fit.b) == pytest.approx((0.3, 0.04), rel=rel)


def test_a_plain_tank_keeps_the_plain_model():
    fit = fit_tank(*tank_log(), validation=tank_log([80, 20, 50], seed=1, start=40))
    assert_rates(fit, 0.005)
    assert set(fit.intervals) == {"a", "b", "start"}
    assert fit.warnings == ()
    assert fit.validation.fit > 99
    assert fit.model.a == fit.a


def test_dead_zone_offset_and_delay_are_found():
    fit = fit_tank(*tank_log(u0=20, h0=-8, delay=6))
    assert_rates(fit)
    assert (fit.u0, fit.h0, fit.delay, fit.gamma) == pytest.approx((20, -8, 6, 1), rel=0.05)


def test_a_pump_far_from_linear():
    fit = fit_tank(*tank_log(b=0.0004, gamma=2))
    assert fit.gamma == pytest.approx(2, rel=0.03)


def test_a_concave_pump_keeps_its_dead_zone():
    tank = {"a": 0.02, "b": 0.009, "u0": 2.2, "h0": 0.1, "gamma": 0.5, "delay": 9}
    fit = fit_tank(*tank_log([6, 9, 4, 0, 7.5, 5], hold=110, start=0.4, noise=0.004, **tank))
    assert (fit.u0, fit.gamma) == pytest.approx((2.2, 0.5), rel=0.1)


def test_intervals_hold_the_truth_and_are_not_wide():
    ends = np.array(
        [fit_tank(*tank_log(seed=s, noise=1, hold=30)).intervals["a"] for s in range(10)]
    )
    assert np.sum((ends[:, 0] < 0.3) & (ends[:, 1] > 0.3)) >= 8
    assert np.median(np.diff(ends)) < 0.02


@pytest.mark.parametrize(("noise", "offset_shows"), [(0.004, True), (0.015, False)])
def test_intervals_allow_for_an_offset_that_barely_shows(noise, offset_shows):
    tank = {"a": 0.02, "b": 0.004, "u0": 2.2, "h0": 0.1, "delay": 9}
    fit = fit_tank(*tank_log([5, 8, 5, 8], hold=110, start=0.4, noise=noise, **tank))
    assert ("h0" in fit.intervals) == offset_shows
    assert fit.intervals["a"][0] < 0.02 < fit.intervals["a"][1]


@pytest.mark.parametrize(("seconds", "metres"), [(100, 1e-3), (0.01, 300)])
def test_units_do_not_matter(seconds, metres):
    t, u, y = tank_log(u0=20)
    fit = fit_tank(t * seconds, u, y * metres)
    assert fit.b == pytest.approx(0.04 * metres / seconds, rel=0.02)
    assert fit.u0 == pytest.approx(20, rel=0.03)


def test_dropouts_do_not_bias_the_delay():
    t, u, y = tank_log(delay=22)
    for at, length in ((30, 1), (95, 14), (150, 3), (330, 20), (470, 8)):
        y[at : at + length] = 0
    fit = fit_tank(t, u, y)
    assert fit.delay == pytest.approx(22, abs=0.3)
    assert said(fit, "46 samples")


def test_dropouts_at_both_ends_and_a_gap_over_a_step():
    t, u, y = tank_log(delay=9)
    y[:4] = y[-10:] = -50
    y[60:100] = np.nan
    fit = fit_tank(t, u, y)
    assert_rates(fit, 0.005)
    assert fit.delay == pytest.approx(9, abs=0.2)
    assert said(fit, "14 samples")


def test_fit_is_the_equation_alone_on_every_row():
    t, u, y = tank_log(top=80, u0=10)
    y[200:205] = 0
    fit = fit_tank(t, u, y)
    keys = ("a", "b", "u0", "h0", "gamma", "delay", "start")
    run = tank_log(noise=0, **{key: getattr(fit, key) for key in keys})[2]
    plain = 100 * (1 - np.linalg.norm(y - run) / np.linalg.norm(y - y.mean()))
    assert fit.fit == pytest.approx(plain, abs=0.1)
    assert fit.fit < 90 < 99 < fit.adjusted_fit
    assert said(fit, "equation alone")


@pytest.mark.parametrize(
    "extra", [{"lag": 9.0, "ceiling": 60.0}, {"overflow": 60.0, "floor": 5.0, "opens": 40.5}]
)
def test_the_jacobian_agrees_with_finite_differences(extra):
    t, u, y = tank_log()
    problem = TankProblem(TankLog(t, u, y, (t, u), t >= 0), Known())
    values = {
        "a": 0.3,
        "b": 0.04,
        "u0": 9,
        "h0": -2,
        "gamma": 1.1,
        "delay": 3.3,
        "start": 9,
    } | extra
    base = problem.residual(values)
    slopes = [(problem.residual(values | {k: v + 1e-8}) - base) / 1e-8 for k, v in values.items()]
    found = problem.jacobian(values)
    np.testing.assert_allclose(found.T, slopes, rtol=1e-3, atol=1e-3)


def test_a_drain_with_a_lead_in_and_a_flat_tail():
    _, _, y = tank_log([0], hold=300, start=80, a=0.08, h0=-15, noise=0)
    y = np.concatenate([np.full(60, 80), np.maximum(y, 0)]) + white(0, 0.1, 360)
    fit = fit_tank(np.arange(360), None, y)
    assert (fit.a, fit.h0, fit.conditions["opens"]) == pytest.approx((0.08, -15, 60), rel=0.05)
    assert fit.b is None
    assert fit.model is None


def test_a_fill_with_the_outlet_shut():
    fit = fit_tank(*tank_log([0, 50, 50, 0], a=0))
    assert (fit.a, fit.b) == (None, pytest.approx(0.04, rel=0.01))
    assert said(fit, "outlet were shut")
    assert said(fit, "b and u0 cannot be told apart")


def test_an_overflow():
    fit = fit_tank(*tank_log(top=80))
    assert_rates(fit)
    assert fit.conditions == {"overflow": pytest.approx(80, abs=0.2)}


def test_a_sensor_that_runs_out_of_range():
    t, u, y = tank_log()
    fit = fit_tank(t, u, np.minimum(y, 80))
    assert_rates(fit)
    assert said(fit, "clipped at 80")


def test_a_sensor_that_falls_as_the_level_rises():
    t, u, y = tank_log()
    fit = fit_tank(t, u, 200 - y)
    assert fit.inverted
    assert_rates(fit)
    assert fit.h0 == pytest.approx(-200, abs=1)


def test_a_reversed_sensor_that_an_upright_tank_half_fits():
    tank = {"a": 0.02, "b": 0.004, "u0": 2.2, "h0": 0.1, "delay": 9}
    t, u, y = tank_log([6, 9, 4, 0, 7.5, 5], hold=110, start=0.4, noise=0.004, seed=4, **tank)
    fit = fit_tank(t, u, 5 - y)
    assert (fit.inverted, fit.b) == (True, pytest.approx(0.004, rel=0.02))


def test_unsigned_counts_and_a_coarse_clock():
    t, u, y = tank_log()
    fit = fit_tank(
        (t // 3 * 3).astype(np.uint16), u.astype(np.uint8), (100 * abs(y)).astype(np.uint16)
    )
    assert (fit.a, fit.b) == pytest.approx((3, 4), rel=0.02)


def test_irregular_times():
    t, u, y = tank_log()
    keep = (np.random.default_rng(0).random(len(t)) < 0.4) | (t % 75 == 0)
    assert_rates(fit_tank(t[keep], u[keep], y[keep]))


def test_a_second_lag_gives_a_warning():
    t, u, y = tank_log(noise=0)
    fit = fit_tank(t, u, y[0] + lagged(y, 1, [40], 0) + white(0, 0.1, len(t)))
    assert said(fit, "structure looks wrong")


@pytest.mark.parametrize(
    ("level", "reason"),
    [
        (white(0, 1, 600), "does not move"),
        (np.full(600, 3.0), "does not move"),
        (np.sin(np.arange(600) / 5), "no tank model"),
        (np.full(600, np.nan), "0 usable samples"),
    ],
)
def test_a_meaningless_log_is_refused(level, reason):
    t, u, _ = tank_log()
    with pytest.raises(InputError, match=reason):
        fit_tank(t, u, level)
