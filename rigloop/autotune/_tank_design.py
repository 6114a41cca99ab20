"""From a fill-drain test to a tank's controller, and from its trial to a verdict and a report."""

from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from rigloop._errors import InputError, RigloopError
from rigloop.autotune._evidence import curves, mismatch, require_match
from rigloop.commissioning.tank_results import TankTest, tank_controller, tank_found
from rigloop.control.linear.prediction import overshoot, settling_time
from rigloop.control.response import IdealLoop, Response
from rigloop.control.rounding import significant
from rigloop.controllers.tank.settings import TankSettings
from rigloop.files.reports import tank_fit as shown
from rigloop.files.strict_json import json_ready
from rigloop.identification.experiments.experiment import Excerpt
from rigloop.identification.experiments.fill_drain import FillDrain
from rigloop.identification.samples import Floats
from rigloop.rig.editor import changed_controller
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.dry_run import DryLoop, Trial
from rigloop.runtime.experiments.log import ExperimentLog

_BAND = 0.01  # a response has settled within this share of its step
_ALLOWED = 0.25  # the trial's error beyond the noise, as a share of the response
_SLIDER = (3.0, 2.0, 1.5, 1.0, 0.7, 0.5)  # times the settling time that was tried
_PLOTTED = 3.6  # the length of the plots, in settling times
_LEAST_MARGIN = 2.0  # times the shortest settling time that the loop's delay allows


class TankDesign:
    """The `controller` that a finished test gives. `settings` are the keys that change in it."""

    def __init__(self, log: ExperimentLog, test: FillDrain, rig: Rig, loop: str) -> None:
        self.test = TankTest(rig, loop, test, log)
        try:
            self.fit = tank_found(self.test)
        except InputError as error:
            raise RigloopError(f"no model fits the test. {error}") from None
        try:
            self.settings, self.notes = tank_controller(self.test, self.fit)
        except RigloopError as refusal:
            raise RigloopError(" ".join([str(refusal), *self.fit.warnings])) from None
        controller = changed_controller(rig.loops[loop].controller, self.settings)
        assert isinstance(controller, TankSettings)
        self.controller = controller


def judge(
    log: ExperimentLog, design: TankDesign, start: float, setpoint: float, step: float
) -> dict[str, Any]:
    """The report. Raises RigloopError unless the step from `start` was the one asked for."""
    asked, test, fit = design.controller.response, design.test, design.fit
    log = log.excerpt(Excerpt(start, start + asked.settling_time))
    time, measured = log.time - start, log.outputs[:, 0]
    predicted = setpoint + step * (_unit_step(asked, test.tested.period, time) - 1)
    trial = require_match(mismatch(measured, predicted, setpoint, test.noise), _ALLOWED)
    choices = _choices(design, asked)
    trace = fit.comparison
    report = {
        "settings": design.settings,
        "model": fit.as_dict(),
        "summary": f"{shown.tank_structure(fit)} {shown.tank_verdict(fit)}",
        "warnings": [*fit.warnings, *design.notes],
        "test": curves(
            trace.time - trace.time[0], measured=trace.measured, modelled=trace.modelled
        ),
        "trial": trial | curves(time, measured=measured, predicted=predicted),
        "before": _before(design, setpoint, step, float(log.inputs[-1, 0])),
        "choices": choices,
        "tried": [choice["settling_time"] for choice in choices].index(asked.settling_time),
    }
    return dict(json_ready(report))


def _choices(design: TankDesign, asked: Response) -> list[dict[str, Any]]:
    tested, choices = design.test.tested, []
    time = np.linspace(0, _PLOTTED * asked.settling_time, 300)
    for factor in _SLIDER:
        settling = (
            significant(factor * asked.settling_time, 2) if factor != 1 else asked.settling_time
        )
        with suppress(ValueError):
            if factor < 1:
                faster = {"kind": design.controller.kind, "settling_time": settling / _LEAST_MARGIN}
                too_fast = changed_controller(design.controller, faster)
                too_fast.check_loop(tested.period, tested.filter_time)
            response = _unit_step(Response(settling, asked.overshoot), tested.period, time)
            choices.append(
                {
                    "settings": design.settings | {"settling_time": settling},
                    "settling_time": settling,
                    "overshoot": asked.overshoot,
                    **curves(time, setpoint_response=response),
                }
            )
    return choices


def _before(
    design: TankDesign, setpoint: float, step: float, output: float
) -> dict[str, Any] | None:
    """The old controller on the new model: it settles, and then makes the trial's step."""
    old, model, asked = design.test.asked, design.controller.model, design.controller.response
    if not (old and old.is_tuned and model):
        return None
    tested, level = design.test.tested, setpoint - step
    dt, loop = tested.period, DryLoop(design.test.rig, design.test.loop, output)
    scans = round(_PLOTTED * asked.settling_time / dt)
    on_its_way = deque([model.inflow(output)] * round((model.delay + model.lag) / dt))
    upper = model.upper.level_for(model.outflow(level)) if model.upper else 0.0
    levels = []
    for scan in range(2 * scans):
        if scan in (0, scans):
            loop.close(Trial(old, setpoint if scan else level))
        levels.append(level)
        output = loop.step(dict.fromkeys(old.signals.values(), upper) | {tested.output: level}, dt)
        on_its_way.append(model.inflow(output))
        drive = on_its_way.popleft()
        if model.upper:
            upper, drive = model.upper.step(upper, drive, dt)
        level += dt * model.rate(level + dt / 2 * model.rate(level, drive), drive)
        level = min(max(level, tested.floor), tested.ceiling)
    time = np.linspace(0, dt * (scans - 1), scans)
    errors = (setpoint - np.array(levels[scans:])) / step
    return {
        "settings": old.model_dump(exclude_defaults=True),
        "overshoot": overshoot(errors),
        "settling_time": settling_time(time, errors, _BAND),
        **curves(time, setpoint_response=1 - errors),
    }


def _unit_step(response: Response, period: float, time: Floats) -> Floats:
    ideal, scans = IdealLoop(response, period), round(time[-1] / period) + 1
    levels = [ideal.update(1.0) for _ in range(scans)]
    return np.asarray(np.interp(time, period * np.arange(scans), levels))
