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
from threading import Event

from aiohttp import web

from rigloop._errors import RigloopError
from rigloop.files.history.export import history_csv
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web._api import require_known
from rigloop.runtime.web._csv_worker import first_piece, next_piece
from rigloop.runtime.web._replies import Refusal, existing
from rigloop.runtime.web._trend import trend_json
from rigloop.workers import WorkerPool

MAX_POINTS = 5000
MAX_AT_ONCE = {"trends": 16, "downloads": 2}

_DEFAULT_POINTS = 1000
_DEFAULT_LENGTH = 600.0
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
        engine, folder, route = self._runtime.engine, self._runtime.data_dir, request.match_info
        if "loop" in route:
            table, name = "scans", existing("loop", route["loop"], engine.loops)
        else:
            table, name = "signals", existing("watched signal", route["signal"], engine.signals)
        span, cancel = self._span(request, _DEFAULT_LENGTH), Event()
        points = int(_number(request, "points", _DEFAULT_POINTS, 2, MAX_POINTS))
        query = partial(trend_json, folder, table, name, span, points, cancel)
        with self._one_of_the("trends"):
            try:
                async with asyncio.timeout(_QUERY_TIMEOUT):
                    text = await asyncio.wrap_future(self._queries.submit(query))
            except TimeoutError:
                raise Refusal(503, "that is too much history at once. Ask for less.") from None
            except (sqlite3.Error, OSError) as error:
                raise Refusal(503, f"the history cannot be read ({error}).") from None
            finally:
                cancel.set()
        return web.json_response(text=text)

    async def csv(self, request: web.Request) -> web.StreamResponse:
        runtime, engine = self._runtime, self._runtime.engine
        events = request.path.endswith("events.csv")
        require_known(request, "from", "to", *([] if events else ["loop", "signal"]))
        given = request.query.getall
        loops = [existing("loop", name, engine.loops) for name in given("loop", [])]
        signals = [existing("watched signal", name, engine.signals) for name in given("signal", [])]
        if loops and signals:
            raise Refusal(400, "loop and signal have different columns. Ask for one at a time.")
        start, end = self._span(request, math.inf)
        export = partial(
            history_csv, runtime.data_dir, start, end, events=events, loops=loops, signals=signals
        )
        name = re.sub(r"[^A-Za-z0-9_-]+", "-", runtime.rig.path.stem).strip("-") or "rig"
        disposition = f'attachment; filename="{name}{"-events" if events else ""}.csv"'
        headers = {"Content-Type": "text/csv; charset=utf-8", "Content-Disposition": disposition}
        response = web.StreamResponse(headers=headers)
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

    def _span(self, request: web.Request, length: float) -> tuple[float, float]:
        """`from` and `to` in Unix seconds. A negative one counts back from the rig's now."""
        now = 1000 * self._runtime.clock.unix()

        def moment(key: str, default: float) -> float:
            value = _number(request, key, default, -_LATEST_MS, _LATEST_MS)
            return now + value if value < 0 else value

        end = moment("to", now)
        start = moment("from", max(end - 1000 * length, 0))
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
