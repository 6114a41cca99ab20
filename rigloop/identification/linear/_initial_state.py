"""Which states a plant may have been in as its log began."""

import numpy as np

from rigloop.identification.linear._lag_paths import Initial, RowProblem
from rigloop.identification.samples import Floats, noise_of

_STEP_SHARE = 0.1  # a move of an input is a step if it is over this share of the largest
_STEP_TIME = 0.05  # the share of the log that one step may take, as with a slow valve
_MIN_LEAD_IN = 6  # samples before the first step, to tell whether the output was steady
_STEADY_ERRORS = 4  # a steady output's mean changes by less than this many standard errors,
_STEADY_SHARE = 0.005  # or by less than this share of its range


def initial_states(problem: RowProblem, at_rest: bool | None) -> list[Initial]:
    """The simplest first."""
    if at_rest is not None:
        return ["first" if at_rest else "moving"]
    states: list[Initial] = ["first", "zero"] if problem.first.any() else ["first"]
    # After a lone step, a free motion could be the whole response, with any gain of either sign.
    if begins_steady(problem) is False or not all(map(_is_one_step, problem.moves)):
        states.append("moving")
    return states


def begins_steady(problem: RowProblem) -> bool | None:
    """Whether the output is steady before the first step. None if too little of that is logged."""
    first = min((_first_step(moves) for moves in problem.moves if moves.any()), default=0)
    y = problem.y[problem.at < problem.grid[first]]
    if len(y) < _MIN_LEAD_IN:
        return None
    early, late = np.array_split(y, 2)
    by_noise = _STEADY_ERRORS * noise_of(y) * (4 / len(y)) ** 0.5
    return bool(abs(late.mean() - early.mean()) < max(by_noise, _STEADY_SHARE * np.ptp(problem.y)))


def _first_step(moves: Floats) -> int:
    return int(np.argmax(abs(moves) > _STEP_SHARE * abs(moves).max()))


def _is_one_step(moves: Floats) -> bool:
    """Whether an input stays near one value after its first step."""
    after = moves[min(_first_step(moves) + int(_STEP_TIME * len(moves)), len(moves) - 1) :]
    return bool(np.ptp(after) <= 2 * _STEP_SHARE * abs(moves).max())
