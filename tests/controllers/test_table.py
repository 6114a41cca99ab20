"""A kind that rigloop has never heard of needs only its own module and one line in the table."""

from typing import Literal

import pytest

from rigloop import InputError
from rigloop.controllers.abilities import KnowsItsSpeed, tank_model_of, time_scale_of
from rigloop.controllers.kind import ControllerSettings
from rigloop.controllers.table import KINDS
from rigloop.files.toml import KeyProblem
from rigloop.runtime.web._api import faceplate
from tests.rigs import QUIET, TANK, Bench, make_rig
from tests.served import served


class OnOffSettings(ControllerSettings):
    """The output is `on` while the measurement is below the setpoint, unless `inhibit` is set."""

    SIGNAL_KEYS = ("inhibit",)

    kind: Literal["on-off"]
    on: float
    off: Literal["lowest", "half"] = "lowest"
    inhibit: str | None = None

    def check_output(self, highest):
        if self.on > highest:
            raise KeyProblem(["on"], f"must be {highest:g} or less.")

    def make_law(self, period, limits):
        return OnOff(self, limits)


class OnOff:
    def __init__(self, settings, limits):
        self.settings = settings
        self.off = limits.low if settings.off == "lowest" else settings.on / 2

    def reset(self, scan):
        pass

    def track(self, applied):
        pass

    def update(self, scan):
        wanted = scan.measurement < scan.setpoint and not scan.signals.get(self.settings.inhibit)
        return self.settings.on if wanted else self.off


RIG = QUIET | {
    "loops.tank.controller": {"kind": "On-Off", "on": 0.8, "inhibit": "door"},
    "loops.tank.mode": "auto",
    "loops.tank.setpoint": 0.5,
    "signals.door": {"address": "%MW50", "range": [0, 1]},
    "sim.plants.tank": TANK,
}


def with_keys(**keys):
    return RIG | {"loops.tank.controller": RIG["loops.tank.controller"] | keys}


@pytest.fixture(autouse=True)
def on_off_in_the_table(monkeypatch):
    monkeypatch.setitem(KINDS, "on-off", OnOffSettings)


def test_it_is_simulated_and_retuned():
    bench = Bench(RIG)
    bench.run_until(200)
    assert set(bench.pumped[-50:]) == {0.0, 0.8}
    assert bench.levels[-50:] == pytest.approx([0.5] * 50, abs=0.015)
    bench.command(tuning={"on": 0.5})
    bench.run_until(300)
    assert set(bench.pumped[-50:]) == {0.0, 0.5}
    assert "on 0.8 to 0.5" in [event.text for event in bench.events]


def test_its_law_reads_a_second_signal():
    bench = Bench(RIG | {"sim.start.door": 1.0})
    bench.run_until(20)
    assert (bench.loop.mode, max(bench.pumped)) == ("auto", 0.0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"on": 9.0}, r"line \d+: loops.tank.controller.on: must be 2 or less"),
        ({"inhibit": "dor"}, "controller.inhibit: there is no signal 'dor'"),
        ({"ti": 1.0}, "controller.ti: unknown key"),
        ({"kind": "fuzzy"}, 'controller.kind: must be "tank", .* or "on-off"'),
    ],
)
def test_a_rig_file_gets_its_checks(keys, message):
    with pytest.raises(InputError, match=message):
        make_rig(with_keys(**keys))


@pytest.mark.parametrize(
    ("tuning", "message"),
    [
        ({"on": 9.0}, "tuning.on: must be 2 or less"),
        ({"inhibit": "level"}, "tuning.inhibit: can only be changed in the rig file"),
    ],
)
def test_a_command_gets_its_checks(tuning, message):
    with pytest.raises(InputError, match=message):
        Bench(RIG).command(tuning=tuning)


def test_the_dashboard_is_told_its_form(tmp_path):
    with served(tmp_path, RIG) as rig:
        meta = rig.get("/api/loops/tank")["meta"]
    assert meta["tuning"] == {"kind": "on-off", "on": 0.8, "off": "lowest", "inhibit": "door"}
    assert meta["faceplate"] == {
        "drawing": "gauge",
        "summary": "on-off",
        "form": [["on", "on", ""], ["off", "off", ["lowest", "half"]]],
    }


def test_a_field_shows_its_unit_only_if_the_signals_have_theirs():
    tank = make_rig().loops["tank"].controller
    assert ("b", "Pump gain b", "m/(V\u00b7s)") in faceplate(tank, "m", "V")["form"]
    assert ("b", "Pump gain b", "") in faceplate(tank, "m", "")["form"]


def test_it_has_only_the_abilities_that_it_names():
    class WithModelKey(OnOffSettings):
        model: str = "a key of its own"

    class Unfinished(OnOffSettings, KnowsItsSpeed):
        def time_scale(self, period):
            return 5.0

    settings = WithModelKey(kind="on-off", on=1.0)
    assert tank_model_of(settings) is None
    assert time_scale_of(settings, 0.5) == time_scale_of(None, 0.5) == 50
    with pytest.raises(TypeError, match="response_time"):
        Unfinished(kind="on-off", on=1.0)
