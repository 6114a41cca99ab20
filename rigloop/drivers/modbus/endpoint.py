"""The URL of a Modbus peer: a TCP port, a serial port, or the simulator's pty."""

import os
from dataclasses import dataclass
from urllib.parse import urlsplit

from rigloop._errors import suggest

_FORMS = (
    '"tcp://192.168.1.10:502", "rtu+tcp://192.168.1.10:4196", "rtu:COM3?baud=19200&parity=E" '
    'or "rtu:/dev/ttyUSB0"'
)
_PARITIES = {"n": "N", "none": "N", "e": "E", "even": "E", "o": "O", "odd": "O"}
_FIXED_GAP_ABOVE_BAUD = 19200
_FIXED_GAP = 0.00175
_STANDARD_BITS = 11  # in a character; a peer may time its gap by them even at 8N1


@dataclass(frozen=True)
class TcpEndpoint:
    host: str
    port: int
    rtu: bool = False  # RTU frames, as a plain serial-to-Ethernet converter passes them

    @property
    def framing(self) -> str:
        return "RTU" if self.rtu else "TCP"

    @property
    def identity(self) -> str:
        """Equal for two spellings of one place, as far as that can be told offline."""
        this_machine = self.host in ("localhost", "127.0.0.1", "::1", "0.0.0.0", "::")
        return f"{'localhost' if this_machine else self.host}:{self.port}"

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'rtu+' * self.rtu}tcp://{host}:{self.port}"


@dataclass(frozen=True)
class SerialEndpoint:
    port: str
    baud: int = 19200
    parity: str = "E"
    stopbits: int = 1
    pty: bool = False

    @property
    def framing(self) -> str:
        return f"{self.baud} 8{self.parity}{self.stopbits}"

    @property
    def character_time(self) -> float:
        return (9 + (self.parity != "N") + self.stopbits) / self.baud

    @property
    def gap(self) -> float:
        """The silence that separates two RTU frames, in seconds."""
        if self.baud > _FIXED_GAP_ABOVE_BAUD:
            return _FIXED_GAP
        return 3.5 * max(self.character_time, _STANDARD_BITS / self.baud)

    @property
    def identity(self) -> str:
        name = self.port.removeprefix("\\\\.\\")
        if name.upper().startswith("COM"):
            return name.upper()
        return os.path.abspath(name) if self.pty else os.path.realpath(name)  # noqa: PTH100

    def __str__(self) -> str:
        return f"pty:{self.port}" if self.pty else f"rtu:{self.port} ({self.framing})"


Endpoint = TcpEndpoint | SerialEndpoint


def parse_endpoint(url: str) -> Endpoint:
    typed, _, rest = url.strip().partition(":")
    scheme = typed.lower() if url.isprintable() else None
    if scheme in ("tcp", "rtu+tcp"):
        return _tcp_endpoint(url.strip(), rtu=scheme != "tcp")
    if scheme in ("rtu", "pty"):
        return _serial_endpoint(rest, pty=scheme == "pty")
    raise ValueError(f"{url[:80]!r} is not a Modbus URL. Write it like {_FORMS}.")


def _tcp_endpoint(url: str, *, rtu: bool) -> TcpEndpoint:
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
        extras = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
        if host and host.encode("idna") and " " not in host and port != 0 and not extras:
            return TcpEndpoint(host, port or 502, rtu)
    except ValueError:
        pass
    raise ValueError(f'{url[:80]!r} needs a host and a port, as in "tcp://192.168.1.10:502".')


def _serial_endpoint(text: str, *, pty: bool) -> SerialEndpoint:
    port, _, query = text.removeprefix("//").partition("?")
    if not port.strip():
        raise ValueError(f"the serial port's name is missing. Write it like {_FORMS}.")
    options = {"baud": "19200", "parity": "n" if pty else "e", "stopbits": "1"}
    for item in filter(None, query.lower().split("&")):
        name, _, value = (part.strip() for part in item.partition("="))
        if name not in options:
            raise ValueError(f"unknown serial option {name[:40]!r}. {suggest(name, options)}")
        options[name] = value
    baud = options["baud"]
    if not (baud.isascii() and baud.isdigit() and len(baud) < 8 and 300 <= int(baud) <= 4e6):
        raise ValueError(f"baud must be from 300 to 4000000, such as 19200, not {baud[:20]!r}.")
    if options["parity"] not in _PARITIES or options["stopbits"] not in ("1", "2"):
        raise ValueError("parity must be N, E or O, and stopbits 1 or 2.")
    parity = _PARITIES[options["parity"]]
    return SerialEndpoint(port.strip(), int(baud), parity, int(options["stopbits"]), pty)
