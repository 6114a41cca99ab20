"""The fit of one output: its model, how far that can be trusted, and what to warn of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigloop._errors import InputError
from rigloop.control.linear.transfer import Transfer
from rigloop.identification.linear._gain_intervals import (
    gain_intervals,
    gain_warnings,
    settling_times,
    unseen_shape,
)
from rigloop.identification.linear._lag_paths import RowModel, RowProblem
from rigloop.identification.linear._model_error import RowError, responses, row_error
from rigloop.identification.linear._structures import best_model
from rigloop.identification.linear.trust import TRUSTED
from rigloop.identification.samples import Floats, fit_percent, noise_of

_MIN_FIT = 20.0  # %: a lower fit is refused
_GOOD_FIT = 80.0  # %: a lower fit gets a warning, unless noise explains it
_MISSED = 0.2  # the most that a model may miss of the response, where a loop would cross over
_NOISE_TIMES = 2.0  # errors up to this many times the noise count as noise,
_NEGLIGIBLE = 0.02  # and so do those under this share of the output's standard deviation
_FILTER_SAMPLES = 5  # a transmitter's filter is taken to have settled after this many samples


@dataclass(frozen=True)
class RowFit:
    """`error` is (inputs, frequencies). `low` and `high` bound the gains."""

    problem: RowProblem
    model: RowModel
    paths: list[Transfer]
    fit: float
    low: Floats
    high: Floats
    error: Floats
    noise: float
    supported: bool
    warnings: list[str]

    @property
    def slopes(self) -> Floats:
        """Of the integrating paths, and 0 for the others."""
        return np.array([path.asymptote()[0] * path.integrators for path in self.paths])

    @property
    def drift(self) -> float:
        """How fast an integrating output would go on moving at the first inputs."""
        model = self.model
        if model.initial != "moving":
            return float(self.slopes @ self.problem.first) if model.initial == "zero" else 0.0
        ramps = model.linear[model.place() + 1 :].reshape(len(model.shapes), -1)[:, 0]
        return float(ramps @ [shape.integrates for shape in model.shapes.values()])

    def rest_output(self, inputs: Floats) -> float:
        model = self.model
        if self.slopes.any():  # an integrating output can rest at any value
            return float(self.problem.modelled(model, np.zeros(1))[0])
        offsets = inputs if model.initial == "zero" else inputs - self.problem.first
        return float(
            model.linear[model.place()] + sum(model.gain(j) * offsets[j] for j in model.shapes)
        )


def fit_row(
    problem: RowProblem,
    name: str,
    inputs: Sequence[str],
    omega: Floats,
    *,
    order: int | None,
    at_rest: bool | None,
    fed_back: bool,
) -> RowFit:
    model = best_model(problem, order, at_rest, fed_back)
    residual = model.residual
    fit = fit_percent(problem.y, problem.y + residual)
    if not model.shapes or (fit < _MIN_FIT and not fed_back):
        cure = "step the setpoint further" if fed_back else "repeat with larger steps"
        raise InputError(
            f"{name} does not follow the inputs: the best model fits {fit:.0f} %. "
            f"Check the columns, or {cure}."
        )
    error = row_error(problem, model, omega)
    integrating = any(shape.integrates for shape in model.shapes.values())
    unsettled = {} if integrating else settling_times(problem, model, fed_back)
    low, high = gain_intervals(
        problem.whitened_for(model) if fed_back else problem, model, unsettled
    )
    noise = _noise(problem.y, residual)
    beyond_noise = np.std(residual) > max(_NOISE_TIMES * noise, _NEGLIGIBLE * np.std(problem.y))
    warnings = []
    if model.initial == "moving" and at_rest is None and not integrating:  # levels often drift
        warnings.append(
            f"{name} was not at rest when the log began, so its fit includes its own motion "
            "from the start. Let the plant settle before the first step."
        )
    if fit < _GOOD_FIT and beyond_noise and not fed_back:
        warnings.append(
            f"{name} fits only {fit:.0f} %, and noise does not explain the rest: the "
            "structure looks wrong, or something else moved it. Repeat with smaller steps, "
            "up and down."
        )
    for j, source in enumerate(inputs):
        texts = [*gain_warnings(problem, model, j, low[j], high[j], unsettled.get(j))]
        if error.missed[j] > _MISSED:
            cure = "Leave out `order=`." if order else "Repeat with smaller steps, up and down."
            texts.append(
                f"the model misses the start of the response, by {error.missed[j]:.0%} where a "
                f"loop would work, so it is trusted for slow control only. {cure}"
            )
        warnings += [f"{source} to {name}: {text}" for text in texts]
    bound = _with_the_gains(problem, model, error, np.array([low, high]), omega)
    trusted = (bound < TRUSTED * abs(responses(problem, model, omega))).any()
    if not trusted and not fed_back:
        warnings.append(
            f"{name}: the model is not known within {TRUSTED:.0%} at any frequency, so do not "
            "tune from it. Repeat with larger steps, up and down, from a steady state."
        )
    supported = trusted and not beyond_noise and error.missed.max() <= _MISSED
    paths = [Transfer(0.0)] * len(inputs)
    for j, shape in model.shapes.items():
        paths[j] = shape.transfer(model.numerator(j), problem.step)
    return RowFit(problem, model, paths, fit, low, high, bound, noise, bool(supported), warnings)


def _noise(y: Floats, residual: Floats) -> float:
    """The errors' standard deviation over a few samples, which a transmitter's filter cannot hide.

    Upsets would add to that, so it is capped at twice the value over one sample. It is never under
    the rounding of the reading. 80 % of a normal distribution is within 1.2816 deviations.
    """
    near, far = (
        float(np.percentile(abs(residual[k:] - residual[:-k]), 80)) / (1.2816 * 2**0.5)
        for k in (1, min(_FILTER_SAMPLES, len(residual) // 4))
    )
    levels = np.unique(y)
    rounding = float(np.diff(levels).min()) / 12**0.5 if len(levels) > 4 else 0.0
    return max(min(far, 2 * near), noise_of(residual), rounding)


def _with_the_gains(
    problem: RowProblem, model: RowModel, error: RowError, ends: Floats, omega: Floats
) -> Floats:
    """The bound, widened to cover the gains' intervals, and the paths that do not show."""
    bound = error.bound.copy()
    for j, reach in enumerate(abs(ends - [model.gain(j) for j in range(len(bound))]).max(axis=0)):
        if j not in model.shapes:
            bound[j] = abs(unseen_shape(problem, model).response(np.array([reach]), omega))
        elif not model.shapes[j].integrates:
            slow = max(problem.duration, model.shapes[j].lags[0])
            bound[j] = np.maximum(bound[j], reach / (1 + (omega * slow) ** 2))
    return bound
