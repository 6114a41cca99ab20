"""Which structure a log supports for one output: its paths, their forms, and the initial state.

Each choice is made among fitted candidates by the one criterion of `selection.py`. Drift and upsets
can imitate a zero, a slow pole or a weak path. So where the errors are not white, the candidates
are fitted and compared on whitened errors, in which those count for little.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rigloop.identification.linear._guesses import (
    integrating,
    not_integrating,
    with_a_second_pole,
    with_a_third_pole,
    with_a_zero,
)
from rigloop.identification.linear._initial_state import begins_steady, initial_states
from rigloop.identification.linear._lag_paths import Initial, RowModel, RowProblem, Shapes
from rigloop.identification.linear._shape import CRITICAL, Shape
from rigloop.identification.samples import Z95, independent_count
from rigloop.identification.selection import best_of

_WHITE = 2 / 3  # errors count as white if over this share of them is independent
_EXACT = 10  # errors under this many times the problem's resolution count as none
_WHITENING_ROUNDS = 2
_MAX_FITTED_TOGETHER = 3  # paths. With more, the others are held while one is tried in each form
_LONGEST_SEEN = 0.5  # of the log's length: a longer lag or oscillation looks like drift
_SLOWEST_ZERO = 0.25  # a zero is slow if its time constant is over this share of the log's length


def best_model(
    problem: RowProblem, order: int | None, at_rest: bool | None, fed_back: bool
) -> RowModel:
    """The model that the log supports."""
    initials = initial_states(problem, at_rest)
    model = _search(problem, initials, order)
    if _is_exact(problem, model):
        return _proven_integrators(problem, _without_unseen_paths(problem, model))
    whitened, model = _whitened_fit(problem, model)
    # A richer initial state than the plain errors asked for is not tried again.
    afresh = _search(whitened, initials[: initials.index(model.initial) + 1], order)
    whitened, model = _whitened_fit(problem, _free_run(problem, _chosen(whitened, [afresh, model])))
    model = _without_unseen_paths(whitened, model)
    # Pairing needs the steady gains, which the plain errors show best. A form that is imposed may
    # be unable to follow the start of the response, so it too is fitted to the plain errors.
    if not fed_back and (len(problem.moves) > 1 or order):
        return _proven_integrators(problem, _refitted(problem, model.shapes, model.initial))
    return _free_run(problem, _proven_integrators(whitened, model))


def _whitened_fit(problem: RowProblem, model: RowModel) -> tuple[RowProblem, RowModel]:
    """Generalised least squares: the filter and the model are fitted by turns.

    This also keeps feedback from biasing the model (Ljung, System Identification, 13.4).
    """
    for _ in range(_WHITENING_ROUNDS):
        whitened = problem.whitened_for(model)
        fitted = _refitted(whitened, model.shapes, model.initial)
        model = _free_run(problem, fitted)
    return whitened, fitted


def _refitted(problem: RowProblem, shapes: Shapes, initial: Initial) -> RowModel:
    """The poles and delays stay as they are if the descent leads to an implausible model."""
    model = problem.solve(shapes, initial)
    return model if _has_plausible_zeros(problem, model) else problem.regress(shapes, initial)


def _chosen(problem: RowProblem, candidates: list[RowModel]) -> RowModel:
    """The best of those that are plausible. The first always takes part, and wins a tie."""
    first, *others = candidates
    plausible = (model for model in others if _has_plausible_zeros(problem, model))
    return best_of([first, *plausible], problem.resolution)


def _cheapest(models: Iterable[RowModel]) -> RowModel:
    return min(models, key=lambda model: model.cost)


def _is_exact(problem: RowProblem, model: RowModel) -> bool:
    """Whether the model leaves only white noise, or next to no error, without any whitening."""
    if problem.whitening:
        return False
    errors = model.residual
    white = independent_count(errors) > _WHITE * len(errors)
    return white or bool(np.std(errors) < _EXACT * problem.resolution)


def _free_run(problem: RowProblem, model: RowModel) -> RowModel:
    """The model with its plain errors. Whitening all but hides a constant, so that is set anew."""
    residual, linear = problem.modelled(model, problem.at) - problem.y, model.linear.copy()
    linear[model.place()] -= residual.mean()
    return replace(model, linear=linear, residual=residual - residual.mean())


def _search(problem: RowProblem, initials: list[Initial], order: int | None) -> RowModel:
    """The best forms of the paths, from the best of these initial states."""
    lags = _one_lag_each(problem, initials[0])
    best = _best_forms(problem, lags, order)
    for initial in initials[1:]:
        if _is_exact(problem, best):
            break
        start, alike = _one_lag_each(problem, initial), problem.solve(best.shapes, initial)
        if _chosen(problem, [lags, start]) is lags and _chosen(problem, [best, alike]) is best:
            continue  # the search of all forms is slow, and neither quick fit gains from this start
        other = _best_forms(problem, start, order)
        # Motion from the start can imitate drift, or a late response. So in a log that begins
        # steady, it must leave only white noise.
        unseen = begins_steady(problem) and not _is_exact(problem, other)
        if not unseen and _chosen(problem, [best, other]) is other:
            lags, best = start, other
    return best


def _one_lag_each(problem: RowProblem, initial: Initial) -> RowModel:
    """A grid search for each path's lag and delay, one path at a time, then a descent on all."""
    count = len(problem.moves)
    lags = np.geomspace(2 * problem.step, problem.horizon / 2, 7).tolist()
    delays = np.geomspace(problem.step, problem.horizon / 6, 6).tolist()
    shared = (dict.fromkeys(range(count), Shape(lag, problem.step)) for lag in lags)
    best = _cheapest(problem.regress(shapes, initial) for shapes in shared)
    alike = problem.solve(best.shapes, initial)
    for j in [*range(count)] * min(count, 2):
        tried = [best.shapes | {j: Shape(lag, delay)} for lag in lags for delay in delays]
        best = _cheapest(problem.regress(shapes, initial) for shapes in tried)
    return _cheapest([alike, problem.solve(best.shapes, initial)])


