"""Where the descent for each form of path starts, given the fit of a simpler or a richer form.

The factors only spread the guesses over the usual shapes. They decide nothing about the result.
"""

from collections.abc import Iterator

from rigloop.identification.linear._lag_paths import RowProblem
from rigloop.identification.linear._shape import Shape, sum_of_lags


def with_a_second_pole(problem: RowProblem, one: Shape) -> Iterator[Shape]:
    """From a small second lag to a lightly damped oscillation."""
    total = min(one.lag, problem.horizon) + one.delay / 2
    for share, second in ((1, 0.02), (1, 0.15), (1, 0.6), (0.5, 3), (0.2, 20)):
        yield Shape(share * total, one.delay / 2, second)


def with_a_zero(problem: RowProblem, one: Shape, two: Shape) -> Iterator[Shape]:
    """For creep, lead and inverse response. A lag without its zero misplaces the delay."""
    lag = min(one.lag, problem.horizon)
    for delay in {0.0, one.delay / 2, one.delay, one.delay + lag / 10, two.delay}:
        yield two._replace(delay=delay, zeros=1)
        for slow, fast in ((0.6, 0.4), (1, 0.1), (2, 0.03), (3, 0.3), (10, 0.7)):
            yield sum_of_lags(slow * lag, fast * lag, delay)._replace(zeros=1)


def with_a_third_pole(problem: RowProblem, two: Shape) -> Iterator[Shape]:
    """A lag in place of some of the delay, a slow lag, or a fast pair beside the slow lag."""
    slow, fast = two.lags
    yield two._replace(third=max(two.delay, problem.step) / 2, delay=two.delay / 2)
    yield two._replace(third=fast / 3, delay=max(two.delay - fast / 3, 0.0))
    for third in (4 * slow, problem.horizon / 4, (slow * fast) ** 0.5 * 1.1):
        yield two._replace(third=third)
    for second in (0.2, 0.6):
        yield Shape(fast + two.delay / 2, two.delay / 2, second, slow)


def integrating(shape: Shape) -> Shape:
    """With an integrator in place of the slowest lag."""
    others = shape.lags[1:]
    if shape.wave_period:
        fast = shape._replace(third=0.0)
    elif len(others) == 2:
        fast = sum_of_lags(others[0], others[1], shape.delay)
    else:
        fast = Shape(sum(others), shape.delay)
    return fast._replace(zeros=shape.zeros, integrates=True)


def not_integrating(shape: Shape, lag: float) -> Shape:
    """With `lag` in place of the integrator, and the other lags as one."""
    fast = shape.lag + shape.third
    return Shape(lag, shape.delay, 0.0, fast, min(shape.zeros, bool(fast)))
