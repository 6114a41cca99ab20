"""What a user must know about a tank's fit."""

from collections.abc import Iterator

import numpy as np

from rigloop.identification.samples import noise_of
from rigloop.identification.tank._comparison import Comparison
from rigloop.identification.tank._free_run import Values, lateness
from rigloop.identification.tank._problem import TankCandidate, TankProblem

_GOOD_FIT = 85.0  # %
_LONG_LAG = 0.1  # of the tank's time constant
_TEST_FOR = {
    "a": "Log a drain with the pump off, from full to nearly empty.",
    "b": "Log a fill from nearly empty, and a drain with the pump off.",
    "u0": "Run the pump at three or more commands, one of them low.",
    "h0": "Log a drain down to the outlet.",
    "gamma": "Run the pump at five or more commands across its range.",
    "delay": "Log several sharp steps of the pump, sampled faster.",
}


def rig_warnings(conditions: Values, sign: float, outlet: bool, run: Comparison) -> Iterator[str]:
    if sign < 0:
        yield (
            "The reading falls as the level rises, so the model is of minus the reading. "
            "Reverse the signal's range and log again before you use it for control. If instead "
            "the command acts at the outlet, log again with a steadier feed."
        )
    if run.outlier.any():
        yield f"{run.outlier.sum()} samples look like spikes or dropouts, and were left out."
    if "opens" in conditions:
        yield (
            f"The outlet seems to have been shut until {conditions['opens']:.5g} s, then opened. "
            "One model of the whole log would be wrong, so a is fitted to the later part only. "
            "To confirm it, fit the fill and the drain apart, with `start=` and `end=`."
        )
    if "floor" in conditions:
        yield (
            f"The level stops falling at {sign * conditions['floor']:.4g}, short of h0, as if the "
            "tank were empty or the sensor out of range. The model holds only short of that."
        )
    if "stiction" in conditions:
        yield (
            f"The valve sticks: the command must move by about {conditions['stiction']:.2g} before "
            "the flow follows. The fit allows for that, so the model holds. In control the level "
            "will hunt about its setpoint. Tuning cannot cure that: service the valve, or fit a "
            "positioner."
        )
    if "prime" in conditions:
        yield (
            "The pipe empties when the pump stops, and must fill again before the tank does. That "
            f"takes as much water as would raise the level by {conditions['prime']:.2g}. The fit "
            "allows for it. A check valve, or a lower output limit that keeps the pump turning, "
            "would spare the loop that wait."
        )
    if "travel_time" in conditions:
        yield (
            f"The actuator moves at a limited speed: it takes {conditions['travel_time']:.3g} s "
            "over the log's range of commands. The fit allows for that. So will the controller, "
            f"with rate_limit = {np.ptp(run.command) / conditions['travel_time']:.2g} in the loop."
        )
    if "change" in conditions:
        yield (
            f"At about {conditions['changes']:.5g} s the {'feed' if outlet else 'outflow'} changed "
            f"by {conditions['change']:+.0%}, as if a valve was moved. The fit allows for that, "
            "and the model is of the time before."
        )
    top = run.measured.max()
    pinned = np.mean(run.measured == top) > 0.02 and np.mean(np.diff(run.measured) == 0) < 0.2
    if pinned and not {"overflow", "ceiling"} & set(conditions):
        yield f"The reading is clipped at {top:.4g}. Keep the level lower in the next test."
    for name, cause in (("overflow", "an overflow"), ("ceiling", "the end of the sensor's range")):
        if name in conditions:
            yield (
                f"The level is clipped at {sign * conditions[name]:.4g}, as by {cause}. "
                "The fit allows for that, and the model holds only short of it."
            )
    # The warnings about the actuator say themselves that the fit allows for it.
    left_out = set(conditions) - {"stiction", "prime", "travel_time"} or run.outlier.any()
    if run.adjusted_fit - run.fit > 0.5 and left_out:
        scale = " (below 0 is worse than a flat line)" if run.fit < 0 else ""
        yield (
            f"The equation alone fits {run.fit:.1f} % on every row{scale}, as it leaves out what "
            f"is said above. Allowing for that, it fits {run.adjusted_fit:.1f} %. The parameters "
            "come from this second fit, so judge them by it."
        )


def structure_warnings(
    best: TankCandidate, run: Comparison, checked: Comparison | None
) -> Iterator[str]:
    problem, values = best.problem, best.values
    if "upper_a" in values and problem.tanks != 2:
        yield (
            "For one tank the structure looks wrong, so the model is of two in a chain. Control "
            'it with kind = "two-tanks" and a max_steady_output. The upper level was not logged, '
            "so its scale is arbitrary."
        )
    misfit = best.error > 2 * noise_of(run.measured)
    poor, late = misfit and run.adjusted_fit < _GOOD_FIT, lateness(values)
    one = "a" in values and not {"upper_a", "feed"} & set(values)
    long = one and late > _LONG_LAG * problem.time_constant(values)
    if long and late > 2 * values.get("delay", 0.0):
        yield (
            f"The structure looks wrong for a plain tank: it needs a second lag, of {late:.3g} s. "
            "A slow pump or sensor would do that. So would a tank above this one, if the log's "
            "flows differ too little to tell."
        )
    elif long and poor:
        yield (
            f"The structure looks wrong: the model fits only {run.adjusted_fit:.0f} %, and "
            "needs a delay that is long for one tank. Is this the lower of two? "
            "Log one pump step from rest: an S-shaped start shows a second lag."
        )
    elif poor:
        yield (
            f"The model fits only {run.adjusted_fit:.0f} %, and noise does not explain the rest. "
            "Either something else moved the level, or the structure is wrong. "
            "A plain fill and drain, with the valves left alone, would tell."
        )
    if checked and checked.adjusted_fit < run.adjusted_fit - 15:
        yield (
            f"The model fits the second log only {checked.adjusted_fit:.0f} %. "
            "Check that the valves were set alike, and that both logs cover the same levels."
        )


def parameter_warnings(
    problem: TankProblem, values: Values, intervals: dict[str, tuple[float, float]]
) -> Iterator[str]:
    if "b" not in values:
        yield f"The pump never runs, so b cannot be told from this log. {_TEST_FOR['b']}"
    elif problem.commands < 2:
        yield (
            "The pump runs at one command only, so b and u0 cannot be told apart: u0 is taken "
            f"as 0, and b holds at that command only. {_TEST_FOR['u0']}"
        )
    elif problem.commands == 2:
        yield (
            "The pump runs at two commands only, so b and u0 rest on a straight line between "
            f"them, and its curve cannot be told. {_TEST_FOR['gamma']}"
        )
    if not {"a", "feed"} & set(values):
        yield (
            "No outflow shows, as if the outlet were shut, so a and h0 cannot be told from this "
            f"log. {_TEST_FOR['a']}"
        )
    scales = {"u0": float(abs(problem.u).max()), "h0": problem.span, "delay": 4 * problem.step}
    for name in filter(intervals.__contains__, _TEST_FOR):
        value, (low, high) = values[name], intervals[name]
        scale = max(abs(value), scales.get(name, 0.0))
        if min(abs(value - bound) for bound in problem.parameter(name, values)[1:]) <= 1e-3 * scale:
            yield f"{name} sits on its bound, {value:.4g}, so do not trust it. {_TEST_FOR[name]}"
        elif high - low > scale:
            yield (
                f"{name} can barely be told from this log: it may be anywhere from {low:.3g} to "
                f"{high:.3g}. {_TEST_FOR[name]}"
            )
