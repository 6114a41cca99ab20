"""The options that the experiments share."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from rigloop._errors import InputError
from rigloop.cli._options import between
from rigloop.cli._output import confirmed, note
from rigloop.files.toml_edit import key_lines
from rigloop.rig.loops import LoopSettings
from rigloop.runtime.experiments.plans import Choices

size_in_range = between(0.1, 50, "give 0.1 to 50, in percent of the input's range.")


@dataclass(frozen=True)
class OperatingPointOptions:
    """Which loops a step or relay test moves, about which point, and how far."""

    loop: Annotated[
        list[str] | None,
        typer.Option("--loop", metavar="NAME", help="A loop to test; once for each. Default: all."),
    ] = None
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INPUT=VALUE", help="Test about this value; once for each. Default: as found."
        ),
    ] = None
    size: Annotated[
        float,
        typer.Option(
            metavar="PERCENT",
            callback=size_in_range,
            help="The move each way, in % of the input's range.",
        ),
    ] = Choices.size
    closed: Annotated[
        bool, typer.Option("--closed", help="Keep the other loops closed, and not in manual.")
    ] = False


@dataclass(frozen=True)
class WriteOptions:
    """Whether a test's result goes into the rig file."""

    write: Annotated[
        bool, typer.Option("--write", help="Put the result in the rig file without asking.")
    ] = False
    auto: Annotated[
        bool, typer.Option("--auto", help="When writing, also make the loop start in auto.")
    ] = False

    def check(self, loop: LoopSettings) -> None:
        if self.auto and loop.setpoint is None:
            raise InputError(
                "--auto: the loop needs a setpoint to start in auto. Add one to the file."
            )

    def offer(self, path: Path, loop: str, keys: Mapping[str, Any]) -> None:
        """Put `keys` in the loop's controller if the user agrees."""
        from rigloop.rig.editor import write_controller

        if not self.write:
            note(f"[loops.{loop}.controller]\n{key_lines(keys)}")
        if self.write or confirmed(f"Write this into {path}?"):
            notes = write_controller(path, loop, keys, auto=self.auto)
            note("\n".join([f"Wrote the controller of loop {loop} into {path}.", *notes]))
        else:
            note(f"{path} is unchanged. --write puts the result in it.")
