"""Turns a finished fill-drain test into a tank's controller, or says why it gives none."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rigloop._errors import RigloopError
from rigloop.control.rounding import significant
from rigloop.control.tank.curves import AreaCurve
from rigloop.control.tank.model import MODEL_KEYS, UPPER_KEYS
from rigloop.controllers.tank.settings import TankSettings
from rigloop.identification.experiments.fill_drain import SECOND_TANK_CURE, FillDrain
from rigloop.identification.tank.fit import Known, TankFit, fit_log, prepared_log
from rigloop.rig.schema import Rig
from rigloop.runtime.experiments.log import ExperimentLog

_GOOD_FIT, _USABLE_FIT = 97.0, 90.0  # %: a worse fit gets a note, and no controller
_DIGITS = 5  # significant ones, in the rig file
_DEFAULT_MARGIN = 3.0  # times the shortest settling time that is allowed
_SMALL_CHANGE = 0.1  # of the outflow: a larger change during the test spoils it
# Shares of the way from the floor to the top.
_NEAR = 0.1  # how far a setpoint may be above the levels that the test covered
_MIN_COVERED = 0.75  # how far the test must go
_MIN_REACHED = 0.4  # how far it must go if the pump can do no more, and the file has no setpoint


class TankTest:
    """What a finished test has shown. It can be pickled, to be fitted in another process."""

    def __init__(self, rig: Rig, loop: str, test: FillDrain, whole: ExperimentLog) -> None:
        self.rig, self.loop, self.tested, self.setup = rig, loop, test.tested, test.setup
        self.log = whole.excerpt(test.excerpts()[""]._replace(path=None))
        self.noise, self.out_of_reach = test.noise[0], test.out_of_reach
        controller = rig.loops[loop].controller
        self.asked = controller if isinstance(controller, TankSettings) else None


def tank_found(test: TankTest) -> TankFit:
    log, setup, shape = test.log, test.setup, test.asked and test.asked.shape
    known = Known(
        outlet=setup.outlet,
        # A file that gives a lag has answered the question of a second tank.
        tanks=setup.tanks if setup.tanks == 2 or setup.known_lag else None,
        drawn=AreaCurve(shape.table()).at if shape else None,
    )
    upper = log.outputs[:, 1] if setup.upper else None
    return fit_log(prepared_log(log.time, log.inputs[:, 0], log.outputs[:, 0], upper), known)


def tank_controller(test: TankTest, fit: TankFit) -> tuple[dict[str, Any], list[str]]:
    """The keys to set in the loop's controller, and what the user must know about them.

    A key whose value is None is to be removed. RigloopError says why there is no controller.
    """
    for cause in (*_faults_of_the_rig(test, fit), *_gaps(test, fit), *_doubts(test, fit)):
        raise RigloopError(f"the model is not good enough to control with: {cause}")
    keys, notes, asked = rig_keys(fit), list(_notes(test, fit)), test.asked
    if asked and asked.shape and keys["area"]:
        keys["shape"] = None
        notes.append(
            "The test does not agree with the `shape` in the rig file, so `area` takes its place. "
            "Check the dimensions, and that the level reads 0 at the bottom."
        )
    given = asked.model_dump() if asked else {"settling_time": 1.0}
    settings = (type(asked) if asked else TankSettings).model_validate(
        {key: value for key, value in (given | keys).items() if value is not None}
    )
    loop, tested, model = test.rig.loops[test.loop], test.tested, settings.model
    assert model
    shortest = settings.shortest_settling_time(loop.period, loop.filter_time)
    if asked is None:
        # With this settling time, a step of a third of the span needs about the full flow.
        middle = tested.floor + tested.span / 2
        flow = model.delivered(middle, model.inflow(tested.limits.high))
        fill_time = tested.span * model.area_at(middle) / flow
        keys["settling_time"] = significant(max(1.5 * fill_time, _DEFAULT_MARGIN * shortest), 2)
        notes.append(f"settling_time = {keys['settling_time']:g} s suits this pump and delay.")
    elif asked.settling_time < shortest:
        keys["settling_time"] = significant(_DEFAULT_MARGIN * shortest, 2)
        notes.append(
            f"A settling_time of {asked.settling_time:g} s would be unstable with a delay of "
            f"{model.delay + model.lag:.3g} s, so it becomes {keys['settling_time']:g} s."
        )
    return keys, notes


def _faults_of_the_rig(test: TankTest, fit: TankFit) -> Iterator[str]:
    conditions, level = fit.conditions, test.tested.output
    if "upper_a" in fit.extensions and test.setup.tanks == 1:
        yield f"the water comes through a second tank. {SECOND_TANK_CURE}"
    if "spill" in fit.extensions:
        key = "upper_limit" if test.setup.upper else "max_steady_output"
        yield f"the upper tank overflowed. Lower `{key}`, and repeat the test."
    for name in ("overflow", "ceiling"):
        if name in conditions:
            yield (
                f"{level} stops at {conditions[name]:.3g}, as at an overflow or at the end of the "
                "sensor's range. Put trip_high below that, and repeat the test."
            )
    # A feed may change: the loop is there to meet that, and the fit has allowed for it.
    moved = abs(conditions.get("change", 0.0)) > _SMALL_CHANGE and not test.setup.outlet
    if moved or "opens" in conditions:
        yield (
            f"the outflow changed about {conditions.get('changes', conditions.get('opens')):.0f} s "
            "into the test. Repeat it with the valves left alone."
        )


def _gaps(test: TankTest, fit: TankFit) -> Iterator[str]:
    """The working range has the setpoints, and goes most of the way to the top."""
    tested, setup, (low, high) = test.tested, test.setup, fit.extensions["levels"]
    span = setup.top - tested.floor
    covered = f"the test covered {tested.output} only from {low:.3g} to {high:.3g}"
    needed = [level for level in setup.setpoints if not setup.top_was_given or level <= setup.top]
    beyond = needed and needed[-1] > high + _NEAR * span
    missed = f", and the rig file has a setpoint of {needed[-1]:g}" if beyond else ""
    least = _MIN_REACHED * (not needed) if test.out_of_reach else _MIN_COVERED
    if not missed and high >= tested.floor + least * span:
        return
    if test.out_of_reach:
        cure = "Close the outlet a little, or allow a stronger command."
        if setup.tanks == 2:
            cure = "The upper tank's limit allows no more flow. Close the lower outlet a little."
        yield (
            f"{covered}{missed}. The strongest command holds no higher level. {cure} If the loop "
            "works no higher, say so with its setpoint or with `top=`."
        )
    else:
        yield (
            f"{covered}{missed}. The level moves too fast for its dead time to be taken higher "
            "safely. Narrow the loop's output_limits or shorten its period; or give a lower `top=`."
        )


def _doubts(test: TankTest, fit: TankFit) -> Iterator[str]:
    if _explained(test, fit) < _USABLE_FIT:
        cause = "the feed was not steady" if test.setup.outlet else "a valve or a draw moved"
        yield (
            f"the best structure fits only {fit.adjusted_fit:.0f} %, and noise does not explain "
            f"the rest. Either {cause} during the test, or rigloop has no model for this kind of "
            "tank. Repeat the test undisturbed, or tune a PID with `rigloop experiment relay`."
        )
    outflow = ("feed", "feed") if test.setup.outlet else ("a", "outflow")
    for name, what in (outflow, ("b", "actuator")):
        low, high = fit.intervals.get(name, (0.0, 0.0))
        if low <= 1e-3 * high:
            yield (
                f"the {what}'s effect is lost in the noise, so {name} may be 0. Steady the sensor, "
                "or let the level move further."
            )


def _explained(test: TankTest, fit: TankFit) -> float:
    """The fit in percent, or 100 if the error is hardly more than the noise."""
    trace = fit.comparison
    error = np.std((trace.measured - trace.modelled)[~trace.outlier])
    return fit.adjusted_fit if error > 2 * test.noise else 100.0


def _notes(test: TankTest, fit: TankFit) -> Iterator[str]:
    if _explained(test, fit) < _GOOD_FIT and "stiction" not in fit.conditions:
        yield (
            "Noise does not explain all of the model's error, so the loop may not respond quite as "
            "asked. If a valve was moved during the test, repeat it."
        )
    if test.out_of_reach:
        yield (
            f"The strongest command holds {test.tested.output} only at about "
            f"{fit.extensions['levels'][1]:.3g}, so the loop cannot reach a higher setpoint."
        )


def rig_keys(fit: TankFit) -> dict[str, Any]:
    """The fit's model as a controller's keys, rounded. Those that it does without are None."""
    found, two = fit.as_dict(), "upper_a" in fit.extensions
    keys: dict[str, Any] = {"kind": "two-tanks" if two else "tank"}
    for name in (*MODEL_KEYS, *(UPPER_KEYS.values() if two else ())):
        value = found.get(name)
        keys[name] = significant(value, _DIGITS) if isinstance(value, float) else value
    # Levels and commands keep their decimals, however far their range is from 0.
    spans = np.ptp(found["levels"]), np.ptp(fit.comparison.command) or 1
    of_level, of_command = (_DIGITS - 1 - math.floor(math.log10(span)) for span in spans)
    keys["h0"] = round(fit.h0, of_level + 1)
    keys["levels"] = [round(level, of_level - 2) for level in found["levels"]]
    for name, decimals, digits in (("area", of_level, 4), ("flow", of_command, _DIGITS)):
        if rows := keys[name]:
            keys[name] = [[round(x, decimals), significant(y, digits)] for x, y in rows]
    return keys
