"""Transfer functions with exact delays, and matrices of them."""

import math
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rigloop.control.linear._expression import parse_terms, terms_text
from rigloop.control.linear._sums import collected, constant, product, quotient, raised
from rigloop.control.linear.systems import is_system, system_terms
from rigloop.control.linear.term import CANCELLED, Complexes, Floats, Term, factored

MAX_CHANNELS = 100
# Leading Taylor coefficients that may cancel in a sum before it counts as zero.
_SERIES_LENGTH = 8

TransferLike: TypeAlias = "Transfer | Term | str | float"


class Transfer:
    """A sum of rational terms in s, each with its own exact delay. Immutable.

    Make one from text, `Transfer("12.8*exp(-s)/(16.7*s+1)")`, from a number, from a system of
    python-control or scipy, or by arithmetic on others.
    Call it with complex s for its value; `str` gives text that reads back.
    """

    __slots__ = ("_terms",)
    __array_ufunc__ = None  # so that numpy_number * transfer comes here
    _terms: tuple[Term, ...]

    def __init__(self, value: "TransferLike | Iterable[Term]" = 0.0) -> None:
        if isinstance(value, str):
            value = parse_terms(value)
        if isinstance(value, Transfer):
            self._terms = value.terms
            return
        if is_system(value):
            row, *others = system_terms(value)
            if others or len(row) > 1:
                raise ValueError("must be a system with one input and one output.")
            value = row
        if isinstance(value, Real) and not isinstance(value, bool):
            try:
                value = Term(float(value))
            except OverflowError:
                raise ValueError("the number is too large. Check the value.") from None
        terms = list(value) if isinstance(value, Iterable) else [value]
        if not all(isinstance(term, Term) for term in terms):
            raise ValueError(f"must be a number or an expression in s, not {value!r:.60}.")
        self._terms = collected(term for term in terms if isinstance(term, Term))

    @classmethod
    def from_polynomials(
        cls, numerator: ArrayLike, denominator: ArrayLike, *, delay: float = 0.0
    ) -> "Transfer":
        """numerator / denominator * exp(-delay s), the highest power of s first."""
        return cls(factored(numerator) * Term(1.0, delay=delay)) / cls(factored(denominator))

    @property
    def terms(self) -> tuple[Term, ...]:
        """The parts of the sum; none for zero."""
        return self._terms

    @property
    def poles(self) -> Complexes:
        """The poles of all terms, in 1/time. One that several terms have is listed for each."""
        return np.array([pole for term in self.terms for pole in term.poles], complex)

    @property
    def is_static(self) -> bool:
        """Whether it is a plain number."""
        return constant(self.terms) is not None

    @property
    def integrators(self) -> int:
        """The n of `asymptote`: 1 for an integrating path, negative with zeros at the origin."""
        return self.asymptote()[1]

    def asymptote(self) -> tuple[float, int]:
        """(k, n) such that it tends to k / s^n at low frequency; (0, 0) for zero.

        For a sum, k is the first coefficient of its Laurent series at s = 0 that does not cancel.
        """
        most = max((term.integrators for term in self.terms), default=0)
        if len(self.terms) == 1:
            return self.terms[0].gain, most
        total, size = np.zeros(_SERIES_LENGTH), np.zeros(_SERIES_LENGTH)
        with np.errstate(all="ignore"):
            for term in self.terms:
                if (offset := most - term.integrators) < _SERIES_LENGTH:
                    series = term.series(_SERIES_LENGTH - offset)
                    total[offset:] += series
                    size[offset:] += abs(series)
        left = np.flatnonzero(abs(total) > CANCELLED * size)
        return (float(total[left[0]]), most - int(left[0])) if left.size else (0.0, 0)

    def gain(self) -> float:
        """The steady gain: infinite, with its sign, for an integrating path."""
        gain, integrators = self.asymptote()
        if integrators:
            return math.copysign(math.inf, gain) if integrators > 0 else 0.0
        return gain

    def scaled_time(self, factor: float) -> "Transfer":
        """With each time constant and delay times `factor`: 60 turns minutes into seconds."""
        return Transfer(
            Term(
                term.gain / factor**term.integrators,
                tuple(zero / factor for zero in term.zeros),
                tuple(pole / factor for pole in term.poles),
                term.delay * factor,
            )
            for term in self.terms
        )

    def __call__(self, s: ArrayLike) -> Complexes:
        with np.errstate(all="ignore"):
            return sum((term(s) for term in self.terms), np.zeros(np.shape(s), complex))

    def __add__(self, other: TransferLike) -> "Transfer":
        return Transfer(self.terms + Transfer(other).terms)

    def __mul__(self, other: TransferLike) -> "Transfer":
        return Transfer(product(self.terms, Transfer(other).terms))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Transfer":
        return self * -1.0

    def __sub__(self, other: TransferLike) -> "Transfer":
        return self + -Transfer(other)

    def __rsub__(self, other: TransferLike) -> "Transfer":
        return -self + other

    def __truediv__(self, other: TransferLike) -> "Transfer":
        return Transfer(quotient(self.terms, Transfer(other).terms))

    def __rtruediv__(self, other: TransferLike) -> "Transfer":
        return Transfer(other) / self

    def __pow__(self, power: int) -> "Transfer":
        return Transfer(raised(self.terms, power))

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transfer) and set(self.terms) == set(other.terms)

    def __hash__(self) -> int:
        return hash(frozenset(self.terms))

    def __str__(self) -> str:
        return terms_text(self.terms)

    def __repr__(self) -> str:
        return f"Transfer({str(self)!r})"


