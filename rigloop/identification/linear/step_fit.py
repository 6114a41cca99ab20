"""A matrix of models with delay, from steps that may overlap, in open loop or under feedback."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigloop._errors import InputError
from rigloop.control.linear.transfer import TransferMatrix, steady_gains
from rigloop.control.rounding import significant
from rigloop.identification.linear._lag_paths import RowProblem
from rigloop.identification.linear._model_error import frequencies_of
from rigloop.identification.linear._row_fit import RowFit, fit_row
from rigloop.identification.linear.feedback import Feedback, Mask, feedback_in
from rigloop.identification.linear.trust import TRUSTED, Trust
from rigloop.identification.samples import (
    Floats,
    commands_since,
    fit_percent,
    ordered,
    outliers,
)

MAX_SIGNALS = 12
_MAX_CONDITION = 100  # of the standardised inputs: above it, they move together


@dataclass(frozen=True, eq=False)
class StepFit:
    """y - rest_outputs = G (u - rest_inputs), with time in seconds.

    `gain_low` and `gain_high`, (outputs, inputs), are the ends of the 95 % intervals of the gains,
    or of integrating paths' slopes. `fit` is in percent for each output, on every row;
    `adjusted_fit` leaves outliers out. `command`, `measured` and `modelled` have a row a sample.
    `trust` bounds the error of G. `supported` tells that the residuals are little more than noise,
    and that the model follows the start of each response.
    """

    G: TransferMatrix
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    gain_low: Floats
    gain_high: Floats
    rest_inputs: Floats
    rest_outputs: Floats
    fit: Floats
    adjusted_fit: Floats
    warnings: tuple[str, ...]
    time: Floats = field(repr=False)
    command: Floats = field(repr=False)
    measured: Floats = field(repr=False)
    modelled: Floats = field(repr=False)
    trust: Trust | None = field(default=None, repr=False)
    supported: bool = True

    def as_dict(self) -> dict[str, Any]:
        keys = ("inputs", "outputs", "gain_low", "gain_high", "fit", "adjusted_fit", "supported")
        return {
            "time_unit": "s",
            "G": [[str(path) for path in row] for row in self.G],
            "gain": self.G.gain(),
            **{key: getattr(self, key) for key in keys},
            "trusted_up_to": self.trust and self.trust.bandwidth(self.G),
            "warnings": self.warnings,
        }


def fit_steps(
    time: ArrayLike,
    commands: ArrayLike,
    measurements: ArrayLike,
    *,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    order: int | None = None,
    setpoints: ArrayLike | None = None,
    before: ArrayLike | None = None,
    at_rest: bool | None = None,
) -> StepFit:
    """Fit by free-run output error. Arrays are (n,), (n, inputs), (n, outputs); time is in s.

    `inputs` and `outputs` are names. `order` is 1 or 2 for that many lags and nothing else, or None
    for what the log supports. `setpoints`, shaped like the measurements, show whether a log under
    feedback can be used. `before` is each input's value before the first row, or NaN if it is that
    row's. `at_rest` tells whether the plant was steady then; None finds out.
    """
    t, u, y, known = _samples(time, commands, measurements)
    inputs = tuple(inputs) or tuple(f"u{j + 1}" for j in range(u.shape[1]))
    outputs = tuple(outputs) or tuple(f"y{i + 1}" for i in range(y.shape[1]))
    first = _first_inputs(u, before)
    _check(np.vstack([first, u]), y, inputs, outputs, order)
    good = known.copy()
    for i, logged in enumerate(known.T):
        good[logged, i] = ~outliers(y[logged, i])
    loops = _loops(
        u, y, (good == known).all(axis=1), _setpoints(t, time, setpoints, y), inputs, outputs
    )
    if at_rest is None and before is not None:
        at_rest = True
    elif at_rest is None and loops:  # a controller's first output is no steady value
        at_rest = False
    commanded = commands_since(t[0], time, commands)
    problems = [
        RowProblem(*commanded, first, (t - t[0])[kept], column[kept])
        for column, kept in zip(y.T, good.T, strict=True)
    ]
    steps = [problem.step for problem in problems]
    omega = frequencies_of(problems[0].duration, min(steps))
    rows = [
        fit_row(problem, name, inputs, omega, order=order, at_rest=at_rest, fed_back=bool(loops))
        for problem, name in zip(problems, outputs, strict=True)
    ]
    _check_shows_the_plant(loops, rows, omega, inputs, outputs)
    modelled = np.array([row.problem.modelled(row.model, t - t[0]) for row in rows]).T
    rest_inputs = _balanced(first, rows)
    G = TransferMatrix([row.paths for row in rows])
    gains = steady_gains(G)
    return StepFit(
        G,
        inputs,
        outputs,
        np.minimum([row.low for row in rows], gains),
        np.maximum([row.high for row in rows], gains),
        rest_inputs,
        np.array([row.rest_output(rest_inputs) for row in rows]),
        np.array([fit_percent(y[k, i], modelled[k, i]) for i, k in enumerate(known.T)]),
        np.array([row.fit for row in rows]),
        tuple(_warnings(loops, rows, good | ~known, inputs, outputs)),
        t,
        u,
        y,
        modelled,
        Trust(
            frequencies=omega,
            error=np.vectorize(significant)([row.error for row in rows], 3),
            noise=tuple(significant(row.noise, 3) for row in rows),
            sample_time=significant(max(steps), 4),
        ),
        all(row.supported for row in rows),
    )


def _samples(
    time: ArrayLike, commands: ArrayLike, measurements: ArrayLike
) -> tuple[Floats, Floats, Floats, Mask]:
    """In order, with the rows on which each output was read. On other rows it holds its value.

    A historian gives each output its own times.
    """
    y = np.asarray(measurements, float)
    if y.ndim != 2 or np.isfinite(y).all():
        t, u, y = ordered(time, commands, y)
        return t, u, y, np.ones(y.shape, bool)
    known = np.isfinite(y)
    for column in y.T:  # each needs enough samples of its own
        ordered(time, commands, column)
    filled = np.where(known, y, np.where(known.any(axis=1), 0.0, np.nan)[:, None])
    t, u, both = ordered(time, commands, np.hstack([filled, known]))
    y, known = both[:, : y.shape[1]], both[:, y.shape[1] :] > 0
    rows = np.where(known, np.arange(len(t))[:, None], known.argmax(axis=0))
    return t, u, np.take_along_axis(y, np.maximum.accumulate(rows), axis=0), known


def _first_inputs(u: Floats, before: ArrayLike | None) -> Floats:
    given = np.full(u.shape[1], np.nan) if before is None else np.ravel(np.asarray(before, float))
    if given.shape != u[0].shape or np.isinf(given).any():
        raise InputError("give one value of `before=` for each input.")
    return np.where(np.isnan(given), u[0], given)


def _setpoints(t: Floats, time: ArrayLike, given: ArrayLike | None, y: Floats) -> Floats | None:
    """Those that were in force between the first and last rows that are fitted."""
    if given is None:
        return None
    times, values = np.asarray(time, float), np.asarray(given, float)
    if values.size != times.size * y.shape[1]:
        raise InputError("give a setpoint, or NaN, for each measurement.")
    return np.asarray(values.reshape(len(times), -1)[(times >= t[0]) & (times <= t[-1])])


def _check(
    u: Floats, y: Floats, inputs: Sequence[str], outputs: Sequence[str], order: int | None
) -> None:
    if order not in (None, 1, 2):
        raise InputError(f"the order must be 1 or 2, not {order}.")
    if (len(inputs), len(outputs)) != (u.shape[1], y.shape[1]):
        raise InputError("give one name for each input and each output.")
    if max(len(inputs), len(outputs)) > MAX_SIGNALS:
        raise InputError(
            f"over {MAX_SIGNALS} inputs or outputs, the limit. Fit the plant in parts."
        )
    for name, column in zip(outputs, y.T, strict=True):
        if not np.ptp(column):
            raise InputError(f"{name} never moves. Leave it out, or log a step of each input.")
    for name, column in zip(inputs, u.T, strict=True):
        if not np.ptp(column):
            raise InputError(
                f"{name} never moves. If it was stepped as the log began, give its earlier value, "
                f'as in `before="{name}=0"`. If not, leave it out, or log a step of each input.'
            )
    if np.linalg.cond((u - u.mean(axis=0)) / u.std(axis=0)) > _MAX_CONDITION:
        raise InputError(
            "the inputs always move together, so their effects cannot be told apart. "
            "Step them at different times."
        )


def _loops(
    u: Floats,
    y: Floats,
    good: Mask,
    setpoints: Floats | None,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> dict[int, Feedback]:
    """The inputs that a controller moved. Refuses a log that shows nothing but the controller."""
    found = {j: feedback_in(column[good], y[good], setpoints) for j, column in enumerate(u.T)}
    loops = {j: loop for j, loop in found.items() if loop}
    for j, loop in loops.items():
        if not loop.excited:
            raise _only_the_controller(inputs[j], outputs[loop.output], "never moves")
    return loops


def _check_shows_the_plant(
    loops: dict[int, Feedback],
    rows: list[RowFit],
    omega: Floats,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> None:
    """Refuses a model that is not known at any frequency, or is the controller's inverse.

    A controller opposes its plant. Its inverse agrees with it, and responds within a sample.
    """
    for j, loop in loops.items():
        row = rows[loop.output]
        path, step = row.paths[j], row.problem.step
        at_once = abs(path(1j / step)) > 0.5 * abs(path(0.1j / step)) and not row.supported
        inverse = at_once and path(1 / step).real * loop.sign > 0
        if inverse or (row.error[j] >= TRUSTED * abs(path(1j * omega))).all():
            raise _only_the_controller(inputs[j], outputs[loop.output], "moves too little")


def _only_the_controller(command: str, measurement: str, moves: str) -> InputError:
    return InputError(
        f"the log shows the controller, not the plant: {command} follows {measurement} by "
        f"feedback, and the setpoint {moves}. Put the loop in manual and step {command}, or leave "
        "it in automatic and step its setpoint, up and back, by more than the upsets move "
        f"{measurement}. If the log has such steps, give their column with `setpoints=`."
    )


def _balanced(first: Floats, rows: list[RowFit]) -> Floats:
    """The inputs nearest to the first that hold every integrating output still."""
    slopes = np.array([row.slopes for row in rows])
    return np.asarray(first - np.linalg.lstsq(slopes, [row.drift for row in rows])[0])


def _warnings(
    loops: dict[int, Feedback],
    rows: list[RowFit],
    good: Mask,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Iterator[str]:
    for j, loop in loops.items():
        yield (
            f"{inputs[j]} follows {outputs[loop.output]} by feedback, so the model rests on the "
            "moves of the setpoint, or those made in manual. Upsets lower the fit's score."
        )
    for name, row, kept in zip(outputs, rows, good.T, strict=True):
        if not kept.all():
            yield (
                f"{name}: {np.sum(~kept)} spikes or dropouts were left out. "
                f"The other rows fit {row.fit:.1f} %."
            )
        yield from row.warnings
