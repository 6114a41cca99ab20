"""A simulated rig with its dashboard, in a thread, for tests that talk to it over HTTP."""

import asyncio
import http.client
import json
import math
import sqlite3
import threading
from contextlib import closing, contextmanager
from functools import partial
from urllib.parse import urlsplit

from rigloop.autotune.service import Autotunes
from rigloop.cli._live import run_async
from rigloop.drivers.modbus.endpoint import TcpEndpoint
from rigloop.files.history.database import HISTORY_FILE, SCHEMA
from rigloop.rig.reader import read_rig
from rigloop.rig.sim import SimEvent
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web.dashboard import dashboard
from rigloop.sim.simulator import Simulator
from tests.rigs import LONG_TIMEOUTS, rig_text, running, until

TOKEN = "a-token-for-tests-only"


class Served:
    """Has `rig_file`, `runtime`, `simulator` and `url`."""

    def ask(self, path, body=None, **headers):
        """(status, content). A body makes it a POST. Content_Type stands for Content-Type."""
        headers = {"Content-Type": "application/json"} | {
            key.replace("_", "-"): value for key, value in headers.items()
        }
        body = json.dumps(body) if isinstance(body, dict) else body
        with closing(http.client.HTTPConnection(*self.address, timeout=30)) as connection:
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            self.headers, content = response.headers, response.read()
        if response.headers.get_content_type() == "application/json":
            return response.status, json.loads(content)
        return response.status, content

    def get(self, path):
        status, content = self.ask(path)
        assert status == 200, content
        return content

    @property
    def address(self):
        return urlsplit(self.url).hostname, urlsplit(self.url).port

    @property
    def tank(self):
        return next(iter(self.runtime.engine.loops.values()))

    def inject(self, **event):
        self.event_loop.call_soon_threadsafe(self.simulator.process.inject, SimEvent(**event))

    def clear(self):
        self.event_loop.call_soon_threadsafe(self.simulator.process.clear)


@contextmanager
def served(folder, changes=None, *, speed=20.0, real=False, serve=True, rig_file=None):
    """With `real`, the runtime takes the simulator for its PLC. The port is any free one."""
    rig, ready, done, errors = Served(), threading.Event(), threading.Event(), []
    timeouts = LONG_TIMEOUTS if real or speed == 1 else {}
    changes = {"web.port": 0, "loops.tank.schedule": None, **timeouts, **(changes or {})}
    rig.rig_file = rig_file or folder / "rig.toml"
    if not rig_file:
        rig.rig_file.write_text(rig_text(changes), encoding="utf-8")

    async def run():
        rig.event_loop, settings = asyncio.get_running_loop(), read_rig(rig.rig_file)
        anywhere = TcpEndpoint("127.0.0.1", 0)
        rig.simulator = Simulator(settings, speed=1.0 if real else speed, endpoint=anywhere)
        async with rig.simulator.serving():
            endpoint = rig.simulator.endpoint
            if real:
                wired = rig_text({**changes, "plcs.main.url": str(endpoint)})
                rig.rig_file.write_text(wired, encoding="utf-8")
                rig.runtime = Runtime(read_rig(rig.rig_file))
            else:
                rig.runtime = Runtime(settings, simulator=endpoint, speed=speed)
            service = partial(
                dashboard,
                serve=serve,
                autotunes=Autotunes(rig.runtime),
                on_listening=partial(setattr, rig, "url"),
            )
            async with running(rig.runtime, [service]):
                await until(lambda: rig.tank.last_sample)
                ready.set()
                await until(done.is_set, math.inf)

    def work():
        try:
            run_async(run())
        except BaseException as error:
            errors.append(error)
        ready.set()

    thread = threading.Thread(target=work)
    thread.start()
    try:
        ready.wait()
        if not errors:
            yield rig
    finally:
        done.set()
        thread.join()
        if errors:
            raise errors[0]


def record_a_day(folder, end):
    """86,400 scans of `tank` at 0.5 m, up to `end`. One reads 1.25 m, and ten are bad."""
    folder.mkdir()
    odd = {40_000: 1.25} | dict.fromkeys(range(50_000, 50_010))
    rows = ((end - 86_399 + seq, odd.get(seq, 0.5), seq) for seq in range(86_400))
    with closing(sqlite3.connect(folder / HISTORY_FILE)) as database, database:
        database.executescript(SCHEMA)
        database.executemany(
            "INSERT INTO scans (time, measurement, seq, loop, setpoint, output, mode, quality) "
            "VALUES (?, ?, ?, 'tank', 0.5, 0.3, 'auto', 'good')",
            rows,
        )