class TransferMatrix:
    """Transfers in rows, one for each output, and columns, one for each input. Immutable.

    Make one from an array, from a system of python-control or scipy, or from nested lists of
    numbers, text, Transfers and such systems.
    """

    __slots__ = ("_rows",)
    _rows: tuple[tuple[Transfer, ...], ...]

    def __init__(self, rows: "TransferMatrix | Iterable[Iterable[Any]]") -> None:
        def listed(items: Any) -> list[Any]:
            items = items.tolist() if isinstance(items, np.ndarray) else items
            if isinstance(items, str) or not isinstance(items, Iterable):
                raise ValueError("must be a list of rows, as in [[1, 2], [3, 4]].")
            return list(items)

        table = [listed(row) for row in listed(system_terms(rows) if is_system(rows) else rows)]
        if not table or not table[0]:
            raise ValueError("is empty. Give a row for each output.")
        if max(len(table), len(table[0])) > MAX_CHANNELS:
            raise ValueError(f"has over {MAX_CHANNELS} rows or columns, the limit. Split it up.")
        for i, row in enumerate(table):
            if len(row) != len(table[0]):
                raise ValueError(
                    f"row {i + 1} has {len(row)} elements and row 1 has {len(table[0])}. "
                    "Write 0 where there is no effect, and decimals with a point."
                )
            for j, element in enumerate(row):
                try:
                    row[j] = Transfer(element)
                except ValueError as error:
                    raise ValueError(f"row {i + 1}, column {j + 1}: {error}") from None
        self._rows = tuple(map(tuple, table))

    @property
    def shape(self) -> tuple[int, int]:
        """(outputs, inputs)."""
        return len(self._rows), len(self._rows[0])

    @property
    def is_static(self) -> bool:
        """Whether every element is a plain number."""
        return all(element.is_static for row in self for element in row)

    def __getitem__(self, at: tuple[int, int]) -> Transfer:
        return self._rows[at[0]][at[1]]

    def __iter__(self) -> Iterator[tuple[Transfer, ...]]:
        return iter(self._rows)

    def __call__(self, s: ArrayLike) -> Complexes:
        """The value at complex s, of shape (*s.shape, outputs, inputs)."""
        values = np.array([[element(s) for element in row] for row in self])
        return np.ascontiguousarray(np.moveaxis(values, (0, 1), (-2, -1)))

    def response(self, omega: ArrayLike) -> Complexes:
        """G(j omega), of shape (len(omega), outputs, inputs), for omega in rad per time unit."""
        return self(1j * np.atleast_1d(np.asarray(omega, float)))

    def gain(self) -> Floats:
        """The steady gains, (outputs, inputs). An integrating element's is infinite."""
        return np.array([[element.gain() for element in row] for row in self])

    def select(self, outputs: Iterable[int], inputs: Iterable[int]) -> "TransferMatrix":
        """These rows and columns, counted from 0, in the order given."""
        columns = list(inputs)
        return TransferMatrix([[self[i, j] for j in columns] for i in outputs])

    def scaled_time(self, factor: float) -> "TransferMatrix":
        """With each time constant and delay times `factor`: 60 turns minutes into seconds."""
        return TransferMatrix([[element.scaled_time(factor) for element in row] for row in self])

    def corner_frequencies(self) -> Floats:
        """The sizes of all poles and zeros off the origin, and 1 / delay, in rising order."""
        terms = [term for _, _, term in placed_terms(self)]
        corners = [abs(root) for term in terms for root in term.zeros + term.poles if root]
        return np.unique(corners + [1 / abs(term.delay) for term in terms if term.delay])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TransferMatrix) and self._rows == other._rows

    def __hash__(self) -> int:
        return hash(self._rows)

    def __repr__(self) -> str:
        return f"TransferMatrix({[[str(element) for element in row] for row in self]})"


def placed_terms(matrix: TransferMatrix) -> list[tuple[int, int, Term]]:
    """(row, column, term) for every term of every element."""
    return [(i, j, t) for i, row in enumerate(matrix) for j, g in enumerate(row) for t in g.terms]


def elementwise(matrix: Iterable[Iterable[Transfer]], factors: Iterable[Any]) -> TransferMatrix:
    """Each element times the factor in the same place."""
    rows = (zip(*pair, strict=True) for pair in zip(matrix, factors, strict=True))
    return TransferMatrix([[g * factor if factor else 0.0 for g, factor in row] for row in rows])


def steady_gains(matrix: TransferMatrix) -> Floats:
    """Each element's steady gain, or its slope if it integrates."""
    return np.array(
        [[g.asymptote()[0] if g.integrators >= 0 else 0.0 for g in row] for row in matrix]
    )


def unstable_poles(path: Transfer) -> int:
    """How many different poles are in the right half-plane."""
    return len({pole for pole in path.poles if pole.real > 0})
