"""Finds the tank model that a log supports, by stepwise selection.

An inlet or an outlet, one tank or two, an upright sensor or an inverted one: these arrangements
differ too much to reach one from another, so each has its own search. A search adds the best part
for as long as that lowers the BIC, and then drops each part that the whole model can do without.
"""

from collections.abc import Iterable

import numpy as np

from rigloop.identification.samples import independent_count
from rigloop.identification.selection import best_of, ranked
from rigloop.identification.tank import _parts
from rigloop.identification.tank._first_guesses import chain_guesses, inlet_guesses, outlet_guesses
from rigloop.identification.tank._free_run import Values, lateness, without
from rigloop.identification.tank._problem import Known, TankCandidate, TankLog, TankProblem

# These limit the time that the search takes.
_MIN_SAMPLES = 500  # of the thinned log that it works on
_SAMPLES_PER_CORRELATION_TIME = 12
_SHORT_FIT, _FULL_FIT = 5, 20  # rounds of the solver: for every guess, and for the finalists
_FINALISTS = 3
_MAX_ADDITIONS = 8
_POOR = 0.17  # of the reading's standard deviation: with a larger error, an inlet is in doubt

_MIN_UPPER_LAG = 2.5  # samples: a quicker upper tank cannot be told from a delay
_MAX_ERROR_OF_A_TABLE = 1.5  # times the noise, at an outlet


def best_structure(log: TankLog, known: Known) -> TankCandidate:
    count = _SAMPLES_PER_CORRELATION_TIME * independent_count(log.reading[log.good])
    stride, found = max(1, int(len(log.t) / max(count, _MIN_SAMPLES))), []
    for start in _first_fits(log, known, stride):
        found.append(_pruned(_grown(start)))
        if found[-1].leaves_only_noise:
            break
    return _without_idle_offsets(_best(*found))


def _first_fits(log: TankLog, known: Known, stride: int) -> list[TankCandidate]:
    """The plain model in each arrangement that is in question, with the most usual first."""
    problem = TankProblem(log, known, stride=stride)
    if known.outlet:
        return [_best_fit(problem, outlet_guesses(problem))]
    one = _best_fit(problem, inlet_guesses(problem))
    if problem.tanks == 2:
        return [_two_tanks(one)]
    fits, quickest = [one], _MIN_UPPER_LAG * problem.step
    late = lateness(one.values) > quickest and len(problem.y) >= _parts.MIN_ROWS
    if late and not problem.tanks and not one.leaves_only_noise:
        two = _two_tanks(one)
        # A quick upper tank that overflows is only another flow curve.
        if problem.upper_time_constant(two.values) > max(quickest, two.values["delay"] / 2):
            fits.append(two)
    # At one steady command, a falling level and a rising one read upside down look alike.
    ambiguous = problem.commands and not np.ptp(problem.u)
    poor = one.error > _POOR * np.std(problem.y)
    if known.outlet is None and poor and not ambiguous:
        flipped = TankProblem(log, known, sign=-1.0, stride=stride)
        others = [_best_fit(problem, outlet_guesses(problem))] if problem.commands else []
        others.append(_best_fit(flipped, inlet_guesses(flipped)))
        fits += [fit for fit in others if _best(one, fit) is fit]
    return fits


def _two_tanks(one: TankCandidate) -> TankCandidate:
    problem, guesses = one.problem, []
    for guess in chain_guesses(problem, one.values):
        guesses.append(guess)
        # Where the lower level is clipped, an upper tank that is not measured may overflow too.
        if problem.upper is None and (clipped := next(_parts.overflow(problem, guess), None)):
            guesses += _parts.spill(problem, clipped)
    return _best_fit(problem, guesses, 2 * _SHORT_FIT)


def _best_fit(
    problem: TankProblem, guesses: Iterable[Values], rounds: int = _SHORT_FIT
) -> TankCandidate:
    """Each guess gets a short fit of `rounds`, and the best few of those a full one.

    The closest fit is always among them: a part may be slow to show what it gains.
    """
    short = _ranked(problem.solve(guess, rounds) for guess in guesses)
    closest = min(short, key=lambda fit: fit.error)
    short.sort(key=lambda fit: fit is not closest)
    return _best(*(problem.solve(each.values, _FULL_FIT) for each in short[:_FINALISTS]))


def _ranked(candidates: Iterable[TankCandidate]) -> list[TankCandidate]:
    """By BIC. Unless only noise is left, it counts two independent samples for each parameter.

    A shape or a flow curve can imitate a slow disturbance. The error that it leaves is then less
    correlated than the disturbance was, so a count from that error would be too high.
    """
    listed = list(candidates)
    clean = any(each.leaves_only_noise for each in listed)
    count = None if clean else 2 * max(each.size for each in listed)
    return ranked(listed, listed[0].problem.resolution, count)


def _best(*candidates: TankCandidate) -> TankCandidate:
    return _ranked(candidates)[0]


def _grown(best: TankCandidate) -> TankCandidate:
    """Forward selection."""
    problem = best.problem
    for _ in range(_MAX_ADDITIONS):
        if best.leaves_only_noise or not (guesses := _parts.richer(problem, best.values)):
            break
        richer = _best_fit(problem, guesses)
        if _best(best, richer) is best:
            break
        best = richer
    return best


def _pruned(best: TankCandidate) -> TankCandidate:
    """Backward elimination. A part may have only stood in for one that was added later."""
    problem = best.problem
    for part in _parts.parts_of(problem, best.values):
        if guesses := [each for each in part(problem, best.values) if len(each) < best.size]:
            simpler = _best_fit(problem, guesses)
            if _best(simpler, best) is simpler or _is_bent_by_the_feed(simpler, best):
                return _pruned(simpler)
    return best


def _is_bent_by_the_feed(simpler: TankCandidate, richer: TankCandidate) -> bool:
    """A free table can follow a feed that wanders. So at an outlet it must explain nearly all."""
    table = {"area_0", "flow_0"} & (richer.values.keys() - simpler.values.keys())
    misfit = richer.error > _MAX_ERROR_OF_A_TABLE * richer.problem.noise
    return bool("feed" in richer.values and table and misfit)


def _without_idle_offsets(best: TankCandidate) -> TankCandidate:
    """Set the delay and the offsets to 0, where the fit is as good.

    Every rig has them, and 0 is no safer than another value. So here every sample counts.
    """
    problem = best.problem
    # a, u0 and h0 are strongly correlated. Without full convergence, h0 would be dropped.
    best = problem.solve(best.values, 3 * _FULL_FIT)
    for name in ("delay", "upper_h0", "h0", "u0"):
        if name in best.values and not (name == "h0" and "feed" in best.values):
            simpler = problem.solve(without(best.values, name), _FULL_FIT)
            best = best_of([simpler, best], problem.resolution, len(best.residual))
    return best
