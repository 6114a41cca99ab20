from typing import NamedTuple

import numpy as np
import pytest
from scipy.signal import lfilter

from rigloop.identification.selection import best_of, ranked
from tests.logs import white

X = np.linspace(-1, 1, 600)
PARABOLA = 1 + X + X**2


class Polynomial(NamedTuple):
    residual: np.ndarray
    size: int


def polynomials(y):
    return [Polynomial(np.polyval(np.polyfit(X, y, k), X) - y, k + 1) for k in range(7)]


@pytest.mark.parametrize("memory", [0.0, 0.9], ids=["white noise", "drift"])
def test_the_true_size_is_found_whatever_the_colour_of_the_noise(memory):
    noises = (lfilter([1], [1, -memory], white(seed, 0.05, len(X))) for seed in range(50))
    sizes = [best_of(polynomials(PARABOLA + noise)).size for noise in noises]
    assert min(sizes) == 3
    assert sizes.count(3) >= 45


def test_with_white_errors_it_is_the_usual_bic():
    errors = np.resize([1.0, -1.0], 600)
    even = 600 ** (-1 / 600)  # the ratio of squared errors that just pays for one parameter
    for ratio, size in ((even * 1.0001, 1), (even / 1.0001, 2)):
        assert best_of([Polynomial(errors, 1), Polynomial(errors * ratio**0.5, 2)]).size == size


def test_an_error_below_the_resolution_justifies_no_parameter():
    fits = polynomials(PARABOLA + 1e-5 * X**3)
    assert best_of(fits).size > 3
    assert [fit.size for fit in ranked(fits, resolution=1e-3)] == [3, 4, 5, 6, 7, 2, 1]
