import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from rigloop.control import Limits, TankModel, TankPI
from rigloop.control.response import IdealLoop, Response
from rigloop.control.step_metrics import measure_step

LABORATORY = TankModel(0.00497, 0.0122)
SMALL = TankModel(0.5, 2.0)
CURVED = TankModel(0.006, 0.02, u0=0.4, h0=-0.15, gamma=1.6)
ASKED = 4.321


def controller(model=LABORATORY, wn=0.065, period=1.0, **options):
    settling_time = 4.6 / (math.sqrt(0.5) * wn)
    return TankPI(model, settling_time=settling_time, overshoot=ASKED, period=period, **options)


def step(law, model, start, target, period, scans):
    """From rest at `start`, against scipy's integration of the plant."""
    law.reset(start, start, model.u0 + (model.outflow(start) / model.b) ** (1 / model.gamma))
    levels, outputs = [start], []
    for _ in range(scans):
        outputs.append(law.update(target, levels[-1]))
        inflow = model.inflow(outputs[-1])
        solution = solve_ivp(
            lambda _, h, q=inflow: [q - model.outflow(h[0])], (0, period), levels[-1:], rtol=1e-8
        )
        levels.append(solution.y[0, -1])
    return measure_step(np.arange(scans + 1) * period, levels, start, target), outputs


def test_the_published_laboratory_rig():
    exact, outputs = step(controller(), LABORATORY, 0.5, 1.0, 1.0, 200)
    assert (exact.overshoot, exact.settling_time) == pytest.approx((4.35, 101), abs=0.02)
    assert max(outputs) == pytest.approx(1.56, abs=0.04)
    published, _ = step(controller(gains="published"), LABORATORY, 0.5, 1.0, 1.0, 200)
    assert (published.overshoot, published.settling_time) == pytest.approx((3.7, 99), abs=0.05)


@pytest.mark.parametrize("start", [0, 50, 100])
def test_the_published_small_tank(start):
    exact, _ = step(controller(SMALL, 0.5, 0.1), SMALL, start, start + 50, 0.1, 200)
    assert 4.335 <= exact.overshoot <= 4.365
    assert exact.settling_time == pytest.approx(13.1, abs=0.11)
    law = controller(SMALL, 0.5, 0.1, gains="published")
    assert step(law, SMALL, start, start + 50, 0.1, 200)[0].overshoot == pytest.approx(
        3.9, abs=0.06
    )


def test_the_published_gains_lose_the_overshoot_at_a_long_period():
    metrics, _ = step(controller(SMALL, 0.5, 1.0, gains="published"), SMALL, 0, 50, 1.0, 40)
    assert metrics.overshoot == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("model", [LABORATORY, CURVED])
@pytest.mark.parametrize("start", [0.075, 0.4, 1.4])
@pytest.mark.parametrize("change", [0.02, -0.02])
def test_the_overshoot_is_as_asked_at_every_level(model, start, change):
    metrics, _ = step(controller(model), model, start, start + change, 1.0, 110)
    assert metrics.overshoot == pytest.approx(ASKED, abs=0.1)


@pytest.mark.parametrize(("start", "target"), [(0, 0.5), (0.5, 1.0), (1.0, 0.5)])
def test_the_published_overshoot_after_saturation(start, target):
    metrics, outputs = step(controller(limits=Limits(0, 1)), LABORATORY, start, target, 1.0, 250)
    assert {0.0, 1.0} & set(outputs)
    assert metrics.overshoot <= 2.85
    assert metrics.settling_time is not None


def test_a_dead_zone_and_a_rate_limit_do_not_wind_the_integral_up():
    metrics, _ = step(controller(CURVED, limits=Limits(0, 3)), CURVED, 1.2, 0.4, 1.0, 300)
    assert metrics.overshoot <= ASKED
    _, outputs = step(controller(limits=Limits(0, 2, rate=0.05)), LABORATORY, 0.5, 1.0, 1.0, 150)
    assert np.abs(np.diff(outputs)).max() == pytest.approx(0.05)


def test_the_pump_stops_even_if_the_dead_zone_is_set_too_high():
    law = controller(CURVED, limits=Limits(0, 3))
    law.reset(0.5, 0.6, 0.8)
    assert [law.update(0.5, 0.6) for _ in range(60)][-1] == 0


def test_no_overshoot_settles_in_the_time_asked():
    law = TankPI(LABORATORY, settling_time=100, overshoot=0, period=1.0)
    metrics, _ = step(law, LABORATORY, 0.5, 0.6, 1.0, 150)
    assert metrics.overshoot < 0.01
    assert metrics.settling_time == pytest.approx(100, abs=1)


def test_the_ideal_loop_is_what_the_law_does_to_an_integrator():
    model, level = TankModel(0, 0.5, u0=-100), 1.0
    law = TankPI(model, settling_time=20, overshoot=10, period=1.0)
    ideal = IdealLoop(Response(20, 10), 1.0)
    law.reset(1, 1, 0)
    ideal.reset(1)
    for _ in range(30):
        assert level == pytest.approx(ideal.update(2))
        level += model.inflow(law.update(2, level)) - model.inflow(0)


@given(st.floats(0, 3), st.floats(-0.05, 1.5), st.sampled_from([LABORATORY, CURVED]))
def test_a_start_is_bumpless(output, level, model):
    law = controller(model, limits=Limits(0, 3))
    law.reset(level, level, output)
    assert law.update(level, level) == pytest.approx(output, abs=1e-6)


wild = st.one_of(st.floats(-0.1, 1.6), st.floats())


@given(st.lists(st.tuples(wild, wild, wild, wild)), st.sampled_from([LABORATORY, CURVED]))
def test_no_input_poisons_the_state_or_breaks_the_limits(scans, model):
    law = controller(model, limits=Limits(0, 2))
    for setpoint, level, dt, applied in scans:
        assert 0 <= law.update(setpoint, level, dt) <= 2
        law.track(applied)
    level = 0.3
    for _ in range(400):
        level = max(0, level + model.inflow(law.update(0.5, level)) - model.outflow(level))
    assert level == pytest.approx(0.5, abs=0.005)


def test_after_an_overflow_the_law_holds_its_output_and_then_goes_on():
    law, fresh = controller(SMALL, 5.0, 0.01), controller(SMALL, 5.0, 0.01)
    law.reset(1.0, 1e308, 0.25)
    assert law.update(2.0, 1.0) == 0.25
    fresh.reset(2.0, 1.0, 0.25)
    assert law.update(2.0, 1.0) == fresh.update(2.0, 1.0) > 0.25


@pytest.mark.parametrize(
    "make",
    [
        lambda: TankModel(0.1, 0),
        lambda: TankModel(-1, 1),
        lambda: TankModel(math.nan, 1),
        lambda: Limits(1, 0),
        lambda: controller(period=0),
        lambda: controller(gains="best"),
        lambda: TankPI(SMALL, settling_time=10, overshoot=100, period=1),
    ],
)
def test_nonsense_is_refused(make):
    with pytest.raises(ValueError, match="must"):
        make()
