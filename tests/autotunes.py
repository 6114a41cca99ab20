"""The plants and helpers that the autotune's tests share."""

from benchmarks.autotune_rigs import AtOnce
from benchmarks.processes import Process
from rigloop.autotune.in_service import InServiceAutotune
from rigloop.autotune.request import Request
from tests.experiments import config

UNKNOWN_OVEN = config("unknown-oven")
OVEN = Process("creep", (576.0, 1.5), (36000.0, 660.0, 1.0), 30.0, 30.0, 690.0)
LEVEL = Process("integrator", (-0.004,), (5.0, 1.0, 0.0), 4.0, 9.0, 9.0)


def start(bench, loop, **request):
    autotune = InServiceAutotune(bench.engine, loop, Request(drain=True, **request), AtOnce())
    autotune.start("test")
    return autotune.run


def run_until(bench, condition):
    while not condition():
        bench.run_until(bench.clock.time + 1.5 * bench.loop.settings.period)
        assert bench.clock.time < 50_000
