"""Step responses from frequency responses, by a numerical inverse Laplace transform.

It is the Fourier-series method: the inverse FFT of F(rate + j omega) is f(t) exp(-rate t).
No state-space form is needed, so delays stay exact, even inside an inverse or a feedback loop.
"""

import numpy as np

from rigloop.control.linear.term import Complexes, Floats

# Aliasing is exp(-_DAMPING) of the response, and rounding errors grow by exp(_DAMPING / 2).
_DAMPING = 18.0
# A Gaussian blur this many samples wide leaves no ringing at a jump.
BLUR = 1.8


class LaplaceGrid:
    """`points` samples, `step` apart, from time 0 to just short of `horizon`.

    Evaluate a transfer function at `s`, and pass the values to `step_response`. The result is
    right for a response that grows more slowly than exp(9 t / horizon).
    """

    def __init__(self, horizon: float, points: int) -> None:
        self.points = points
        self.step = horizon / points
        self.times: Floats = self.step * np.arange(points, dtype=np.float64)
        self._rate = _DAMPING / (2 * horizon)
        self.s = self._rate + 1j * np.pi / horizon * np.arange(points + 1)
        self._unit_step = np.exp((BLUR * self.step * self.s) ** 2 / 2) / (self.s * self.step)

    def step_response(self, values: Complexes, *, before: int = 0) -> Floats:
        """Shape (before + points, ...) from (len(s), ...). `before` samples precede time 0."""
        damped = np.fft.irfft(values.T * self._unit_step)
        samples = np.arange(-before, self.points)
        return np.asarray(damped[..., samples] * np.exp(self._rate * self.step * samples)).T

    def adjoint(self, weights: Floats) -> Complexes:
        """A such that sum(weights * step_response(values)) is the real part of sum(A * values)."""
        grown = weights.T * np.exp(self._rate * self.times)
        spectrum = np.fft.rfft(grown, 2 * self.points).conj() / self.points
        spectrum[..., [0, -1]] /= 2
        return np.asarray((spectrum * self._unit_step).T)
