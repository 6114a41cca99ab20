"""Carries an injected event to the running simulator as a file, since its link may be down."""

import hashlib
import json
import secrets
import time
from contextlib import suppress
from pathlib import Path

from rigloop._errors import InputError, RigloopError
from rigloop.drivers.modbus.endpoint import Endpoint
from rigloop.files.text import write_text
from rigloop.rig.sim import SimEvent
from rigloop.runtime.live.claim import shared_folder
from rigloop.sim.plants.process import Process

_TIMEOUT = 5.0  # real seconds for the simulator to take an event


def _prefix(simulator: Endpoint) -> str:
    return f"sim-{hashlib.sha256(simulator.identity.encode()).hexdigest()[:12]}"


def post(simulator: Endpoint, event: SimEvent | None) -> None:
    """Hand over an event, or None to clear every fault, and wait until it is taken."""
    file = shared_folder() / f"{_prefix(simulator)}-{secrets.token_hex(4)}.json"
    write_text(file, event.model_dump_json(exclude_none=True) if event else "null")
    give_up = time.monotonic() + _TIMEOUT
    while file.exists():
        if time.monotonic() > give_up:
            file.unlink(missing_ok=True)
            raise RigloopError(
                f"no simulator is running at {simulator}. Start `rigloop sim` first."
            )
        time.sleep(0.02)


class Mailbox:
    def __init__(self, simulator: Endpoint, process: Process) -> None:
        self._folder: Path = shared_folder()
        self._pattern = f"{_prefix(simulator)}-*.json"
        self._process = process

    def deliver(self) -> None:
        for file in self._folder.glob(self._pattern):
            with suppress(OSError):
                text = file.read_text(encoding="utf-8")
                file.unlink()
                try:
                    if (table := json.loads(text)) is None:
                        self._process.clear()
                    else:
                        self._process.inject(SimEvent.model_validate(table))
                except (InputError, ValueError) as error:
                    self._process.on_change(f"an injection was refused: {error}")
