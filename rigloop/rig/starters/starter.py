"""The starter rig file for a kind of loop and a make of PLC."""

import re
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from rigloop._errors import InputError
from rigloop.rig.editor import RigEditor


class _Hardware(NamedTuple):
    """The lines that differ between makes. A switch is a relay or a run contact."""

    plc: str
    program_file: str
    sensor: str
    analogue: str
    switch_address: str
    switch_io: str
    # The words of the sensor, the output, its readback, and the watchdog's beat and echo.
    words: tuple[str, ...] = ("%MW100", "%MW110", "%MW103", "%MW111", "%MW102")


_TCP = 'url = "tcp://127.0.0.1:5020"  # your PLC: "tcp://ADDRESS:502"'
_MA = "# counts at 4 and 20 mA"
_STATUS = 'status = "%MW101"             # the channel\'s status: a broken wire can read as 4 mA'
_NO_STATUS = "status = false                # check that a pulled wire reads as bad"
_TM3 = f"raw = [4000, 20000]           {_MA}"
_HARDWARE = {
    "openplc": _Hardware(
        _TCP,
        "rig.st",
        f'io = "%IW0"\ntype = "uint16"\nraw = [13107, 65535]          {_MA}\n{_NO_STATUS}',
        'io = "%QW0"\ntype = "uint16"\nelectrical = "0-10V"\nraw = [0, 65535]',
        "%MW109",
        "%QX0.0",
    ),
    "m221": _Hardware(
        'url = "rtu:COM3?baud=19200&parity=E"   # or "rtu:/dev/ttyUSB0", "tcp://ADDRESS:502"',
        "rig.txt",
        f'io = "%IW1.0"                 # module and channel\n{_TM3}\n{_STATUS}',
        f'io = "%QW1.0"\n{_TM3}',
        "%M1",
        "%Q0.0",
    ),
    "m241": _Hardware(
        _TCP,
        "rig.xml",
        f'io = "%IW2"                   # as in the module\'s I/O Mapping\n{_TM3}\n{_STATUS}\n'
        'status_io = "%IB12"           # the channel\'s diagnostic byte, from there too',
        f'io = "%QW2"\n{_TM3}',
        "%MW109",
        "%QX0.0",
    ),
    "m340": _Hardware(
        _TCP,
        "rig.xst",
        'io = "%IW0.1.0"               # rack, slot and channel\n'
        f"raw = [0, 10000]              {_MA}\n{_STATUS}",
        f'io = "%QW0.2.0"\nraw = [0, 10000]              {_MA}',
        "%M1",
        "%Q0.3.0",
    ),
    "arduino": _Hardware(
        'url = "rtu:COM3?baud=38400&parity=N"   '
        '# the IDE\'s Tools > Port; on Linux, "rtu:/dev/ttyACM0?..."\n'
        'board = "uno"                 # or "nano", "mega"\n'
        "connect_delay = 2.5           # s; the board resets when its port opens",
        "rig.ino",
        'io = "A0"\n'
        f"raw = [180, 901]              {_MA}, through 220 ohms to GND. 5 V is 1023\n{_NO_STATUS}",
        'io = "D9"                     '
        "# PWM. Fit 10 kilohms to GND: the pin floats while the board resets\n"
        "raw = [0, 255]                # always off, and always on",
        "coil:0",
        "D7",
        ("holding:0", "holding:10", "holding:2", "holding:11", "holding:1"),
    ),
}
# These keys describe the process, so they are the same for every make.
_PROCESS_KEYS = re.compile(r"(?m)^(?:range|unit|cycle|min_on|min_off) = .*")


def write_starter(folder: Path, kind: str, make: str | None) -> Path:
    """Write rig.toml in `folder`, which is made if need be. An existing file is never replaced."""
    path = folder / "rig.toml"
    try:
        if path.exists():
            raise InputError(f"{path}: exists already, and is left as it is. Give another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Give another folder."
        ) from None
    RigEditor(path, starter(kind, make).encode()).save(path)
    return path


def starter(kind: str, make: str | None) -> str:
    """With a make, the kind's starter keeps its loop, and gets that PLC's words and channels."""
    text = (files("rigloop.rig.starters") / f"{kind}.toml").read_text(encoding="utf-8")
    if make is None:
        return text
    hardware = _HARDWARE[make]
    load, switch_io = "the program to load into the PLC", hardware.switch_io
    relay_note, run_note = "the relay's channel", "the drive's start contact"
    if make == "arduino":
        text, load = _in_manual(text), "the sketch: open it in the Arduino IDE, and upload it"
        switch_io = "D8" if kind == "drive" else switch_io
        relay_note = 'high is on. Many relay modules are on when low: then write "!D7"'
        run_note = "high to run. It needs a resistor to GND too"
    head, loops_header, rest = text.partition("[loops.")
    (sensor, measured), (actuator, driven) = re.findall(r"(?s)\[signals\.(\w+)\](.*?)\n\n", head)
    reading, command, readback, beat, echo = hardware.words
    switch, channel = f'address = "{hardware.switch_address}"', f'io = "{switch_io}"'
    if kind == "relay":
        output = f"{switch}\n{_commented(channel, relay_note)}\n{_process_keys(driven)}"
    else:
        output = f'address = "{command}"\n{hardware.analogue}\n{_process_keys(driven)}\n'
        output += _commented(f'readback = "{readback}"', "what the PLC really applies")
    if kind == "drive":
        output += f"\nrun = {{ {switch}, {channel} }}   # {run_note}"
    takes_over = '# on_lost_pc = "control"      # or let it go on with a loop that is in auto\n'
    return f"""\
# A rigloop rig file. The channels and counts are examples: take yours from the PLC's configuration.
#
#   rigloop plc-code rig.toml -o {hardware.program_file:<8}  {load}
#   rigloop check rig.toml --watch         read the real PLC, and compare the values with a meter
#   rigloop sim rig.toml                   a simulated PLC, and in a second terminal:
#   rigloop run rig.toml --sim             a rehearsal against it
#   rigloop run rig.toml                   control the real rig
#
# Load the program again after you change a channel, an address, a range or a safe_output.
version = 1

[plcs.main]
make = "{make}"
{hardware.plc}
# The PLC copies beat to echo, and makes its outputs safe if the beat stops for `timeout` seconds.
watchdog = {{ beat = "{beat}", echo = "{echo}", timeout = 3.0 }}
{takes_over * (make not in ("m221", "arduino"))}
[signals.{sensor}]
{_commented(f'address = "{reading}"', "what rigloop reads. The program copies `io` to it")}
{hardware.sensor}
{_process_keys(measured)}

[signals.{actuator}]
{output}

{loops_header}{rest}"""


def _process_keys(table: str) -> str:
    return "\n".join(_PROCESS_KEYS.findall(table))


def _commented(line: str, comment: str) -> str:
    return f"{line:<29} # {comment}"


def _in_manual(text: str) -> str:
    """An Arduino's starter can drive real pins with no edit, so it must not start in auto."""
    text = re.sub(r"(?m)^schedule = .*\n", "", text)
    mode = _commented('mode = "manual"', "at the first start. Switch to auto on the dashboard")
    return re.sub(r"(?m)^mode = .*", mode, text)
