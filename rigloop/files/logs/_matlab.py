"""The vectors of numbers in a MATLAB file."""

import io
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rigloop._errors import InputError, RigloopError
from rigloop.files._table import MAX_COLUMNS, MAX_TABLE_BYTES
from rigloop.files.text import read_bytes
from rigloop.identification.samples import Floats
from rigloop.workers import WorkerPool

_MOST_NESTING = 6


def read_vectors(path: Path) -> list[tuple[str, Floats]]:
    """Each name and its values, for the vectors of the length that holds the most numbers."""
    content = read_bytes(path, MAX_TABLE_BYTES)
    try:
        with WorkerPool(size=1) as worker:  # one damaged byte can crash scipy's reader outright
            variables = worker.submit(_load, content).result()
    except (RigloopError, ChildProcessError):
        raise InputError(
            f"{path}: not a MATLAB file that can be read. Save it again with save(..., '-v7')."
        ) from None
    found = [c for name, v in variables.items() if name[:2] != "__" for c in _vectors(name, v, 0)]
    if not found:
        raise InputError(f"{path}: holds no vectors of numbers. Save time and signals as arrays.")
    sizes = Counter(len(values) for _, values in found)
    length = max(sizes, key=lambda size: size * sizes[size])
    return [(name, values) for name, values in found if len(values) == length]


def _load(content: bytes) -> Any:
    from scipy.io import loadmat

    return loadmat(io.BytesIO(content), simplify_cells=True)


def _vectors(name: str, value: Any, depth: int) -> Iterator[tuple[str, Floats]]:
    if isinstance(value, dict | list) and depth < _MOST_NESTING:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _vectors(f"{name}.{key}", item, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1:
        numbers = value.astype(float)  # unsigned integers would wrap on subtraction
        if numbers.ndim == 1:
            yield name, numbers
        elif numbers.ndim == 2 and min(numbers.shape) <= MAX_COLUMNS:
            rows = numbers.T if len(numbers) > numbers.shape[1] else numbers
            yield from ((f"{name}.{k}", row) for k, row in enumerate(rows, 1))
