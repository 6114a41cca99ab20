"""Logs that were taken with the loop closed."""

import numpy as np
import pytest

from rigloop._errors import InputError
from rigloop.identification.linear.feedback import feedback_in
from rigloop.identification.linear.step_fit import fit_steps
from tests.logs import controlled_log, relay_log, through, white

T = np.arange(700.0)
STILL = np.zeros(700)
MOVES = 4.0 * ((T >= 100) & (T < 400))
UPSETS = 0.6 * (T >= 250) - 1.0 * (T >= 550)
WANDER = through([1], [30, 1], 0, white(5, 3, 700))


def assert_is_the_plant(fit):
    omega = np.array([0.03, 0.1, 0.3])
    true = 2 * np.exp(-4j * omega) / (20j * omega + 1)
    error = abs(fit.G[0, 0](1j * omega) - true)
    assert (error < 0.15 * abs(true)).all()
    assert (error < fit.trust.error_at(fit.G, omega)[:, 0, 0]).all()
    assert "by feedback" in fit.warnings[0]


@pytest.mark.parametrize("load", [UPSETS, WANDER], ids=["steps", "wander"])
@pytest.mark.parametrize(
    "loop", [{}, {"ti": np.inf}, {"noise": 0.0}, {"k": 0.3, "noise": 0.2}], ids=str
)
def test_upsets_alone_show_the_controller(load, loop):
    time, u, y = controlled_log(STILL, load, **loop)
    for command in (u, u.round(2), u.clip(39.6, 40.7)):
        with pytest.raises(InputError, match=r"shows the controller.*step its setpoint"):
            fit_steps(time, command, y, setpoints=STILL)


def test_a_historian_that_is_slower_than_the_controller():
    time, u, y = controlled_log(np.zeros(3500), np.tile(WANDER, 5))
    with pytest.raises(InputError, match="shows the controller"):
        fit_steps(time[::10], u[::10], y[::10])


@pytest.mark.parametrize("load", [UPSETS, WANDER], ids=["steps", "wander"])
def test_setpoint_steps_show_the_plant_even_with_no_column_for_them(load):
    assert_is_the_plant(fit_steps(*controlled_log(MOVES, load)))


def test_a_setpoint_that_only_the_integral_acts_on_needs_its_column():
    log = controlled_log(MOVES, UPSETS / 3, b=0.0)
    with pytest.raises(InputError, match="`setpoints=`"):
        fit_steps(*log)
    assert_is_the_plant(fit_steps(*log, setpoints=MOVES))


def test_moves_in_manual_show_the_plant():
    manual = np.select([T < 280, T < 320, T < 400, T < 480], [np.nan, -0.6, 2.0, -0.6], np.nan)
    assert_is_the_plant(fit_steps(*controlled_log(STILL, UPSETS, manual=manual), setpoints=STILL))


def test_one_closed_loop_among_two_inputs_is_named():
    time, u, y = controlled_log(STILL, UPSETS)
    with pytest.raises(InputError, match="valve follows flow"):
        fit_steps(time, np.column_stack([MOVES, u]), y, inputs=["fan", "valve"], outputs=["flow"])


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize(
    "u",
    [
        np.sin(T / 15),
        np.sin(T**2 / 4000),
        T / 100,
        white(0, 1, 700),
        np.repeat(white(0, 1, 70), 10),
        MOVES + white(0, 0.02, 700),
        through([1], [5, 1], 0, MOVES),
    ],
    ids=["sine", "chirp", "ramp", "noise", "random steps", "noisy readback", "slow valve"],
)
def test_an_open_loop_is_not_taken_for_feedback(u, noise):
    y = through([2], [20, 1], 4, u) + white(1, noise, 700)
    assert feedback_in(u, y[:, None]) is None


def test_a_relay_shows_the_plant():
    time, u, y = relay_log(hysteresis=0.03, noise=0.005, seconds=100)
    fit = fit_steps(time, u, y)
    assert fit.G[0, 0](0.35j) == pytest.approx(2 * np.exp(-1.75j) / (7j + 1), rel=0.03)
