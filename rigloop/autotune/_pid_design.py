"""From a test's log to a PID, and from its trial to a verdict and a report."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rigloop._errors import InputError, RigloopError
from rigloop.autotune._evidence import CURE, curves, mismatch, require_match
from rigloop.control.linear.feedback import winds_stably
from rigloop.control.linear.optimal_pid import NOISE_SHARE, NoTuning, optimal_pids
from rigloop.control.linear.pid import LoopTuning, Scan
from rigloop.control.linear.pid_problem import Design
from rigloop.control.linear.prediction import Feedback, pid_loops
from rigloop.control.linear.stepper import LinearStepper
from rigloop.control.linear.transfer import Transfer, TransferMatrix, unstable_poles
from rigloop.controllers.pid import PidSettings
from rigloop.files.strict_json import json_ready
from rigloop.identification.experiments.experiment import Excerpt, LoopUnderTest
from rigloop.identification.linear.step_fit import StepFit, fit_steps
from rigloop.identification.samples import Floats
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.dry_run import DryLoop, Trial
from rigloop.runtime.experiments.log import ExperimentLog

_SLIDER = (1.2, 1.3, 1.4, 1.5, 1.6, 1.8, 2.0)  # sensitivity peaks
# The error that is allowed beyond the noise, as a share of the response. Each pair is for the first
# test and for its repeat.
_ALLOWED_IN_FIT, _ALLOWED_IN_TRIAL = (0.08, 0.2), (0.15, 0.25)
_EXACT = 0.04  # a model with less error than this may be fitted to the way to the setpoint too
_PLOTTED = 4.0  # the length of the plots, in lengths of the load response
_RECOVERED = 0.2  # a load response is over when it stays under this share of its peak


@dataclass(frozen=True, kw_only=True)
class Goal:
    """`before` is the PID in use. `slider` asks for gentler and faster settings as well."""

    ms: float
    pi: bool
    before: PidSettings | None
    slider: bool


class PidDesign:
    """The `pid` that the test gives, which is `part` of the log.

    `load_peak` and `load_time` are the peak and the length of its response to a unit load.
    """

    def __init__(
        self,
        log: ExperimentLog,
        part: Excerpt,
        began_at_rest: bool,
        tested: LoopUnderTest,
        noise: float,
        goal: Goal,
        last_try: bool,
    ) -> None:
        self.tested, self.goal, self.last_try = tested, goal, last_try
        self._scan = Scan(tested.period, tested.filter_time)
        even = _without_ripple(log, tested)
        self.fit, missed = _best_fit(even, part, began_at_rest, tested, noise)
        ripple = float(np.std((log.outputs - even.outputs)[log.time >= part.start]))
        self.noise = _noise_in(self.fit, noise)
        self.noise_or_ripple = max(self.noise, ripple)  # rms, as the controller sees it
        if missed > _ALLOWED_IN_FIT[last_try]:
            raise RigloopError(
                f"the best linear model misses {missed:.0%} of the test's response, beyond the "
                f"noise. {CURE}"
            )
        try:
            self.pid = self.optimal(goal.ms)
        except NoTuning as error:
            raise RigloopError(f"the model gives no settings: {error}") from None
        load = self.closed_loop(self.pid).load_steps()
        size = abs(load.outputs[:, 0, 0])
        self.load_peak = float(size.max())
        self.load_time = float(load.time[size > _RECOVERED * size.max()][-1])

    def optimal(self, ms: float) -> LoopTuning:
        """The fit's error bound is too wide to use after so short a test. The trial checks."""
        noise = self.noise_or_ripple / (NOISE_SHARE * self.tested.travel)
        problem = Design.for_path(self.fit.G[0, 0], self._scan, ms, noise, None)
        return optimal_pids(problem, not self.goal.pi)[0]

    def closed_loop(self, pid: LoopTuning) -> Feedback:
        return pid_loops(self.fit.G, [pid], [self._scan], np.eye(1))


def controller_keys(pid: LoopTuning) -> dict[str, Any]:
    return {"kind": "pid", **pid.settings()}


