"""A filter that makes residuals white, so that drift and upsets do not pass for the plant."""

from dataclasses import dataclass

import numpy as np

from rigloop.identification.samples import Floats

_MEMORIES = (0.0, 0.5, 0.8, 0.95, 0.99)  # the share of itself that each running mean keeps a sample
_EVIDENCE = 20.0  # twice the log-likelihood that the filter must gain, or else there is none
_SAMPLES_EACH = 20  # a short log gets fewer running means: one for this many samples


@dataclass(frozen=True)
class Whitening:
    """A filter in z^-1. The default changes nothing, and is false in an `if`."""

    numerator: tuple[float, ...] = (1.0,)
    denominator: tuple[float, ...] = (1.0,)

    def __bool__(self) -> bool:
        return len(self.numerator) > 1

    def __call__(self, rows: Floats) -> Floats:
        from scipy.signal import lfilter

        return np.asarray(lfilter(self.numerator, self.denominator, rows)) if self else rows


def whitening_of(residual: Floats, floor: float) -> Whitening:
    """The error of predicting each residual from running means of those before it.

    That is an autoregression with a long memory and few terms. `floor` is the standard deviation
    of white noise that is taken to be there too. It limits the filter's gain on a log
    without noise.
    """
    weights, variance = _autoregression(residual, floor)
    if len(residual) * np.log((np.var(residual) + floor**2) / variance) < _EVIDENCE:
        return Whitening()
    memories = _MEMORIES[: len(weights)]
    numerator = denominator = np.poly(memories)
    for at, (kept, weight) in enumerate(zip(memories, weights, strict=True)):
        others = np.atleast_1d(np.poly(np.delete(memories, at)))
        numerator = numerator - weight * (1 - kept) * np.append(0.0, others)
    return Whitening(tuple(numerator), tuple(denominator))


def _autoregression(residual: Floats, floor: float) -> tuple[Floats, float]:
    """The weight of each running mean, and the variance of the errors of prediction."""
    from scipy.signal import lfilter

    count = len(residual)
    memories = _MEMORIES[: max(1, count // _SAMPLES_EACH)]
    centred, first = residual - residual.mean(), np.eye(1, count)[0]
    means = [lfilter([0, 1 - kept], [1, -kept], centred) for kept in memories]
    # What each mean held at the start is not known either.
    columns = np.array(means + [lfilter([1], [1, -kept], first + 1e-30) for kept in memories])
    gram, (a, b) = columns @ columns.T, np.meshgrid(memories, memories)
    gram[: len(a), : len(a)] += count * floor**2 * (1 - a) * (1 - b) / (1 - a * b)
    weights = np.linalg.solve(gram, columns @ centred)
    left = centred @ centred + count * floor**2 - weights @ columns @ centred
    return weights[: len(a)], float(left) / (count - len(a))
