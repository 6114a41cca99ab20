"""Fits of plants with zeros and integrators, and the bound on their error."""

import numpy as np
import pytest

from rigloop._errors import InputError
from rigloop.identification.linear.step_fit import fit_steps
from tests.logs import through, white

T = np.arange(900.0)
U = np.repeat([0.0, 1, 1, 1, 1, 0, 0, 0, 0], 100)
CREEP = ([1.5 * 52, 1.5], np.polymul([80, 1], [8, 1]), 4)
PLANTS = {
    "creep": CREEP,
    "lead": ([28, 1], np.polymul([40, 1], [12, 1]), 4),
    "overshoot": ([-90, -1], np.polymul([30, 1], [10, 1]), 2),
    "inverse response": ([-15, 1], np.poly([-1 / 15] * 3) * 15**3, 0),
    "six lags": ([1], np.poly([-1 / 10] * 6) * 10**6, 0),
    "oscillation and creep": ([56, 1], np.polymul([36, 5, 1], [80, 1]), 3),
    "level": ([-0.004], [10, 1, 0], 8),
    "swell": ([-0.2, 0.01], [12, 1, 0], 2),
}


def logged(plant, u=U, seed=0):
    y = through(*plant, u)
    return 50 + y + white(seed, 0.003 * np.ptp(y), len(u))


def response(plant, omega):
    numerator, denominator, delay = plant
    s = 1j * omega
    return np.polyval(numerator, s) / np.polyval(denominator, s) * np.exp(-delay * s)


def up_to_crossover(plant):
    """The two decades below the frequency at which the plant lags by 180 degrees."""
    omega = np.geomspace(1e-3, 3, 1000)
    lag = -np.unwrap(np.angle(response(plant, omega) * np.sign(plant[0][-1])))
    return omega[np.argmax(lag > np.pi)] * np.geomspace(0.01, 1, 20)


@pytest.mark.parametrize("name", PLANTS)
def test_the_model_is_right_up_to_crossover_and_its_bound_covers_the_rest(name):
    plant = PLANTS[name]
    fit, omega = fit_steps(T, 30 + U, logged(plant)), up_to_crossover(plant)
    true = response(plant, omega)
    error, bound = abs(fit.G[0, 0](1j * omega) - true), fit.trust.error_at(fit.G, omega)[:, 0, 0]
    assert (error < 0.1 * abs(true)).all()
    assert error[-1] < bound[-1] < 0.6 * abs(true[-1])
    assert fit.G[0, 0].integrators == (plant[1][-1] == 0)
    assert (fit.supported, fit.warnings) == (True, ())


def test_a_plain_lag_gets_no_zero_even_from_drift():
    drift = np.cumsum(white(3, 0.002, len(T)))
    for y in (logged(([2], [20, 1], 4)), logged(([2], [20, 1], 4)) + drift):
        (term,) = fit_steps(T, U, y).G[0, 0].terms
        assert (term.zeros, term.integrators) == ((), 0)
        assert (term.gain, term.delay) == pytest.approx((2, 4), rel=0.1)