def _without_ripple(log: ExperimentLog, tested: LoopUnderTest) -> ExperimentLog:
    """Each reading becomes the centred mean over one cycle of a time-proportioned output."""
    scans = round(tested.cycle / tested.period)
    if scans < 2:
        return log
    window = np.ones(scans) if scans % 2 else np.convolve(np.ones(scans), [0.5, 0.5])
    means = np.convolve(np.pad(log.outputs[:, 0], scans // 2, "edge"), window / scans, "valid")
    return replace(log, outputs=means[:, None])


def _best_fit(
    log: ExperimentLog, part: Excerpt, began_at_rest: bool, tested: LoopUnderTest, noise: float
) -> tuple[StepFit, float]:
    """A fit, and the share that it misses of the response in the test, which is `part` of the log.

    The way to the setpoint shows the slow lags, so it is used if one model explains it all.
    """

    def fitted(rows: Excerpt, at_rest: bool) -> tuple[StepFit, float, float]:
        some = log.excerpt(rows)
        names: dict[str, Any] = {"inputs": [tested.input], "outputs": [tested.output]}
        fit = fit_steps(some.time, some.inputs, some.outputs, **names, at_rest=at_rest)
        measured, modelled, test = fit.measured[:, 0], fit.modelled[:, 0], fit.time >= part.start
        centre, sd = modelled[test].mean(), _noise_in(fit, noise)
        in_test = mismatch(measured[test], modelled[test], centre, sd)
        return fit, in_test, mismatch(measured, modelled, centre, sd)

    if began_at_rest:
        with suppress(InputError):
            fit, missed, in_all = fitted(part._replace(start=0.0), True)
            if max(missed, in_all) < _EXACT:
                return fit, missed
    try:
        return fitted(part, False)[:2]
    except InputError:
        raise RigloopError(f"no linear model fits the test. {CURE}") from None


def _noise_in(fit: StepFit, at_rest: float) -> float:
    """A flow, or a pulsed heater, is noisier at work than it was at rest."""
    return max(at_rest, float(fit.trust.noise[0])) if fit.trust and fit.trust.noise else at_rest


def judge(
    log: ExperimentLog, design: PidDesign, rig: Rig, trial: Trial, part: Excerpt
) -> dict[str, Any]:
    """The report. Raises RigloopError unless the trial, `part` of the log, is as predicted."""
    log = _without_ripple(log.excerpt(Excerpt(design.fit.time[0], part.end)), design.tested)
    during = log.time >= part.start
    measured = log.outputs[during, 0]
    predicted = _predicted(log, design.fit.G[0, 0], rig, trial, part)
    missed = mismatch(measured, predicted, trial.setpoint, design.noise)
    verdict = require_match(missed, _ALLOWED_IN_TRIAL[design.last_try])
    shown = curves(log.time[during] - part.start, measured=measured, predicted=predicted)
    return _report(design, {"load": trial.load, **verdict, **shown})


def _predicted(log: ExperimentLog, path: Transfer, rig: Rig, trial: Trial, part: Excerpt) -> Floats:
    """The closed loop on the model. It uses no reading from after the trial's start."""
    name = log.loops[0]
    settings = rig.loops[name]
    stepper, rest = LinearStepper(TransferMatrix([[path]])), float(log.inputs[0, 0])
    steps = np.diff(log.time, append=log.time[-1] + settings.period)
    first = int(np.searchsorted(log.time, part.start))
    forced = [0.0]
    for command, dt in zip(log.inputs[:first, 0].tolist(), steps.tolist(), strict=False):
        forced += stepper.advance([command - rest], dt)
    # What is left is the free response, which late in the test is near to a straight line.
    since, late = log.time - part.start, slice(first // 2, first + 1)
    free = np.polyval(np.polyfit(since[late], log.outputs[late, 0] - forced[late], 1), since)

    loop, predicted = DryLoop(rig, name, float(log.inputs[first - 1, 0])), []
    readings = dict.fromkeys(settings.inputs, 0.0)  # a feedforward signal is taken as constant
    for measured, dt in zip(log.outputs[:first, 0].tolist(), steps.tolist(), strict=False):
        loop.step(readings | {settings.measure: measured}, dt)  # for the state of its filter
    loop.close(trial)
    for k in range(first, len(since)):
        readings[settings.measure] = stepper.outputs[0] + float(free[k])
        predicted.append(readings[settings.measure])
        output = loop.step(readings, float(steps[k - 1]))
        stepper.advance([output - rest], float(steps[k]))
    return np.array(predicted)


def _report(design: PidDesign, trial: dict[str, Any]) -> dict[str, Any]:
    """What the command prints and the dashboard shows. `choices[tried]` has passed the trial."""
    fit, tested, goal = design.fit, design.tested, design.goal
    pids = {goal.ms: design.pid}
    for ms in set(_SLIDER if goal.slider else ()) - {goal.ms}:
        with suppress(NoTuning):
            pids[ms] = design.optimal(ms)
    time = np.linspace(0, _PLOTTED * design.load_time, 300)
    report = {
        "settings": controller_keys(design.pid),
        "model": fit.as_dict() | {"noise": design.noise},
        "summary": f"From {tested.input} to {tested.output}: {fit.G[0, 0]}, with time in s. "
        f"The test lasted {np.ptp(fit.time):.0f} s, so the model may lack anything slower.",
        "warnings": [],
        "test": curves(
            fit.time - fit.time[0], measured=fit.measured[:, 0], modelled=fit.modelled[:, 0]
        ),
        "trial": trial,
        "before": goal.before and _choice(design, goal.before.tuning, time),
        "choices": [_choice(design, pids[ms], time) for ms in sorted(pids)],
        "tried": sorted(pids).index(goal.ms),
    }
    return dict(json_ready(report))


def _choice(design: PidDesign, pid: LoopTuning, time: Floats) -> dict[str, Any]:
    """The settings, and their predicted figures and responses to unit steps."""
    loop = design.closed_loop(pid)
    if not winds_stably(loop.plant @ loop.controller, loop.omega, unstable_poles(loop.G[0, 0])):
        return {"settings": controller_keys(pid), "stable": False}
    step, load = loop.setpoint_steps(), loop.load_steps()
    choice = {
        "settings": controller_keys(pid),
        "stable": True,
        "ms": step.ms,
        "gain_margin": loop.margins[0].gain,
        "delay_margin": loop.margins[0].delay,
        "overshoot": step.overshoot,
        "settling_time": step.settling_time,
        "load_peak": load.peak.item(),
        "load_iae": load.iae.item(),
        "output_noise": design.noise_or_ripple * loop.noise_gains([design.tested.period]).item(),
    }
    if max(step.time[-1], load.time[-1]) > 2 * time[-1]:  # a slow loop's grid is too coarse to plot
        step, load = loop.setpoint_steps(time[-1]), loop.load_steps(time[-1])
    return choice | curves(
        time,
        setpoint_response=np.interp(time, step.time, step.outputs[:, 0, 0]),
        load_response=np.interp(time, load.time, load.outputs[:, 0, 0]),
    )
