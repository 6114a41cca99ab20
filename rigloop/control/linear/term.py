"""One rational function with an exact delay, kept as roots so that a high order stays accurate."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_ORDER = 200
# A sum this small beside its parts is rounding error, and the parts cancel.
CANCELLED = 1e-12

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Roots = tuple[complex, ...]


@dataclass(frozen=True)
class Term:
    """gain * prod f(zero) / prod f(pole) * exp(-delay s), with f(r) = 1 - s/r and f(0) = s.

    So `gain` is the steady gain where no root is at the origin. Complex roots come in pairs.
    """

    gain: float
    zeros: Roots = ()
    poles: Roots = ()
    delay: float = 0.0

    def __post_init__(self) -> None:
        if max(len(self.zeros), len(self.poles)) > MAX_ORDER:
            raise ValueError(f"the order is over the limit of {MAX_ORDER}. Use a simpler model.")
        zeros, poles = Counter(map(complex, self.zeros)), Counter(map(complex, self.poles))
        if not np.isfinite([self.gain, self.delay, *zeros, *poles]).all():
            raise ValueError("a number in it is too large, or not a number. Check the values.")
        object.__setattr__(self, "gain", float(self.gain))
        object.__setattr__(self, "delay", float(self.delay) + 0.0)
        object.__setattr__(self, "zeros", _slowest_first((zeros - poles).elements()))
        object.__setattr__(self, "poles", _slowest_first((poles - zeros).elements()))

    @property
    def integrators(self) -> int:
        """Poles at the origin; negative for zeros there."""
        return self.poles.count(0) - self.zeros.count(0)

    @property
    def relative_degree(self) -> int:
        """Poles less zeros; negative for an improper term."""
        return len(self.poles) - len(self.zeros)

    def __call__(self, s: ArrayLike) -> Complexes:
        points = np.asarray(s, dtype=np.complex128)
        with np.errstate(all="ignore"):  # a pole gives infinity, without a warning
            value = np.asarray(self.gain * np.exp(-self.delay * points), np.complex128)
            for at in range(max(len(self.zeros), len(self.poles))):  # alternate, to avoid overflow
                if at < len(self.zeros):
                    value = value * _factor(self.zeros[at], points)
                if at < len(self.poles):
                    value = value / _factor(self.poles[at], points)
        return np.asarray(value, dtype=np.complex128)

    def __mul__(self, other: "Term") -> "Term":
        gain = self.gain * other.gain
        if self.gain and other.gain and not gain:
            raise ValueError("a number in it is too small. Check the values.")
        zeros, poles = self.zeros + other.zeros, self.poles + other.poles
        return Term(gain, zeros, poles, self.delay + other.delay)

    def inverse(self) -> "Term":
        return Term(1 / self.gain, self.poles, self.zeros, -self.delay)

    def series(self, count: int) -> Floats:
        """The first `count` Taylor coefficients of s^integrators times the term, at s = 0."""
        powers = np.arange(count)
        series = np.array([(-self.delay) ** k / math.factorial(k) for k in range(count)], complex)
        for zero in filter(None, self.zeros):
            series = np.convolve(series, [1, -1 / zero])[:count]
        for pole in filter(None, self.poles):
            series = np.convolve(series, (1 / pole) ** powers)[:count]
        return np.asarray(self.gain * series.real)

    def state_space(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A (n, n), B (n, 1), C (1, n) and D (1, 1), without the delay.

        It is a chain of first- and second-order sections of unit steady gain, so the states are
        of like size whatever the order. An improper term has no realisation: ValueError.
        """
        if self.relative_degree < 0:
            raise ValueError(
                "it has more zeros than poles, so it cannot be simulated. Add a fast lag."
            )
        a, b, c, d = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
        for zeros, poles in _sections(self.zeros, self.poles):
            a2, b2, c2, d2 = _section(zeros, poles)
            a = np.block([[a, np.zeros((len(a), len(a2)))], [b2 @ c, a2]])
            b, c, d = np.vstack([b, b2 @ d]), np.hstack([d2 @ c, c2]), d2 @ d
        return a, b, self.gain * c, self.gain * d


def _slowest_first(roots: Iterable[complex]) -> Roots:
    return tuple(sorted(roots, key=lambda root: (abs(root), root.real, root.imag)))


def _factor(root: complex, s: Complexes) -> Complexes:
    return 1 - s / root if root else s


