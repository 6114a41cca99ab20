"""`autotune --pi` on the 110 processes, live in virtual time, judged on each true process."""

from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.autotune_rigs import NOISE_GAIN, AtOnce, Plant
from benchmarks.harness import Row
from benchmarks.processes import best_pi, draws, judge
from rigloop.autotune.plan import plan_autotune
from rigloop.autotune.request import Request
from rigloop.runtime.experiments.plans import Choices, plan_steps

UPSET_DRAWS = 55


class Outcome(NamedTuple):
    """`iae` is relative to the best PI's. It and `ms` are NaN after a refusal."""

    ms: float
    iae: float
    seconds: float
    tripped: bool


@cache
def _best_iae(process, period):
    return best_pi(process, 1.6, NOISE_GAIN, period).iae


def autotune(process, seed, *, cold=True, upset=None):
    plant = Plant(process, cold=cold)
    run = plan_autotune(plant.rig, "loop", Request(pi=True), AtOnce())
    tripped = plant.perform(run, seed, upset and (lambda: upset(plant, run.experiment, seed)))
    ms = iae = np.nan
    if not run.failure:
        found = run.experiment.result["settings"]
        verdict = judge(process, found["k"], found["ti"], period=plant.period)
        ms, iae = verdict.ms, verdict.iae / _best_iae(process, plant.period)
    return Outcome(ms, iae, run.experiment.time, tripped)


def steps_time(process, seed):
    """From steady operation at the setpoint, since `experiment steps` cannot go there from cold."""
    plant = Plant(process, cold=False)
    run = plan_steps(plant.rig, Choices())
    plant.perform(run, seed)
    return run.experiment.time


def load_change(plant, test, seed):
    """As large as the test's own swing, at one of three switches or in the trial."""
    if test.progress >= (0.4, 0.5, 0.6, 0.8)[seed % 4]:
        gain = plant.process.gain * (plant.process.unit if plant.process.integrates else 1)
        plant.load = (-1) ** (seed // 4) * min(10, 5 / abs(gain))


def sticking(plant, test, seed):
    if test.progress >= 0.4:
        plant.stiction = (1, 2, 3, 5)[seed % 4]


def _quality(what, outcomes):
    ms, iae, _, tripped = np.array(outcomes).T
    near, count = int(np.sum(iae <= 1.5)), len(outcomes)
    return Row(
        what,
        f"true Ms up to {np.nanmax(ms):.2f}; {np.isnan(ms).sum()} refused, "
        f"{tripped.sum():.0f} tripped",
        "the best PI's load IAE",
        f"{near} of {count} within 1.5 times; median {np.nanmedian(iae):.2f}, "
        f"worst {np.nanmax(iae):.2f}",
        "Ms 2, no trip, nine in ten",
        np.nanmax(ms) <= 2 and not tripped.any() and near >= 0.9 * count,
    )


def _time(what, outcomes, steps):
    ours = np.array([outcome.seconds for outcome in outcomes])
    low, middle, high = np.percentile(ours / steps, [10, 50, 90])
    return Row(
        what,
        f"{ours.sum() / 3600:.1f} h in all",
        f"`experiment steps`, from steady: {steps.sum() / 3600:.1f} h",
        f"{ours.sum() / steps.sum():.2f} of its time; for one process, median {middle:.2f}, "
        f"10th to 90th percentile {low:.2f} to {high:.2f}",
        "a fraction",
        ours.sum() < steps.sum() and middle < 1,
    )


def _upset(what, outcomes):
    ms, iae, _, tripped = np.array(outcomes).T
    refused, right = int(np.isnan(ms).sum()), int(np.sum((ms <= 2) & (iae <= 1.5)))
    wrong = len(outcomes) - refused - right
    return Row(
        what,
        f"{right} right, {refused} refused, {wrong} wrong; {tripped.sum():.0f} tripped",
        "the best PI's load IAE",
        f"Ms up to {np.nanmax(ms):.2f}, IAE up to {np.nanmax(iae):.2f} times",
        "right or refused",
        not wrong,
    )


def run():
    processes = list(enumerate(draws()))
    cold = [autotune(process, seed) for seed, process in processes]
    steady = [autotune(process, seed, cold=False) for seed, process in processes]
    steps = np.array([steps_time(process, seed) for seed, process in processes])
    loaded, stuck = (
        [autotune(process, seed, upset=upset) for seed, process in processes[:UPSET_DRAWS]]
        for upset in (load_change, sticking)
    )
    return [
        _quality("Autotune from cold", cold),
        _quality("Autotune from steady operation", steady),
        _time("Time from cold, with the way to the setpoint and the trial", cold, steps),
        _time("Time from steady operation, with the trial", steady, steps),
        _upset("A load change in mid-test", loaded),
        _upset("A valve that starts to stick by 1 to 5 %", stuck),
    ]
