"""The API's history routes: trends from a thread, and CSV from a process."""

import asyncio
import math
import re
import sqlite3
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial

from aiohttp import web

from rigloop._errors import RigloopError
from rigloop.files.history.export import history_csv
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web._api import loop_named, require_known, signal_named
from rigloop.runtime.web._csv_worker import first_piece, next_piece
from rigloop.runtime.web._replies import Refusal
from rigloop.runtime.web._trend import TrendQuery
from rigloop.workers import WorkerPool

MAX_POINTS = 5000
MAX_AT_ONCE = {"trends": 16, "downloads": 2}

_DEFAULT_POINTS = 1000
_DEFAULT_SPAN = 600.0
_QUERY_TIMEOUT = 30.0
_READER_TIMEOUT = 30.0
_LATEST_MS = 1e14


class HistoryApi:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        # Not the default executor, which saves the rig's state.
        self._queries = ThreadPoolExecutor(2, "rigloop-trend")
        self._at_work: Counter[str] = Counter()

    def close(self) -> None:
        self._queries.shutdown(wait=False, cancel_futures=True)

    async def trend(self, request: web.Request) -> web.Response:
        require_known(request, "from", "to", "points")
        if "loop" in request.match_info:
            table, name = "scans", loop_named(self._runtime, request.match_info["loop"])
        else:
            table, name = "signals", signal_named(self._runtime, request.match_info["signal"])
        start, end = self._window(request, _DEFAULT_SPAN)
        points = int(_number(request, "points", _DEFAULT_POINTS, 2, MAX_POINTS))
        query = TrendQuery(self._runtime.data_dir, name, start, end, points, table)
        with self._one_of_the("trends"):
            try:
                async with asyncio.timeout(_QUERY_TIMEOUT):
                    text = await asyncio.wrap_future(self._queries.submit(query.run))
            except TimeoutError:
                raise Refusal(503, "that is too much history at once. Ask for less.") from None
            except (sqlite3.Error, OSError) as error:
                raise Refusal(503, f"the history cannot be read ({error}).") from None
            finally:
                query.cancel()
        return web.json_response(text=text)

    async def csv(self, request: web.Request) -> web.StreamResponse:
        runtime = self._runtime
        events = request.path.endswith("events.csv")
        require_known(request, "from", "to", *([] if events else ["loop", "signal"]))
        loops = [loop_named(runtime, name) for name in request.query.getall("loop", [])]
        signals = [signal_named(runtime, name) for name in request.query.getall("signal", [])]
        if loops and signals:
            raise Refusal(400, "loop and signal have different columns. Ask for one at a time.")
        start, end = self._window(request, math.inf)
        export = partial(
            history_csv, runtime.data_dir, start, end, events=events, loops=loops, signals=signals
        )
        name = re.sub(r"[^A-Za-z0-9_-]+", "-", runtime.rig.path.stem).strip("-") or "rig"
        response = web.StreamResponse()
        response.headers["Content-Type"] = "text/csv; charset=utf-8"
        disposition = f'attachment; filename="{name}{"-events" * events}.csv"'
        response.headers["Content-Disposition"] = disposition
        with self._one_of_the("downloads"), closing(WorkerPool(size=1)) as worker:
            try:
                piece = await asyncio.wrap_future(worker.submit(first_piece, export))
            except (RigloopError, ChildProcessError) as error:
                raise Refusal(503, str(error)) from None
            await response.prepare(request)
            try:
                while piece:
                    async with asyncio.timeout(_READER_TIMEOUT):
                        await response.write(piece)
                    piece = await asyncio.wrap_future(worker.submit(next_piece))
            except (RigloopError, ChildProcessError, TimeoutError):
                if request.transport:
                    request.transport.abort()  # half a file must not look like all of it
        return response

    def _window(self, request: web.Request, span: float) -> tuple[float, float]:
        """`from` and `to` in Unix seconds. A negative one counts back from the rig's now."""
        now = 1000 * self._runtime.clock.unix()

        def moment(key: str, default: float) -> float:
            value = _number(request, key, default, -_LATEST_MS, _LATEST_MS)
            return now + value if value < 0 else value

        end = moment("to", now)
        start = moment("from", max(end - 1000 * span, 0))
        if start > end:
            raise Refusal(400, "from is later than to. Both are Unix milliseconds.")
        return start / 1000, end / 1000

    @contextmanager
    def _one_of_the(self, kind: str) -> Iterator[None]:
        if self._at_work[kind] >= MAX_AT_ONCE[kind]:
            raise Refusal(429, f"{MAX_AT_ONCE[kind]} {kind} are under way. Try again shortly.")
        self._at_work[kind] += 1
        try:
            yield
        finally:
            self._at_work[kind] -= 1


def _number(request: web.Request, key: str, default: float, low: float, high: float) -> float:
    try:
        value = float(request.query.get(key, default))
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise Refusal(400, f"{key}: must be a number from {low:g} to {high:g}.")
    return value
