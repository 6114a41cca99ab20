"""Whether a controller moved an input during a log, and whether anything else did."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigloop.identification.samples import Floats, noise_of

Mask = NDArray[np.bool_]

_OWN_PAST = 8  # samples of the command that may predict it
_READINGS = 4  # samples of the measurement: enough for a PID law that acts a scan late
_EXPLAINED = 0.3  # the least share that a measurement must explain of what the own past leaves
_EVIDENCE = 40.0  # the least gain from it, in twice the log-likelihood
_EXACT = 0.01  # of the moves' standard deviation: a law with a smaller error is exact
_KICK = 8.0  # standard deviations: a larger error of the law is a move that it did not make
_MIN_MOVE = 0.1  # of the command's or the measurement's travel: a smaller move shows nothing
_MAX_ROWS = 20_000  # a longer log is thinned


class Feedback(NamedTuple):
    """A controller moved the input by measurement number `output`.

    `sign` is that of the input's answer to a rise. `excited` tells that the setpoint moved, or the
    input was moved by hand: only then does the log show the plant.
    """

    output: int
    sign: float
    excited: bool


def feedback_in(u: Floats, y: Floats, setpoints: Floats | None = None) -> Feedback | None:
    """Granger's test: do the measurements predict the command better than its own past does?

    `u` is one input, (n,). `y` and `setpoints` are (n, outputs), with NaN for an unknown setpoint.
    A relay is not found, and need not be: its switching shows the plant.
    """
    change = np.diff(u, prepend=u[0])
    depth = min(_OWN_PAST, max(len(u) // 15, _READINGS))
    # No law holds at a limit, and the command's past is then of no use either.
    limited = np.isin(u, [end for end in (u.min(), u.max()) if np.sum(u == end) > 2])
    lately = np.convolve(limited, np.ones(depth + 1))[: len(u)]
    rows = np.flatnonzero((change != 0) & (lately == 0))
    rows = rows[rows > depth]
    rows = rows[:: 1 + len(rows) // _MAX_ROWS]
    if len(rows) < 2 * (depth + _READINGS):
        return None
    moves, centred = change[rows], u - u.mean()
    own = np.column_stack([np.ones(len(rows)), *(centred[rows - k] for k in range(1, depth + 1))])
    quantum = float(np.diff(np.unique(u)).min())
    rounding = max(quantum / 12**0.5, 1e-6 * float(np.std(u)))
    readings = [column[rows[:, None] - np.arange(_READINGS)] for column in (y - y.mean(axis=0)).T]
    laws = [_law(moves, own, recent, rounding) for recent in readings]
    shares = [
        max(law.explained, _is_a_rounded_pi(u, c, quantum))
        for law, c in zip(laws, y.T, strict=True)
    ]
    output = int(np.argmax(shares))
    explained, errors = min(shares[output], 0.99), laws[output].errors
    if explained < _EXPLAINED or -len(rows) * np.log1p(-explained) < _EVIDENCE:
        return None
    large, kicks = _MIN_MOVE * np.ptp(u), abs(errors) > _KICK * _scatter(errors) + rounding
    # A command that is logged only on change also jumps between holds, but by its usual amount.
    jumps = abs(change[1:-1]) > max(large, 3 * np.median(abs(moves)))
    by_hand = (jumps & (change[:-2] == 0) & (change[2:] == 0)).any()
    asked = np.empty(0) if setpoints is None else setpoints[:, output]
    asked = asked[np.isfinite(asked)]
    moved = len(asked) and np.ptp(asked) > max(
        3 * noise_of(y[:, output]), _MIN_MOVE * np.ptp(y[:, output])
    )
    excited = moved or by_hand or (kicks & (np.minimum(abs(errors), abs(moves)) > large)).any()
    answers = _errors(own, moves) * _errors(own, readings[output][:, 0])
    return Feedback(output, float(np.sign(answers[~kicks].sum())), bool(excited))


class _Law(NamedTuple):
    """How well a measurement explains the command's moves, and each move's error."""

    explained: float
    errors: Floats


def _law(moves: Floats, own: Floats, readings: Floats, rounding: float) -> _Law:
    """`explained` is the adjusted partial R^2 of `readings`, beyond the command's `own` past."""
    both = np.hstack([own, readings])
    usual = abs(moves) <= np.percentile(abs(moves), 90)
    for _ in range(4):  # a regression that leaves out its outliers
        errors = _errors(both, moves, usual)
        usual = abs(errors) <= max(4 * _scatter(errors), np.percentile(abs(errors), 80))

    def variance(columns: Floats, rows: Mask) -> float:
        squares = np.sum(_errors(columns[rows], moves[rows]) ** 2)
        return float(squares / (rows.sum() - columns.shape[1]) + 2 * rounding**2)

    # Without noise only the upsets tell, and with it a setpoint's kicks would hide the law.
    shares = [1 - variance(both, rows) / variance(own, rows) for rows in (usual, usual | True)]
    # A smooth log without noise predicts itself, but only a controller obeys a PI law exactly.
    pi = np.hstack([own[:, :1], readings[:, :2]])
    exact = np.std(_errors(pi, moves)) < _EXACT * np.std(moves) > 10 * _EXACT * rounding
    return _Law(max(*shares, float(exact)), errors)


def _is_a_rounded_pi(u: Floats, y: Floats, quantum: float) -> bool:
    """Whether u = a y + b sum(y) + c t + d but for rounding, which hides a slow law's moves."""
    law = np.column_stack([np.ones(len(u)), np.arange(len(u)), y, np.cumsum(y - y.mean())])
    return bool(abs(_errors(law, u)).max() < 0.75 * quantum < abs(_errors(law[:, :2], u)).max() / 4)


def _scatter(errors: Floats) -> float:
    return float(np.median(abs(errors))) / 0.6745


def _errors(columns: Floats, target: Floats, fitted: Mask | None = None) -> Floats:
    """Of a regression on all rows, or on those `fitted`."""
    scaled = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    known = (scaled, target) if fitted is None else (scaled[fitted], target[fitted])
    return np.asarray(target - scaled @ np.linalg.lstsq(*known)[0])
