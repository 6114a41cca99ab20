"""Reads watched signals, so that one that gets no reply hardly delays the others or the loops."""

from collections.abc import Callable

from rigloop.drivers.interface import Batch, Connection, Failures, LinkDown, Values
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.settings import Points
from rigloop.runtime.engine.exchange import Exchange, SharedPlcExchange
from rigloop.runtime.engine.scan import Scan

_SCANS_OF_REST = 50


def batch_for(device: Connection, scan: Scan, exchange: Exchange) -> Batch:
    if isinstance(exchange, SharedPlcExchange):
        return _WatchBatch(device, exchange.points, lambda: not exchange.health.problem)
    if scan.only_watches:
        return _WatchBatch(device, exchange.points, lambda: None)
    return device.batch(exchange.points)


class _WatchBatch:
    """Some devices answer a wrong address with silence, and each such read costs a timeout.

    After a timeout the signals are read one by one. The one that is silent, while its PLC answers
    otherwise, is left out for a while. `link_is_up` gives the loops' view of the link, or None if
    no loop uses it.
    """

    def __init__(
        self, device: Connection, points: Points, link_is_up: Callable[[], bool | None]
    ) -> None:
        self._device, self._points, self._link_is_up = device, points, link_is_up
        self._together = device.batch(points)
        self._apart = {name: device.batch({name: point}) for name, point in points.items()}
        self._scan = self._rejoin_at = 0
        self._resting_until: dict[str, int] = {}

    async def read(self) -> dict[str, Reading]:
        self._scan += 1
        if self._link_is_up() is False:
            self._rejoin_at = 0
            self._resting_until.clear()
            raise LinkDown("the link is down")
        if self._scan < self._rejoin_at or self._resting_until:
            return await self._read_apart()
        try:
            return await self._together.read()
        except LinkDown:
            self._rejoin_at = self._scan + _SCANS_OF_REST
            raise

    async def _read_apart(self) -> dict[str, Reading]:
        readings: dict[str, Reading] = {}
        due = [name for name in self._apart if self._resting_until.get(name, 0) <= self._scan]
        for name in due if due or self._link_is_up() else list(self._apart):
            try:
                readings |= await self._apart[name].read()
            except LinkDown:
                self._apart[name] = self._apart.pop(name)  # next time the others go first
                if not (readings or self._link_is_up()):
                    raise
                self._resting_until[name] = self._scan + _SCANS_OF_REST
                break  # at most one timeout in a scan
            self._resting_until.pop(name, None)
        silent = Reading(None, None, Quality.STALE, "no reply. Check its address")
        return {name: readings.get(name, silent) for name in self._points}

    async def write(self, values: Values, *, connect: bool = False) -> Failures:
        return await self._together.write(values, connect=connect)
