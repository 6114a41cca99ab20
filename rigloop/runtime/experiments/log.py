"""An experiment's log, and its file."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rigloop.files.history.export import csv_chunks
from rigloop.files.text import write_text
from rigloop.identification.experiments.experiment import Excerpt
from rigloop.identification.samples import Floats

_COLUMNS = ("time", "seconds", "loop", "measurement", "output")


@dataclass(frozen=True, kw_only=True, eq=False)
class ExperimentLog:
    """`time` is (n,) seconds from the Unix time `began`.

    The plant's `outputs` were read then, and its `inputs` written. Both are (n, loops).
    """

    began: float
    loops: tuple[str, ...]
    time: Floats
    inputs: Floats
    outputs: Floats

    def excerpt(self, part: Excerpt) -> "ExperimentLog":
        rows = np.flatnonzero((part.start <= self.time) & (self.time <= part.end))
        sent = np.searchsorted(self.time, self.time[rows] + part.delay - 1e-6)
        inputs, outputs = self.inputs[np.minimum(sent, len(self.time) - 1)], self.outputs[rows]
        loops = self.loops
        if part.path:
            i, j = part.path
            inputs, outputs = inputs[:, [j]], outputs[:, [i]]
            loops = (loops[i] if i == j else f"{loops[j]} to {loops[i]}",)
        return replace(self, loops=loops, time=self.time[rows], inputs=inputs, outputs=outputs)

    def write(self, path: Path) -> None:
        """CSV laid out as `rigloop export` has it, so that no column has to be guessed."""
        scans = zip(self.time.tolist(), self.outputs.tolist(), self.inputs.tolist(), strict=True)
        rows: Any = (
            (self.began + seconds, seconds, *values)
            for seconds, measurements, commands in scans
            for values in zip(self.loops, measurements, commands, strict=True)
        )
        write_text(path, "".join(csv_chunks(_COLUMNS, rows)))


def new_log_path(folder: Path, name: str) -> Path:
    path = folder / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}.csv"
    while path.exists():
        path = path.with_stem(f"{path.stem}+")
    return path


def save_logs(logs: Mapping[str, ExperimentLog], path: Path) -> None:
    """Each log's key ends its file's name. No file is replaced."""
    for suffix, log in logs.items():
        if not (target := path.with_stem(f"{path.stem}{suffix}")).exists():
            log.write(target)


def save_new_logs(logs: Mapping[str, ExperimentLog], folder: Path, name: str) -> Path:
    path = new_log_path(folder, name)
    save_logs(logs, path)
    return path.resolve()
