"""The 95 % interval of each steady gain, and what to say where a log barely shows one."""

from collections.abc import Collection, Iterator

import numpy as np

from rigloop.identification.linear._lag_paths import LONGEST_DELAY, RowModel, RowProblem
from rigloop.identification.linear._shape import Shape
from rigloop.identification.samples import Z95, Floats, standard_errors

_LINEAR_ERROR = 0.05  # of a gain: up to this, its linearised interval is good enough
_LAG_FACTORS, _LAG_STEPS = (0.6, 1.6), 6  # how the lag is moved along the curve, down and up
_BARELY_KNOWN = 0.5  # of a gain: a wider interval gets a warning
_STEP_SHARE = 0.05  # of an input's range: a smaller move does not end a hold
_LONG_LOG = 10  # settling times: such a log shows the gain, however often the input moves
_LONG_CLOSED_LOOP_LOG = 2  # the same, where a controller moves the input all the time
_FAR_LONGER = 5  # times the log's length: the gain of such a lag is unknown


def gain_intervals(
    problem: RowProblem, lags: RowModel, model: RowModel, unsettled: Collection[int]
) -> tuple[Floats, Floats]:
    """Linearised intervals. A gain trades against its lag along a curve, so that is followed.

    `lags` is the fit with one lag in every path, even in those that `model` has left out.
    """
    low, high = np.zeros((2, len(lags.shapes)))
    errors = Z95 * standard_errors(problem.jacobian(model), model.residual)
    for j, shape in model.shapes.items():
        gain, error = model.gain(j), errors[model.place(j)]
        ends = [gain - error, gain + error]
        curved = error > _LINEAR_ERROR * abs(gain) and not shape.integrates
        for factor in _LAG_FACTORS if curved else ():
            other = model
            for _ in range(_LAG_STEPS):
                longer = other.shapes[j]._replace(lag=other.shapes[j].lag * factor)
                other = problem.solve(other.shapes | {j: longer}, model.initial, hold_lag=j)
                if model.rules_out(other):
                    break
                ends.append(other.gain(j))
        low[j], high[j] = min(ends), max(ends)
    unseen = unseen_shape(problem, model)
    for j in lags.shapes.keys() - model.shapes.keys():  # how large an unseen path could be
        probe = problem.regress({j: unseen} | model.shapes, model.initial)
        error = (
            Z95 * standard_errors(problem.columns(probe.shapes, probe.initial), probe.residual)[0]
        )
        low[j], high[j] = min(0, probe.gain(j) - error), max(0, probe.gain(j) + error)
    for j, ends in _slow_tails(problem, model, unsettled):
        low[j], high[j] = min(low[j], lags.gain(j), *ends), max(high[j], lags.gain(j), *ends)
    return low, high


def unseen_shape(problem: RowProblem, model: RowModel) -> Shape:
    """A path that the log does not show is taken to be as slow as the slowest that it does."""
    lags = (problem.duration if s.integrates else s.lag + s.third for s in model.shapes.values())
    return Shape(max(lags), 0.0)


def settling_times(problem: RowProblem, model: RowModel, fed_back: bool) -> dict[int, float]:
    """The output's settling time, for each input that the log never holds for that long."""
    settling = max(shape.settling for shape in model.shapes.values())
    if problem.duration > (_LONG_CLOSED_LOOP_LOG if fed_back else _LONG_LOG) * settling:
        return {}
    unsettled = {}
    for j, moves in enumerate(problem.moves):
        steps = abs(np.diff(moves, prepend=0.0)) > _STEP_SHARE * np.ptp(np.append(moves, 0.0))
        if np.diff(problem.grid[:-1][steps], append=problem.duration).max(initial=0.0) < settling:
            unsettled[j] = settling
    return unsettled


def _slow_tails(
    problem: RowProblem, model: RowModel, unsettled: Collection[int]
) -> Iterator[tuple[int, list[float]]]:
    """Gains that fit as well if a path has a further part, as slow as the log is long."""
    known = problem.jacobian(model)
    for j in unsettled:
        tail = problem.path(j, Shape(problem.duration, 0.0), model.initial)[0]
        place = model.place(j) if j in model.shapes else None
        # With the path's own column taken off the tail, that column's factor is the whole gain.
        columns = np.column_stack([known, tail if place is None else tail - known[:, place]])
        sizes = np.linalg.norm(columns, axis=0) + 1e-300
        change = np.linalg.lstsq(columns / sizes, -model.residual)[0] / sizes
        at = -1 if place is None else place
        gain, error = change[at] + model.gain(j), Z95 * standard_errors(columns, model.residual)[at]
        yield j, [gain - error, gain + error]


def gain_warnings(
    problem: RowProblem, model: RowModel, j: int, low: float, high: float, settling: float | None
) -> Iterator[str]:
    """For path j. `settling` is given if the log never holds its input for that long."""
    shape, span = model.shapes.get(j), f"{low:.3g} to {high:.3g}"
    wide = high - low > _BARELY_KNOWN * abs(model.gain(j))
    if shape and not shape.integrates and shape.lags[0] > _FAR_LONGER * problem.duration:
        yield (
            "a lag is far longer than the log, so the steady gain is not known. It may be an "
            "integrator, or drift; a longer log would tell."
        )
    elif settling:
        state = f"barely known: {span}" if wide else "an extrapolation"
        hold = min(4 / 3 * settling, 4 * problem.duration)  # four lags, where settling takes three
        yield (
            f"it never settles, so the gain is {state}. "
            f"Step this input alone, and hold it for {hold:.0f} s or more."
        )
    elif shape and wide:
        yield f"the gain is barely known: {span}. Repeat with larger steps of this input."
    if shape and shape.delay > 0.99 * LONGEST_DELAY * problem.duration:
        yield "the delay sits on its bound, a third of the log. Log for longer."
