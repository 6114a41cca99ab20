"""Models to and from python-control, which has no exact delays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigloop.control.linear.term import Floats, Term, merged, polynomial, with_pade
from rigloop.control.linear.transfer import Transfer, TransferMatrix, elementwise, placed_terms

_MOST_PADE_ORDER = 20


def _control() -> Any:
    try:
        import control
    except ImportError:
        raise ImportError("This needs python-control: pip install control") from None
    return control


def to_control(
    model: TransferMatrix | Transfer | Iterable[Iterable[Any]], *, pade_order: int | None = None
) -> Any:
    """The model as a `control.TransferFunction`.

    A model with delays needs `pade_order`, the order of the approximation that replaces each.
    """
    control = _control()
    if pade_order is not None and not 1 <= pade_order <= _MOST_PADE_ORDER:
        raise ValueError(f"pade_order must be 1 to {_MOST_PADE_ORDER}.")

    matrix = TransferMatrix([[model]] if isinstance(model, Transfer) else model)
    if pade_order is None and any(term.delay for _, _, term in placed_terms(matrix)):
        raise ValueError("python-control has no exact delays. Give pade_order, such as 5.")

    def polynomials(element: Transfer) -> tuple[Floats, Floats]:
        terms = [with_pade(term, pade_order or 0) for term in element.terms]
        whole = merged(terms or [Term(0.0)])
        return whole.gain * polynomial(whole.zeros), polynomial(whole.poles)

    fractions = [[polynomials(element) for element in row] for row in matrix]
    return control.tf(*([[pair[part] for pair in row] for row in fractions] for part in (0, 1)))


def from_control(system: Any, *, delays: ArrayLike = 0.0) -> TransferMatrix:
    """A continuous-time python-control model, with `delays` for all elements or for each."""
    control = _control()
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise ValueError("Give a TransferFunction or a StateSpace from python-control.")
    matrix = TransferMatrix(system)
    try:
        each_delay = np.broadcast_to(np.asarray(delays, float), matrix.shape)
    except ValueError:
        raise ValueError(
            f"Give one delay, or {system.noutputs} rows of {system.ninputs}."
        ) from None
    if not (each_delay >= 0).all():
        raise ValueError("A delay cannot be negative.")
    return elementwise(matrix, [[Term(1.0, delay=delay) for delay in row] for row in each_delay])