def polynomial(roots: Iterable[complex]) -> Floats:
    """The product of the roots' factors, highest power first."""
    product = np.ones(1, complex)
    for root in roots:
        product = np.convolve(product, [-1 / root, 1] if root else [1, 0])
    return product.real


def factored(coefficients: ArrayLike) -> Term:
    """The polynomial with these coefficients, highest power first."""
    values = np.trim_zeros(np.atleast_1d(np.asarray(coefficients, float)), "f")
    if not values.size:
        return Term(0.0)
    with np.errstate(all="ignore"):
        if values.size > MAX_ORDER + 1 or not np.isfinite(values / values[0]).all():
            raise ValueError("a polynomial in it is too large to factor. Write it in factors.")
    return Term(float(values[np.flatnonzero(values)[-1]]), tuple(np.roots(values)))


def with_pade(term: Term, order: int) -> Term:
    """With a Pade approximation for the delay: exp(-x) = p(-x) / p(x).

    For the order n, p(x) is the sum of comb(n, k) x^k / perm(2n, k).
    """
    if not term.delay:
        return term
    coefficients = [math.comb(order, k) / math.perm(2 * order, k) for k in range(order, -1, -1)]
    poles = tuple(root / term.delay for root in factored(coefficients).zeros)
    return Term(term.gain, term.zeros + tuple(-pole for pole in poles), term.poles + poles)


def merged(terms: Sequence[Term]) -> Term:
    """The sum of terms of one delay, over their common denominator."""
    if len(terms) == 1:
        return terms[0]
    poles: Counter[complex] = Counter()
    shared = Counter(terms[0].zeros)
    for term in terms:
        poles |= Counter(term.poles)
        shared &= Counter(term.zeros)
    total: NDArray[Any] = np.zeros(1)
    size: NDArray[Any] = np.zeros(1)
    with np.errstate(all="ignore"):
        for term in terms:
            roots = (Counter(term.zeros) - shared) + (poles - Counter(term.poles))
            part = term.gain * polynomial(roots.elements())
            total, size = np.polyadd(total, part), np.polyadd(size, abs(part))
        numerator = factored(np.where(abs(total) < CANCELLED * size, 0.0, total))
    return numerator * Term(1.0, tuple(shared.elements()), tuple(poles.elements()), terms[0].delay)


def real_factors(roots: Roots) -> list[Roots]:
    """Each real root alone, and each complex one with its conjugate."""
    return [(r, r.conjugate()) if r.imag else (r,) for r in roots if r.imag >= 0]


def _sections(zeros: Roots, poles: Roots) -> list[tuple[Roots, Roots]]:
    """Splits into proper sections, giving each zero the free pole nearest in frequency."""

    def distance(zero: complex, pole: complex) -> float:
        return abs(math.log(abs(zero) or 1e-300) - math.log(abs(pole) or 1e-300))

    sections: list[tuple[Roots, Roots]] = [((), group) for group in real_factors(poles)]
    for group in sorted(real_factors(zeros), key=len, reverse=True):
        free = [section for section in sections if len(section[0]) < len(section[1])]
        free.sort(key=lambda section: distance(group[0], section[1][0]))
        roomy = [section for section in free if len(section[1]) - len(section[0]) >= len(group)]
        taken = roomy[:1] or free[:2]  # a complex pair of zeros may need two real poles
        for section in taken:
            sections.remove(section)
        sections.append((sum((z for z, _ in taken), group), sum((p for _, p in taken), ())))
    return sections


def _section(zeros: Roots, poles: Roots) -> tuple[Floats, Floats, Floats, Floats]:
    """One first- or second-order section in controllable canonical form, scaled by its poles."""
    below = polynomial(poles)
    above = np.pad(polynomial(zeros), (len(poles) - len(zeros), 0)) / below[0]
    below = below / below[0]
    rest = above[1:] - above[0] * below[1:]
    rate = abs(below[-1]) ** (1 / len(poles)) or 1.0
    if len(poles) == 1:
        a, b, c = [[-below[1]]], [[rate]], [[rest[0] / rate]]
    else:
        a, b = [[0.0, rate], [-below[2] / rate, -below[1]]], [[0.0], [rate]]
        c = [[rest[1] / rate**2, rest[0] / rate]]
    return np.array(a), np.array(b), np.array(c), np.array([[above[0]]])
