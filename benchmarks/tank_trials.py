"""fill-drain on a plant of `tank_plants`, and setpoint steps with the model that it finds."""

from scipy.optimize import brentq
from simple_pid import PID

from benchmarks.tank_plants import OVERSHOOT, Plant, PlantRig, Water
from rigloop.commissioning.tank_results import TankTest
from rigloop.control.response import Response
from rigloop.runtime.experiments.plans import Choices
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.runtime.experiments.tank_plan import plan_fill_drain


def fill_drain(plant: Plant, seed=0, controller=None, *, top=None, meanwhile=None, **loop):
    """The whole test, and a minute more. `meanwhile(bench)` is called every ten scans."""
    run = plan_fill_drain(plant.rig(controller, **loop), Choices(), top=top)
    bench = PlantRig(plant, run.rig, seed)
    run.attach(bench.engine)
    while not run.ended:
        bench.run_for(10 * plant.period)
        if meanwhile:
            meanwhile(bench)
    bench.run_for(60)
    return run, bench


def finished(run: ExperimentRun) -> TankTest:
    return TankTest(run.rig, run.loops[0], run.experiment, run.log())


def overshoots(plant: Plant, keys: dict, levels, seed=0) -> list[float]:
    """Of the true level, in percent, for a step up from each level in turn."""
    bench = PlantRig(plant, plant.rig(keys, mode="auto", setpoint=levels[0]), seed)
    found = []
    bench.run_for(plant.settling_time)
    for level in levels:
        bench.command(setpoint=level)
        bench.run_for(2.5 * plant.settling_time)
        bench.command(setpoint=level + plant.step)
        peak = max(bench.run_for(1.2 * plant.settling_time))
        found.append(100 * (peak - level - plant.step) / plant.step)
    return found


def fixed_pi_overshoots(plant: Plant, levels) -> list[float]:
    """The same for simple-pid, without noise, with its proportional part on the measurement.

    It is tuned on the true plant at the middle level: the proportional gain by placing the poles,
    and then the integral gain for exactly the overshoot asked.
    """
    middle, response = plant.levels[1], Response(plant.settling_time, OVERSHOOT)
    level = middle + plant.step / 2
    x, litres = _steady_position(plant, level), 1000 * plant.area(level)
    gain = (_net_flow(plant, x + 1e-4, level) - _net_flow(plant, x, level)) / 1e-2 / litres
    pole = (_net_flow(plant, x, level) - _net_flow(plant, x, level + 1e-4)) / 1e-4 / litres
    zeta, wn = response.zeta, response.wn
    kp, ki = (2 * zeta * wn - pole) / gain, wn**2 / gain
    if plant.upper:
        # Twin tanks have two poles, and a PI cannot change their sum. The third is put at wn.
        wn = 2 * pole / (2 * zeta + 1)
        kp, ki = ((2 * zeta + 1) * wn**2 - pole**2) / (gain * pole), wn**3 / (gain * pole)
    factor = brentq(
        lambda k: _pi_overshoot(plant, kp, k * ki, middle) - OVERSHOOT, 0.5, 2, xtol=1e-3
    )
    return [_pi_overshoot(plant, kp, factor * ki, level) for level in levels]


def _net_flow(plant: Plant, x: float, level: float) -> float:
    flow = plant.flow(x, level)
    return (flow if plant.feed is None else plant.feed - flow) - plant.drain(level)


def _steady_position(plant: Plant, level: float) -> float:
    return brentq(lambda x: _net_flow(plant, x, level), 0, 1)


def _pi_overshoot(plant: Plant, kp: float, ki: float, level: float) -> float:
    command = 100 * _steady_position(plant, level)
    upper = plant.upper and plant.upper.but(start=level)
    water = Water(plant.but(start=level, upper=upper), command)
    pid = PID(kp, ki, 0, level, None, proportional_on_measurement=True, starting_output=command)
    pid(level, dt=plant.period)
    pid.setpoint = level + plant.step
    for _ in range(round(4 * plant.settling_time / plant.period)):
        water.advance(min(max(pid(water.tank.level, dt=plant.period), 0.0), 100.0))
    return max(100 * (water.tank.highest - level - plant.step) / plant.step, 0.0)