def _strongest_first(problem: RowProblem, model: RowModel) -> list[int]:
    def effect(j: int) -> float:
        responses = problem.path(j, model.shapes[j], model.initial)
        return float(np.std(model.numerator(j) @ responses[: model.shapes[j].zeros + 1]))

    return sorted(model.shapes, key=effect, reverse=True)


def _without_unseen_paths(problem: RowProblem, model: RowModel) -> RowModel:
    for j in reversed(_strongest_first(problem, model)):
        rest = {k: shape for k, shape in model.shapes.items() if k != j}
        model = best_of([_refitted(problem, rest, model.initial), model], problem.resolution)
    return model


def _best_forms(problem: RowProblem, lags: RowModel, order: int | None) -> RowModel:
    """From one lag in every path to the form that each supports, or that `order` asks for."""
    best, count = lags, len(lags.shapes)
    # One path may have made up for what another lacked, so several are all tried twice.
    for _ in range(min(count, 2) if order != 1 else 0):
        for j in _strongest_first(problem, lags):
            best = _best_form(problem, best, j, lags.shapes[j], order)
        if count > _MAX_FITTED_TOGETHER:
            best = problem.solve(best.shapes, best.initial)
        if best.size == lags.size:
            break
    return best


def _best_form(
    problem: RowProblem, row: RowModel, j: int, lag: Shape, order: int | None
) -> RowModel:
    """`row`, with path j in the best form: one to three poles, and fewer zeros than poles."""

    def fitted(guesses: Iterable[Shape], descents: int = 1) -> RowModel:
        """The best of the descents from the most promising guesses."""
        models = [problem.regress(row.shapes | {j: guess}, row.initial) for guess in guesses]
        models.sort(key=lambda model: model.cost)
        return _cheapest(_descend(problem, model, j) for model in models[:descents])

    one_pole = row if row.shapes[j] == lag else fitted([lag])
    two_poles = fitted(with_a_second_pole(problem, one_pole.shapes[j]))
    if order == 2:
        return two_poles
    two = two_poles.shapes[j]
    two_and_a_zero = fitted(with_a_zero(problem, one_pole.shapes[j], two), 2)
    candidates = [one_pole, two_poles, two_and_a_zero]
    # A third pole is slow to fit, and does not help where a second does not.
    if _chosen(problem, candidates) is not one_pole:
        three_poles = fitted(with_a_third_pole(problem, two))
        threes = [
            three_poles.shapes[j],
            *with_a_third_pole(problem, two_and_a_zero.shapes[j]),
            *with_a_third_pole(problem, two),
        ]
        three_and_a_zero = fitted((shape._replace(zeros=1) for shape in threes), 2)
        three = three_and_a_zero.shapes[j]
        three_and_two_zeros = fitted(shape._replace(zeros=2) for shape in (three, *threes))
        candidates += [three_poles, three_and_a_zero, three_and_two_zeros]
    slow = [each.shapes[j] for each in candidates if each.shapes[j].lags[0] > problem.duration]
    return _chosen(problem, [*candidates, *(fitted([integrating(each)]) for each in slow), row])


def _descend(problem: RowProblem, guess: RowModel, j: int) -> RowModel:
    """The least squares near `guess`, in which path j may oscillate."""
    only = j if len(guess.shapes) > _MAX_FITTED_TOGETHER else None
    model = problem.solve(guess.shapes, guess.initial, only=only, oscillating=j)
    # An oscillation that does not fit twice into the log can imitate any drift.
    damped = {
        k: guess.shapes[k]._replace(second=min(guess.shapes[k].second, CRITICAL))
        for k, shape in model.shapes.items()
        if shape.wave_period > _LONGEST_SEEN * problem.duration
    }
    return problem.solve(model.shapes | damped, guess.initial, only=only) if damped else model


def _proven_integrators(problem: RowProblem, model: RowModel) -> RowModel:
    """With a lag in place of each integrator, unless the log rules out a long lag."""
    for j, shape in model.shapes.items():
        if shape.integrates:
            lag = not_integrating(shape, _LONGEST_SEEN * problem.duration)
            other = problem.solve(model.shapes | {j: lag}, model.initial, hold_lag=j)
            # The lag is ruled out if it is outside the 95 % confidence region of the integrator.
            if other.cost <= model.cost * (1 + Z95**2 / independent_count(model.residual)):
                model = _refitted(problem, other.shapes, other.initial)
    return model


def _has_plausible_zeros(problem: RowProblem, model: RowModel) -> bool:
    """Whether the zeros are likely to be the plant's own.

    A slow zero, or a lead beside a long lag, can imitate drift. Complex zeros can imitate a row of
    lags. So a model with any of these must leave only white noise. A slow zero in the right
    half-plane reverses the gain, and is never taken.
    """
    doubtful = False
    for j, shape in model.shapes.items():
        long_lag = max(shape.lags, default=0.0) > _LONGEST_SEEN * problem.duration
        for zero in np.roots(model.numerator(j)[::-1]):
            slow = abs(zero) * _SLOWEST_ZERO * problem.duration < 1
            if slow and zero.real > 0:
                return False
            doubtful |= bool(slow or zero.imag or (long_lag and zero.real < 0))
    return not doubtful or _is_exact(problem, model)
