"""An autotune on an output whose word does not hold the test's commands."""

from collections import deque

import pytest

from benchmarks.autotune_rigs import AtOnce
from rigloop.autotune.plan import plan_autotune
from rigloop.autotune.request import Request
from rigloop.identification.experiments.experiment import Aborted
from rigloop.runtime.experiments._other_writer import OtherWriterCheck
from tests.autotunes import UNKNOWN_OVEN, run_until
from tests.rigs import Bench, make_rig

WARM = {
    "sim.start.heater": 40.0,
    "sim.plants.oven.rest_outputs": [80.0],
    "sim.plants.oven.rest_inputs": [40.0],
    "plcs.main.watchdog": False,
}
HEATER, COUNTS = 110, 160  # its word, and the counts in 1 %


def autotune_of_the_oven():
    return plan_autotune(make_rig(WARM, UNKNOWN_OVEN), "oven", Request(pi=True), AtOnce())


def autotune(device):
    """After each scan, the heater's word becomes `device(command, its last value, temperature)`."""
    run = autotune_of_the_oven()
    bench = Bench(base=run.rig)
    plc, word = bench.simulated.plcs["main"], [40.0]

    def overwrite(_):
        word[0] = device(bench.loop.output, word[0], bench.loop.measurement)
        plc.write("holding", HEATER, [4000 + round(COUNTS * word[0])])

    bench.engine.journal.sample_listeners.append(overwrite)
    run.attach(bench.engine)
    run_until(bench, lambda: run.ended)
    return run


@pytest.mark.parametrize("gain", [0.0, 2.0, 20.0], ids=["still", "quiet", "noisy"])
def test_a_panel_controller_in_auto_stops_the_test_by_its_first_step(gain):
    run = autotune(lambda _command, _word, temperature: 40 + min(gain * (80 - temperature), 9))
    assert run.failure.startswith("another writer has the output: heater reads")
    assert len(set(run.log().inputs[:, 0])) <= 2


def test_a_word_that_wanders_off_is_noticed_while_the_command_ramps():
    check = OtherWriterCheck(autotune_of_the_oven().experiment.loops[0], 40.0)
    for scan in range(3):
        check.update(40.0 + scan, 35.0 - scan)
    with pytest.raises(Aborted, match="another writer"):
        check.update(43.0, 32.0)


def delayed(scans):
    on_the_way = deque([40.0] * scans)
    return lambda command, _word, _temperature: on_the_way.append(command) or on_the_way.popleft()


@pytest.mark.parametrize(
    "device",
    [
        lambda command, _word, _temperature: min(command, 42.0),
        lambda command, word, _temperature: word + min(max(command - word, -0.2), 0.2),
        delayed(10),
    ],
    ids=["a limit", "a ramp", "a delay"],
)
def test_a_device_that_limits_or_lags_gives_only_a_warning(device):
    run = autotune(device)
    assert "another writer" not in (run.failure or "")
    assert any("did not always apply heater" in text for text in run.experiment.warnings)
