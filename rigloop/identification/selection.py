"""The one criterion by which every fit chooses its model's structure.

It is the Bayesian information criterion (BIC), for errors that are correlated:

    BIC = m ln(mean square error + resolution^2) + k ln(n)

The model has k parameters, and the log has n samples, of which m are independent. The lowest BIC
wins. With white errors m is n, and this is the usual BIC. A slow disturbance makes m small, so a
further parameter must then remove a larger share of the error.

Every candidate is judged with the same m: that of the one which fits best. The errors of a worse
one are correlated by what it lacks, and that must not count in its favour.
"""

import math
from collections.abc import Iterable
from typing import Protocol, TypeVar

import numpy as np

from rigloop.identification.samples import Floats, independent_count

# The least m. So a parameter that removes about 40 % of the squared error always counts.
_MIN_INDEPENDENT = 12.0


class Candidate(Protocol):
    """A fitted model. Those that are compared have their residuals on the same samples."""

    @property
    def residual(self) -> Floats: ...

    @property
    def size(self) -> int:
        """The number of fitted parameters."""


_C = TypeVar("_C", bound=Candidate)


def ranked(candidates: Iterable[_C], resolution: float = 0.0, m: float | None = None) -> list[_C]:
    """The candidates from the lowest BIC to the highest. Equal ones keep their order.

    `resolution` is an error too small to matter, in the residuals' unit. Without it, a log that
    has no noise would justify any number of parameters. `m` replaces the estimate from the
    residuals, where the caller knows better.
    """
    listed = list(candidates)
    closest = min((each.residual for each in listed), key=lambda errors: float(errors @ errors))
    n = len(closest)
    m = m or max(independent_count(closest, resolution), min(_MIN_INDEPENDENT, n))

    def bic(candidate: Candidate) -> float:
        error = float(np.mean(candidate.residual**2)) + resolution**2
        return m * math.log(error + 1e-300) + candidate.size * math.log(n)

    return sorted(listed, key=bic)


def best_of(candidates: Iterable[_C], resolution: float = 0.0, m: float | None = None) -> _C:
    """The candidate with the lowest BIC."""
    return ranked(candidates, resolution, m)[0]
