"""The 95 % interval of each steady gain, and what to say where a log barely shows one."""

from collections.abc import Collection, Iterator

import numpy as np

from rigloop.identification.linear._lag_paths import LONGEST_DELAY, RowModel, RowProblem
from rigloop.identification.linear._shape import Shape
from rigloop.identification.samples import Z95, Floats, standard_errors

_BARELY_KNOWN = 0.5  # of a gain: a wider interval gets a warning
_STEP_SHARE = 0.05  # of an input's range: a smaller move does not end a hold
_LONG_LOG = 10  # settling times: such a log shows the gain, however often the input moves
_LONG_CLOSED_LOOP_LOG = 2  # the same, where a controller moves the input all the time
_FAR_LONGER = 5  # times the log's length: the gain of such a lag is unknown


def gain_intervals(
    problem: RowProblem, model: RowModel, unsettled: Collection[int]
) -> tuple[Floats, Floats]:
    """Linearised intervals, widened to the gains that fit as well if a path gets a further part.

    That part is the whole of a path that the model leaves out. For an `unsettled` input it is a
    lag as slow as the log is long.
    """
    low, high = np.zeros((2, len(problem.moves)))
    known, residual = problem.jacobian(model), problem.whitening(model.residual)
    errors = Z95 * standard_errors(known, residual)
    for j in model.shapes:
        error = errors[model.place(j)]
        low[j], high[j] = model.gain(j) - error, model.gain(j) + error
    parts = [(j, unseen_shape(problem, model)) for j in range(len(low)) if j not in model.shapes]
    parts += [(j, Shape(problem.duration, 0.0)) for j in unsettled]
    for j, shape in parts:
        part = problem.path(j, shape, model.initial)[0]
        at = model.place(j) if j in model.shapes else -1
        # With the path's own column taken off the part, that column's factor is the whole gain.
        columns = np.column_stack([known, part - known[:, at] if j in model.shapes else part])
        sizes = np.linalg.norm(columns, axis=0) + 1e-300
        gain = model.gain(j) + np.linalg.lstsq(columns / sizes, -residual)[0][at] / sizes[at]
        error = Z95 * standard_errors(columns, residual)[at]
        low[j], high[j] = min(low[j], gain - error), max(high[j], gain + error)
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
