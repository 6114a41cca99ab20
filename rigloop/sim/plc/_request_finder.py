"""Picks RTU requests out of a line's bytes, among noise, other units' replies and our own echo."""

from pymodbus.framer import FramerRTU

_SHORTEST_FRAME, _LONGEST_FRAME = 4, 256
_FIXED_SIZE = dict.fromkeys(range(1, 7), 8)
_COUNTED = (15, 16)  # functions whose seventh byte counts the data


class RequestFinder:
    """`may_echo` is for an RS-485 adapter, which may hand back what is sent."""

    def __init__(self, *, may_echo: bool) -> None:
        self._may_echo = may_echo
        self._heard = b""
        self._echo_due = b""

    def sent(self, reply: bytes) -> None:
        self._echo_due = reply if self._may_echo else b""

    def hear(self, arrived: bytes) -> bytes | None:
        """The request that `arrived` completes, with its unit and CRC."""
        self._heard = self._heard[-_LONGEST_FRAME:] + arrived
        # The reply to a single write equals the request, so its echo must not be answered.
        if self._echo_due and self._echo_due in self._heard:
            self._heard, self._echo_due = self._heard.partition(self._echo_due)[2], b""
        for start in range(len(self._heard) - _SHORTEST_FRAME + 1):
            if request := _request_at(self._heard, start):
                self.begin_again()
                return request
        return None

    def begin_again(self) -> None:
        """After a request or a silence. If a due echo has not come, the adapter makes none."""
        self._may_echo &= not self._echo_due
        self._heard = self._echo_due = b""


def _request_at(heard: bytes, start: int) -> bytes | None:
    rest = heard[start:]
    function = rest[1]
    if function in _COUNTED:
        size = 9 + int.from_bytes(rest[6:7])
    elif function in _FIXED_SIZE or (start == 0 and function < 0x80):
        size = _FIXED_SIZE.get(function, len(rest))  # any other function is to be refused
    else:
        return None
    frame = rest[:size]
    whole = len(frame) == size and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:]))
    return frame if whole else None
