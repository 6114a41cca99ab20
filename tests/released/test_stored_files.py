"""What each release stored opens whole. Never regenerate these files with a later version.

The commit that names a folder ran its rig.toml, wrote data/, and exported the CSV files from that.
"""

import json
import shutil
import time
from pathlib import Path

import pytest

from rigloop.runtime import read_rig
from tests.rigs import rehearsal, until

HERE = Path(__file__).parent
EXPORTS = {"scans.csv": [], "events.csv": ["--events"], "room.csv": ["--signal", "room"]}
TANK_AT_THE_END = {
    "29fb704": {"setpoint": 0.7, "b": pytest.approx(0.012334337)},  # learnt; the file has 0.0122
    "6cc01ff": {"setpoint": 0.3},
}


@pytest.fixture(params=TANK_AT_THE_END)
def release(request, tmp_path):
    return shutil.copytree(HERE / request.param, tmp_path / request.param)


def exported(cli, release):
    files = [file.name for file in sorted(release.glob("*.csv"))]
    return [cli("export", release / "data", *EXPORTS[name]).out.splitlines() for name in files]


def as_released(release):
    return [file.read_text().splitlines() for file in sorted(release.glob("*.csv"))]


def test_the_history_exports_as_it_did(cli, release):
    assert exported(cli, release) == as_released(release)


async def test_a_run_carries_on_from_the_saved_state_and_adds_to_the_history(cli, release):
    data = release / "data"
    state = json.loads((data / "state-sim.json").read_text())
    (data / "state-sim.json").write_text(json.dumps(state | {"saved_at": time.time()}))
    async with rehearsal(read_rig(release / "rig.toml"), data) as (_, runtime):
        tank, oven = runtime.engine.loops.values()
        await until(lambda: tank.last_sample and oven.last_sample)
        await until(lambda: all(each["seq"] for each in runtime.status()["signals"].values()))
        status = runtime.status()["loops"]
    expected = {"mode": "auto"} | TANK_AT_THE_END[release.name]
    assert {key: status["tank"][key] for key in expected} == expected
    assert (status["oven"]["mode"], status["oven"]["trips"]) == ("tripped", ["trip_high"])
    for name, loop in (("tank", tank), ("oven", oven)):
        saved, dumped = state["loops"][name]["tuning"], loop.tuning.model_dump()
        assert {key: dumped.get(key, getattr(loop.tuning, key)) for key in saved} == saved
    for now, before in zip(exported(cli, release), as_released(release), strict=True):
        assert len(now) > len(before)
        assert now[: len(before)] == before
