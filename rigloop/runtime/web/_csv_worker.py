"""The jobs of one CSV download. A worker process does them, since a thread would delay the scans.

The export keeps its place between jobs, so a download needs a process to itself.
"""

from collections.abc import Callable, Iterator
from itertools import islice

_CHUNKS_PER_PIECE = 10

_chunks: Iterator[str]


def first_piece(export: Callable[[], Iterator[str]]) -> bytes:
    global _chunks
    _chunks = export()
    return next_piece()


def next_piece() -> bytes:
    """Empty at the end of the file."""
    return "".join(islice(_chunks, _CHUNKS_PER_PIECE)).encode()
