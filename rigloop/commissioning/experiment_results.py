"""Turns a finished experiment into the values that rig files and plant files hold."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.loop_checks import pairing_text
from rigloop.commissioning.roma.array import Roma, relative_omega_array, roma_from_frequencies
from rigloop.control.relay_rules import RelaySettings
from rigloop.control.rounding import significant
from rigloop.files.plants.plant import Plant
from rigloop.files.reports.fits import fitted_plant
from rigloop.identification.experiments.relay_test import RelaySet, RelayTest
from rigloop.identification.experiments.step_test import StepTest
from rigloop.identification.linear.relay_fit import RelayFit, fit_relay
from rigloop.identification.linear.step_fit import StepFit, fit_steps
from rigloop.runtime.experiments.run import ExperimentRun

_GOOD_LINEAR_FIT = 80.0  # %
_SENSITIVE = 10.0  # an entry of ROmA; live frequencies are good to a percent or two
_DIGITS = 5  # significant digits of the values that are written to a file


_APPROXIMATION_WARNING = (
    "Tight PI control stood in for perfect control, so the frequencies with the other outputs held "
    "are approximate."
)


def plant_found(run: ExperimentRun[StepTest]) -> tuple[Plant, StepFit]:
    test, log = run.experiment, run.logs()[""]
    inputs, outputs = [each.input for each in test.loops], [each.output for each in test.loops]
    fit = fit_steps(log.time, log.inputs, log.outputs, inputs=inputs, outputs=outputs)
    # The operating point is the one that the test measured, and not the fit's.
    rest_inputs = np.array([significant(value, _DIGITS) for value in test.rest.inputs])
    rest_outputs = np.array([significant(value, _DIGITS) for value in test.rest.outputs])
    return fitted_plant(replace(fit, rest_inputs=rest_inputs, rest_outputs=rest_outputs)), fit


def relay_found(run: ExperimentRun[RelayTest]) -> RelayFit:
    log = run.logs()[""]
    return fit_relay(log.time, log.inputs[:, 0], log.outputs[:, 0])


def relay_warnings(test: RelayTest) -> list[str]:
    warnings = []
    if test.delay:
        warnings.append(
            f"Ku and the settings are those of the plant with {test.delay:g} s more delay, so they "
            "are gentler than it needs."
        )
    if test.held:
        warnings.append(
            "Where the rig file had no controller for it, tight PI control held an output."
        )
    return warnings


def pid_controller(settings: RelaySettings) -> dict[str, Any]:
    keys = {key: significant(value, 4) for key, value in settings._asdict().items()}
    return {"kind": "pid", **keys, "form": "ideal"}


def roma_found(run: ExperimentRun[RelaySet]) -> Roma:
    """ROmA from the live relay tests, with frequencies in rad/s.

    Feedback cannot hold an output through a long delay, as perfect control does. On Wood and
    Berry's column that reverses the pairing. So where a fitted model gives another pairing, the
    model's is returned.
    """
    tests, count = run.experiment, len(run.loops)
    omega = np.full((2, count, count), math.nan)
    for i, j in tests.uncoupled:
        omega[:, i, j] = 0.0
    for (held, i, j), test in tests.oscillations.items():
        omega[int(held), i, j] = 2 * math.pi / test.period
    roma = roma_from_frequencies(*omega)
    inputs, warnings = roma.inputs, [_APPROXIMATION_WARNING, *roma.warnings]
    names, ideal = signal_names(run), _under_perfect_control(run)
    if ideal is None:
        warnings.append(
            "No linear model fits the log well enough to check that against perfect control. "
            "Confirm the pairing with `rigloop experiment steps` and `rigloop pair`."
        )
    elif ideal.inputs is None or np.abs(ideal.roma).max() > _SENSITIVE:
        inputs = None
        warnings.append(
            "The paths' dynamics are so alike that errors of measurement would decide the "
            "pairing. Pair by the steady gains, with `rigloop experiment steps` and `rigloop pair`."
        )
    elif ideal.inputs != inputs:
        measured = f"point to {pairing_text(names, inputs)}" if inputs else "cannot choose"
        warnings.append(
            f"The measured frequencies {measured}, but tight control is a poor stand-in on this "
            "plant. The pairing given is that of a model fitted to the same log, with the other "
            "outputs held perfectly."
        )
        inputs = ideal.inputs
    for i, j in enumerate(inputs or ()):
        opened, closed = (tests.oscillations.get((held, i, j)) for held in (False, True))
        if opened and closed and opened.ku * closed.ku < 0:
            warnings.append(
                f"The gain from {names.inputs[j]} to {names.outputs[i]} changes sign when the "
                "other loops close, so this pairing is unsafe with a loop in manual. Prefer "
                "`rigloop experiment steps` and `rigloop pair`."
            )
    return replace(roma, inputs=inputs, warnings=tuple(warnings), delay=tests.delay)


def signal_names(run: ExperimentRun[RelaySet]) -> Plant:
    """A plant that only carries the names, for tables."""
    under_test = run.experiment.loops
    inputs, outputs = [each.input for each in under_test], [each.output for each in under_test]
    return Plant(np.eye(len(under_test)), inputs=inputs, outputs=outputs)


def _under_perfect_control(run: ExperimentRun[RelaySet]) -> Roma | None:
    """ROmA of a model of the open-loop tests, if there is a good one."""
    tests = run.experiment
    log = run.log().excerpt(tests.open_part)
    try:
        fit = fit_steps(log.time, log.inputs, log.outputs)
        if fit.adjusted_fit.min() < _GOOD_LINEAR_FIT:
            return None
        return relative_omega_array(fit.G, delay=tests.delay)
    except InputError:
        return None