def test_drift_does_not_hide_creep():
    fit = fit_steps(T, U, logged(CREEP) + np.cumsum(white(1, 0.004, len(T))))
    omega = up_to_crossover(CREEP)[-5:]
    assert fit.G[0, 0](1j * omega) == pytest.approx(response(CREEP, omega), rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_drift_does_not_hide_an_inverse_response_among_two_inputs(seed):
    own, other = ([-12, 1], np.polymul([25, 1], [5, 1]), 3), ([0.5], [20, 1], 5)
    u = np.column_stack([U, np.repeat([0.0, 0, 0, 1, 1, 1, 1, 0, 0], 100)])
    y = logged(own, seed=seed) + through(*other, u[:, 1])
    fit = fit_steps(T, u, y + np.cumsum(white(10 + seed, 0.003, len(T))))
    omega = up_to_crossover(own)[-5:]
    assert fit.G[0, 0](1j * omega) == pytest.approx(response(own, omega), rel=0.1)


def test_a_model_that_misses_the_start_is_not_trusted_there_whatever_its_fit():
    fit, omega = fit_steps(T, U, logged(CREEP), order=1), up_to_crossover(CREEP)[-4:]
    error = abs(fit.G[0, 0](1j * omega) - response(CREEP, omega))
    assert fit.fit[0] > 85
    assert "misses the start" in fit.warnings[-1]
    assert not fit.supported
    assert fit.trust.bandwidth(fit.G)[0, 0] < omega[-1] / 2
    assert (fit.trust.error_at(fit.G, omega)[:, 0, 0] > 0.8 * error).all()


def test_a_model_between_two_responses_misses_both():
    rise, fall = np.maximum.accumulate(U), U - np.maximum.accumulate(U)
    y = through([1], [10, 1], 3, rise) + through([1], [30, 1], 3, fall) + white(0, 0.003, len(T))
    fit, omega = fit_steps(T, U, y), np.array([0.3])
    faster = abs(fit.G[0, 0](1j * omega) - response(([1], [10, 1], 3), omega))
    assert fit.trust.error_at(fit.G, omega)[0, 0] > 0.8 * faster
    assert not fit.supported


def test_nothing_faster_than_the_sampling_is_trusted():
    fit = fit_steps(T, U, logged(([1], [20, 1], 0)))
    assert 0.3 < fit.trust.bandwidth(fit.G)[0, 0] < 1.01
    assert fit.trust.sample_time == 1
    assert fit.trust.noise[0] == pytest.approx(0.003, rel=0.15)


def test_each_path_of_a_matrix_gets_its_own_form():
    rows = [[CREEP, PLANTS["inverse response"]], [PLANTS["level"], ([0.003], [1, 0], 5)]]
    u = np.column_stack([U, np.repeat([0.0, 0, 0, 1, 1, 1, 1, -1, 0], 100)])
    y = [sum(through(*plant, u[:, j]) for j, plant in enumerate(row)) for row in rows]
    fit = fit_steps(T, u, np.transpose(y) + white(0, 0.003, u.shape))
    for i, j in np.ndindex(2, 2):
        omega = up_to_crossover(rows[i][j])[:-2]
        assert fit.G[i, j](1j * omega) == pytest.approx(response(rows[i][j], omega), rel=0.12)


def test_a_level_that_drifts_gives_the_input_that_balances_it():
    fit = fit_steps(T, 40 + U, logged(PLANTS["level"]) + 0.001 * T)
    assert fit.G[0, 0].asymptote() == (pytest.approx(-0.004, rel=0.01), 1)
    assert fit.rest_inputs[0] == pytest.approx(40.25, abs=0.01)


def test_a_log_that_begins_off_steady_state():
    y = logged(CREEP, np.concatenate([np.full(60, -1.0), U]))[60:]
    fit, omega = fit_steps(T, U, y), up_to_crossover(CREEP)
    assert fit.G[0, 0](1j * omega) == pytest.approx(response(CREEP, omega), rel=0.05)
    assert "not at rest" in fit.warnings[0]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("lead_in", [3, 30])
def test_the_start_is_not_freed_to_make_up_for_a_poor_form(order, lead_in):
    u = 1.0 * (lead_in <= T)
    fit = fit_steps(T, u, logged(CREEP, u), order=order)
    assert 1 < fit.gain_low[0, 0] < 1.5 < fit.gain_high[0, 0] < 2
    assert not any("not at rest" in warning for warning in fit.warnings)


def test_a_step_at_the_first_row_needs_the_value_before_it():
    u = np.full(120, 10.0)
    y = logged(([2], [20, 1], 4), u - 3)
    with pytest.raises(InputError, match="`before="):
        fit_steps(T[:120], u, y)
    fit = fit_steps(T[:120], u, y, before=[3])
    assert fit.G.gain()[0, 0] == pytest.approx(2, rel=0.01)
    assert (fit.rest_inputs[0], fit.rest_outputs[0]) == pytest.approx((3, 50), abs=0.1)


def test_outputs_that_are_never_read_at_the_same_time():
    y = np.column_stack([logged(([2], [20, 1], 4)), logged(([-1], [30, 1], 6))])
    y[::2, 0] = y[1::2, 1] = np.nan
    fit = fit_steps(T, U, y)
    terms = [fit.G[i, 0].terms[0] for i in range(2)]
    assert [(t.gain, t.delay) for t in terms] == pytest.approx(
        np.array([(2, 4), (-1, 6)]), rel=0.03
    )
    assert fit.warnings == ()
