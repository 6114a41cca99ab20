"""Interaction measures of a gain matrix. Rows are outputs; a pairing is each output's input."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigloop._errors import InputError
from rigloop.control.linear.systems import is_system
from rigloop.control.linear.transfer import TransferMatrix

# With rows and columns scaled alike, a singular value this far below the largest is zero.
SINGULAR = 1e-12
# From this minimised condition number on, a decoupler magnifies model errors too much.
ILL_CONDITIONED = 50.0
_BALANCING_ROUNDS = 12


def _matrices(gain: Any) -> NDArray[Any]:
    if is_system(gain) or isinstance(gain, TransferMatrix):
        gain = TransferMatrix(gain).gain()
    try:
        matrices = np.asarray(gain, complex if np.iscomplexobj(gain) else float)
    except (TypeError, ValueError):
        raise InputError("The gains must be numbers, in rows of equal length.") from None
    if matrices.ndim < 2 or not matrices.size or not np.isfinite(matrices).all():
        raise InputError("The gains must be a matrix of finite numbers, a row for each output.")
    return matrices


def balanced(gain: NDArray[Any]) -> NDArray[Any]:
    """Rows and columns rescaled to like size by powers of two, without rounding error."""
    for _ in range(_BALANCING_ROUNDS):
        rows = np.frexp(abs(gain).max(axis=-1, keepdims=True))[1] // 2
        columns = np.frexp(abs(gain).max(axis=-2, keepdims=True))[1] // 2
        if not (rows.any() or columns.any()):
            break
        gain = gain * np.ldexp(1.0, -rows) * np.ldexp(1.0, -columns)
    return gain


def is_singular(gain: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each matrix lacks full rank, whatever the units of its inputs and outputs."""
    values = np.linalg.svd(balanced(gain), compute_uv=False)
    return np.asarray(values[..., -1] <= SINGULAR * values[..., 0])


def rga(gain: ArrayLike) -> NDArray[Any]:
    """The relative gain array, G * inv(G)^T element by element.

    `gain` is (outputs, inputs), real or complex, or a stack of such, as from
    `TransferMatrix.response`. A non-square matrix takes the pseudo-inverse. A singular matrix is
    an InputError; in a stack its RGA is NaN.
    """
    matrices = _matrices(gain)
    ny, nu = matrices.shape[-2:]
    singular = is_singular(matrices)[..., None, None]
    if matrices.ndim == 2 and singular.any():
        raise InputError("The matrix is singular, so it has no RGA. `pair` explains why.")
    matrices = np.where(singular, np.eye(ny, nu), matrices)
    if ny == nu:
        matrices = balanced(matrices)
        inverse = np.linalg.inv(matrices)
    else:  # only the scaling of the shorter side is free
        matrices = matrices / abs(matrices).max(axis=-1 if ny < nu else -2, keepdims=True)
        inverse = np.linalg.pinv(matrices, rtol=0.0)
    return np.where(singular, np.nan, matrices * inverse.mT + 0.0)


def measured_relative_gain(*, start: float, others_open: float, others_closed: float) -> float:
    """A relative gain from the same input step, made twice.

    The output settles from `start` to `others_open` with the other loops in manual, and to
    `others_closed` with them in auto: (others_open - start) / (others_closed - start).
    """
    if others_closed == start:
        raise InputError(
            "The output did not move with the other loops closed, so the relative gain is "
            "infinite: the plant is singular, or the step was too small."
        )
    return (others_open - start) / (others_closed - start)


def _pairing(inputs: Sequence[int] | None, ny: int, nu: int) -> list[int]:
    chosen = list(range(ny) if inputs is None else inputs)
    if len(chosen) != ny or len(set(chosen) & set(range(nu))) != ny:
        raise InputError(f"A pairing gives each of {ny} outputs its own input, 0 to {nu - 1}.")
    return chosen


def rga_number(gain: ArrayLike, inputs: Sequence[int] | None = None) -> Any:
    """sum |RGA - P|, with P 1 at the paired elements and 0 elsewhere. Near 0 is best.

    `inputs` counts from 0, and is the diagonal by default. A stack gives a number for each matrix.
    """
    relative = rga(gain)
    ny, nu = relative.shape[-2:]
    return abs(relative - np.eye(nu)[_pairing(inputs, ny, nu)]).sum(axis=(-2, -1))


def niederlinski_index(gain: ArrayLike, inputs: Sequence[int] | None = None) -> float:
    """det(G) / prod(diag(G)), columns in pairing order. If negative, integral control is unstable.

    `inputs` counts from 0, and is the diagonal by default.
    """
    matrix = _matrices(gain)
    if matrix.ndim != 2 or np.iscomplexobj(matrix):
        raise InputError("The Niederlinski index is of one real matrix of steady gains.")
    paired = balanced(matrix[:, _pairing(inputs, *matrix.shape)])
    if not np.diag(paired).all():
        raise InputError("A paired gain is zero, so the Niederlinski index is not defined.")
    return float(np.linalg.det(paired / np.diag(paired)))


def condition_number(gain: ArrayLike) -> Any:
    """The largest singular value over the least, of a matrix or of each in a stack."""
    return np.linalg.cond(_matrices(gain))


def minimised_condition_number(gain: ArrayLike) -> Any:
    """The least condition number over all scalings of inputs and outputs, for each matrix.

    For 2x2 it is m + sqrt(m^2 - 1), with m the largest absolute column sum of the RGA. Otherwise
    it is found by optimisation, from above.
    """
    matrices = _matrices(gain)
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    least = np.full(len(stack), np.inf)
    if (regular := ~is_singular(stack)).any():
        if stack.shape[1:] == (2, 2):
            m = np.maximum(abs(rga(stack[regular])).sum(axis=1).max(axis=1), 1.0)
            least[regular] = m + np.sqrt(m * m - 1)
        else:
            least[regular] = [_least_condition(balanced(matrix)) for matrix in stack[regular]]
    return least.reshape(matrices.shape[:-2])[()]


def _least_condition(matrix: NDArray[Any]) -> float:
    """Minimises cond(D1 G D2) over the logs of the diagonal scalings, by L-BFGS-B."""
    from scipy.optimize import minimize

    ny, nu = matrix.shape
    least = np.inf

    def smoothed(logs: NDArray[Any], power: float) -> tuple[float, NDArray[Any]]:
        """The log of the condition number in a Schatten norm, which is differentiable."""
        nonlocal least
        scaled = np.exp(logs[:ny, None]) * matrix * np.exp(logs[ny:])
        left, values, right = np.linalg.svd(scaled, full_matrices=False)
        values = np.maximum(values, 1e-200)
        least = min(least, values[0] / values[-1])
        top, bottom = (values / values[0]) ** power, (values[-1] / values) ** power
        share = top / top.sum() - bottom / bottom.sum()
        value = np.log(values[0] / values[-1]) + np.log(top.sum() * bottom.sum()) / power
        return value, np.concatenate([abs(left) ** 2 @ share, share @ abs(right) ** 2])

    logs = np.zeros(ny + nu)
    for power in (4.0, 64.0, 1024.0, 16384.0):
        logs = minimize(
            smoothed,
            logs,
            args=(power,),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-30, 30)] * len(logs),
            options={"maxiter": 200},
        ).x
    return float(least)
