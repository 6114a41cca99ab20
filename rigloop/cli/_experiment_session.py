"""What the three experiments share on the command line: the run, its progress, and its log."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from rigloop._errors import InputError, RigloopError, for_user
from rigloop.cli._experiment_options import OperatingPointOptions
from rigloop.cli._live import DataDirOption, SimFlag, SpeedOption, run_async, stop_on_signals
from rigloop.cli._options import JsonFlag, positive
from rigloop.cli._output import note, progress_bar, warn
from rigloop.cli._terminal import printing_thread, terminal_view
from rigloop.identification.experiments.experiment import Experiment
from rigloop.runtime.experiments.log import new_log_path, save_logs
from rigloop.runtime.experiments.plans import Choices
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.runtime.live.connections import rehearsal_endpoint
from rigloop.runtime.live.runtime import Runtime

_REFRESH = 0.2  # real seconds
_LINE_INTERVAL = 30.0


@dataclass(frozen=True, kw_only=True)
class Session:
    """The options of every experiment, and the run that they describe."""

    time_scale: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            callback=positive,
            help="How long a response may take to show. Default: from the loop's settings.",
        ),
    ] = None
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="S", callback=positive, help="Abort after S seconds of rig time."),
    ] = None
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Where to save the log. Default: the data folder."),
    ] = None
    sim: SimFlag = False
    speed: SpeedOption = None
    data_dir: DataDirOption = None
    as_json: JsonFlag = False

    def choices(self, point: OperatingPointOptions) -> Choices:
        return Choices(
            loops=point.loop or (),
            at=point.at or (),
            size=point.size,
            others_closed=point.closed,
            time_scale=self.time_scale,
            time_limit=self.time_limit,
        )

    def perform(self, run: ExperimentRun[Any]) -> Path:
        """Run the test, leave the outputs safe, and save the log, whose path is returned."""
        runtime = Runtime(
            run.rig,
            simulator=rehearsal_endpoint(run.rig) if self.sim else None,
            speed=self.speed,
            data_dir=self.data_dir,
            state="trips",
        )
        name = run.experiment.name
        own = new_log_path(runtime.data_dir, name)
        if self.log:
            require_new(self.log, "--log")
        run.attach(runtime.engine, runtime.stop)
        moved = ", ".join(dict.fromkeys(tested.input for tested in run.experiment.loops))
        note(
            f"{name} on the {'simulator' if self.sim else 'real rig'}: moving {moved}, for at most "
            f"{duration_text(run.time_limit)}. Ctrl-C stops with the outputs safe."
        )

        def interrupt() -> None:
            run.abort("it was stopped by hand.")
            runtime.stop()

        async def control() -> None:
            progress = printing_thread("progress", partial(_draw_progress, run.experiment))
            with stop_on_signals(interrupt):
                await runtime.run(
                    services=[partial(terminal_view, loops=False), lambda _: progress]
                )

        try:
            run_async(control())
        finally:
            path = _save(run, self.log or own, own)
        if run.failure or not run.experiment.finished:
            warn(run.experiment.warnings)
            reason = run.failure or "the runtime stopped."
            raise RigloopError(f"the test was aborted, with the outputs safe: {reason}")
        return path

    def comment(self, run: ExperimentRun[Any], log: Path, warnings: Sequence[str]) -> str:
        """For the head of a plant file."""
        source = f"Step tests of {run.rig.title}{', simulated' * self.sim}. The log is {log.name}."
        return for_user("\n".join([source, *warnings]))


def require_new(path: Path, option: str, *, force: bool | None = None) -> None:
    """Before the test, so that its result is not lost. `force` is None if it is not offered."""
    if path.is_dir() or (path.exists() and not force):
        cure = "" if force is None or path.is_dir() else ", or give --force"
        raise InputError(f"{path}: exists already. Choose another name with {option}{cure}.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist. Create it, or change {option}.")


def _save(run: ExperimentRun[Any], path: Path, fallback: Path) -> Path:
    logs = run.logs()
    if not len(logs[""].time):
        return path
    for place in (path, fallback):
        try:
            save_logs(logs, place)
        except InputError as error:
            warn([str(error)])
        else:
            endings = ", ".join(filter(None, logs))
            note(f"Saved the log: {place}{endings and f' (and beside it: {endings})'}")
            return place
    return path


@contextmanager
def fitting(log: Path) -> Iterator[None]:
    """A log that cannot be fitted is not the fault of the command's input."""
    note("The outputs are safe. Fitting...")
    try:
        yield
    except InputError as error:
        raise RigloopError(f"{log}: {error}") from None


def duration_text(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _draw_progress(experiment: Experiment, closing: threading.Event) -> None:
    with progress_bar(experiment.name) as report:
        told_stage, told_at = None, 0.0
        while not closing.wait(_REFRESH):
            pairs = list(zip(experiment.loops, experiment.smooth, strict=False))[:3]
            values = "".join(f", {tested.output} {value:#.4g}" for tested, value in pairs)
            stage = experiment.stage
            detail = f"{duration_text(experiment.time)}, {stage}{values}"
            if sys.stderr.isatty():
                report(experiment.progress, detail)
            elif stage != told_stage or time.monotonic() > told_at + _LINE_INTERVAL:
                told_stage, told_at = stage, time.monotonic()
                note(f"{experiment.name}: {experiment.progress:.0%}, {detail}")
