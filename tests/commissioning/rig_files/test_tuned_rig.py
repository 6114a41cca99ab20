import tomllib
from dataclasses import replace

import numpy as np
import pytest

from rigloop._errors import InputError, RigloopError
from rigloop.commissioning.linear.closed_loop import closed_loop_response
from rigloop.commissioning.linear.tuning import LoopTuning, StateSpace, Tuning
from rigloop.commissioning.rig_files.rig_controller import rig_controller
from rigloop.commissioning.rig_files.tuned_rig import write_tuned_rig
from rigloop.commissioning.robust.analysis import robustness
from rigloop.control.linear.pid import Scan
from rigloop.files.plants.plant_file import Plant, read_plant
from rigloop.rig.reader import read_rig
from rigloop.sim.simulation import simulate
from tests.conftest import CONFIGS
from tests.rigs import rig_text

WOOD_BERRY = read_plant(CONFIGS / "plants" / "wood-berry.toml")
SWAPPED = Plant(WOOD_BERRY.G.select([0, 1], [1, 0]), time_unit="min")
BLT = Tuning(
    method="blt",
    inputs=(1, 0),
    loops=(LoopTuning(0.375, 8.29), LoopTuning(-0.075, 23.6)),
    time_unit="min",
)
TANKS = read_plant(CONFIGS / "plants" / "quadruple-tank-non-minimum-phase.toml")
TANKS_RIG = (CONFIGS / "quadruple-tank-non-minimum-phase.toml").read_text()
CROSSED = Tuning(method="simc", inputs=(1, 0), loops=(LoopTuning(0.5, 80), LoopTuning(0.4, 120)))
INTEGRALS = StateSpace(
    np.zeros((2, 2)),
    np.diag([0.375 / 8.29, -0.075 / 23.6]),
    np.array([[0.0, 1.0], [1.0, 0.0]]),
    np.array([[0.02, -0.075], [0.375, 0.0]]),
)


@pytest.mark.parametrize(
    "tuning",
    [
        replace(BLT, loops=(LoopTuning(0.375, 8.29), LoopTuning(-0.075, 23.6, 0.5, "series"))),
        replace(BLT, decoupler=np.array([[1, 1.4766], [0.3402, 1]])),
        replace(BLT, loops=(), controller=INTEGRALS),
    ],
    ids=["pid", "decoupled", "state-space"],
)
def test_the_runtime_does_in_seconds_what_the_design_did_in_minutes(tmp_path, tuning):
    tuning = replace(tuning, scans=(Scan(period=1 / 6),) * 2)
    notes = write_tuned_rig(SWAPPED, tuning, tmp_path / "rig.toml")
    assert "FILL IN" in notes[1]
    rig = read_rig(tmp_path / "rig.toml")
    starts = [loop.schedule[0][0] for loop in rig.loops.values()]
    traces = simulate(rig, starts[1] + 3000).loops
    design = closed_loop_response(SWAPPED, tuning).auto
    for i, trace in enumerate(traces.values()):
        expected = sum(
            np.interp((np.array(trace.time) - start) / 60, design.time, design.outputs[:, i, k])
            for k, start in enumerate(starts)
        )
        assert abs(trace.true_value - expected).max() < 0.025
    steps = [trace.steps[0].overshoot for trace in traces.values()]
    assert max(steps) == pytest.approx(design.overshoot, abs=1.5)


def test_a_new_rig_takes_any_names_an_operating_point_and_a_spare_input(tmp_path):
    plant = Plant(
        [["2/(5*s+1)", 0.1, 0], [0, "0.1/(s+1)", "-3*exp(-s)/(4*s+1)"]],
        inputs=['a"b', "a.b", "T [°C]"],
        outputs=["a/b", "höhe 2"],
        operating_point=replace(TANKS.operating_point, inputs=[3, -4, 0], outputs=[-20, 7]),
    )
    tuning = Tuning(method="x", inputs=(0, 2), loops=(LoopTuning(1, 5), LoopTuning(-0.4, 4)))
    write_tuned_rig(plant, tuning, tmp_path / "rig.toml")
    traces = simulate(read_rig(tmp_path / "rig.toml"), 100).loops.values()
    assert [trace.true_value[5] for trace in traces] == pytest.approx([-20, 7])
    assert all(trace.steps[0].settling_time for trace in traces)


def retuned(folder, text, tuning=CROSSED, plant=TANKS, **options):
    (folder / "old.toml").write_text(text)
    notes = write_tuned_rig(plant, tuning, folder / "new.toml", rig=folder / "old.toml", **options)
    assert (folder / "old.toml").read_text() == text
    return read_rig(folder / "new.toml"), " ".join(notes)


def test_a_copy_keeps_every_comment_and_its_mode(tmp_path):
    rig, notes = retuned(tmp_path, TANKS_RIG)
    comments = [line[line.index("#") :] for line in TANKS_RIG.splitlines() if "#" in line]
    assert all(comment in rig.path.read_text() for comment in comments)
    assert [(loop.output, loop.mode) for loop in rig.loops.values()] == [
        ("pump2", "manual"),
        ("pump1", "manual"),
    ]
    assert "`auto=True`" in notes


@pytest.mark.parametrize("name", ["old.toml", "new.toml"])
def test_a_tuned_file_keeps_its_encoding_and_line_ends(tmp_path, name):
    old = tmp_path / "old.toml"
    old.write_bytes(f"# Behälter\n{TANKS_RIG}".replace("\n", "\r\n").encode("cp1252"))
    write_tuned_rig(TANKS, CROSSED, tmp_path / name, rig=old, overwrite=True)
    content = (tmp_path / name).read_bytes()
    assert "# Behälter\r\n".encode("cp1252") in content
    assert content.count(b"\n") == content.count(b"\r\n")


def test_actuators_keep_their_safeguards_and_measurements_theirs(tmp_path):
    text = rig_text(
        {
            "signals.dry.address": "%M1",
            "loops.level1.safe_output": 0.5,
            "loops.level1.output_limits": [0.5, 6.0],
            "loops.level1.trip_high": {"limit": 9.0, "output": 0.7},
            "loops.level1.interlocks": [{"signal": "dry", "output": 0.1}],
            "loops.level1.controller": {"kind": "pid", "k": 1, "td": 3, "feedforward": "level2"},
            "loops.level2.rate_limit": 0.2,
        },
        TANKS_RIG,
    )
    rig, notes = retuned(tmp_path, text, auto=True)
    one, two = rig.loops.values()
    assert (one.output, one.safe_output, one.output_limits, one.rate_limit) == (
        "pump2",
        0,
        None,
        0.2,
    )
    assert (two.output, two.safe_output, two.output_limits, two.rate_limit) == (
        "pump1",
        0.5,
        (0.5, 6),
        None,
    )
    assert (one.setpoint, one.trip_high.limit, one.trip_high.output) == (6.6, 9.0, None)
    assert (two.setpoint, two.trip_high.limit, two.mode) == (6.8, 9.5, "auto")
    assert [(i.signal, i.output) for i in one.interlocks] == [("dry", None)]
    assert [(i.signal, i.output) for i in two.interlocks] == [("dry", 0.1)]
    assert (one.controller.k, one.controller.td, one.feedforward) == (0.5, 0, None)
    assert "feedforward" in notes
    assert "no comments" not in notes


@pytest.mark.parametrize(
    "loops",
    [
        """[Loops]  # kept
level1 = { measure = "level1", Output = "pump1", period = 1, Safe-Output = 1 }
level2 = { measure = "level2", output = "pump2", period = 1, safe_output = 2 }
""",
        """[loops]  # kept
level1.measure = "level1"
level2.measure = "level2"
level1.output = "pump1"
level2.output = "pump2"
level1.period = 1
level2.period = 1
level1.safe_output = 1
level2.safe_output = 2
""",
    ],
    ids=["inline", "dotted"],
)
def test_other_layouts_of_a_rig_file(tmp_path, loops):
    text = TANKS_RIG[: TANKS_RIG.index("[loops.")] + loops
    rig, notes = retuned(tmp_path, text)
    assert [(x.output, x.safe_output, x.controller.ti) for x in rig.loops.values()] == [
        ("pump2", 2, 80),
        ("pump1", 1, 120),
    ]
    assert ("# kept" in rig.path.read_text()) != ("no comments" in notes)


def test_retuning_drops_the_old_decoupler_and_still_finds_the_plant_file(tmp_path):
    path = tmp_path / "new.toml"
    write_tuned_rig(
        WOOD_BERRY, replace(BLT, inputs=(0, 1)), path, rig=CONFIGS / "wood-berry-rig.toml"
    )
    table = tomllib.loads(path.read_text())
    assert "groups" not in table
    assert table["loops"]["top"]["controller"] == {"kind": "pid", "k": 0.375, "ti": 497.4}
    assert simulate(read_rig(path), 20).loops["top"].true_value[-1] == pytest.approx(96, abs=0.01)


def test_a_state_space_controller_replaces_the_pids(tmp_path):
    straight = replace(INTEGRALS, c=INTEGRALS.c[::-1], d=INTEGRALS.d[::-1])
    tuning = replace(BLT, inputs=(0, 1), loops=(), controller=straight)
    write_tuned_rig(WOOD_BERRY, tuning, tmp_path / "new.toml", rig=CONFIGS / "wood-berry-rig.toml")
    rig = read_rig(tmp_path / "new.toml")
    assert [loop.controller for loop in rig.loops.values()] == [None, None]
    assert rig.groups["column"].state_space.b[0][0] == pytest.approx(0.375 / 8.29 / 60)


def test_a_slow_scan_is_warned_of_and_then_refused(tmp_path):
    def scanning(period):
        return rig_text({f"loops.level{i}.period": period for i in (1, 2)}, TANKS_RIG)

    fast = replace(CROSSED, loops=(LoopTuning(0.9, 80), LoopTuning(0.9, 120)))
    with pytest.raises(
        RigloopError, match="period and filter_time would make this tuning unstable"
    ):
        retuned(tmp_path, scanning(150), fast)
    assert not (tmp_path / "new.toml").exists()
    assert "raise the sensitivity peak" in retuned(tmp_path, scanning(50), fast)[1]


def test_nothing_is_written_for_an_unstable_tuning_or_other_names(tmp_path):
    with pytest.raises(RigloopError, match="is unstable"):
        retuned(tmp_path, TANKS_RIG, replace(CROSSED, inputs=(0, 1), stable=True))
    with pytest.raises(InputError, match="exactly one loop must have measure = 'y1'"):
        retuned(tmp_path, TANKS_RIG, plant=Plant(TANKS.G))
    assert not (tmp_path / "new.toml").exists()


# In the other order than the rig's loops, as the history sorts them by name.
RECORDED = Plant(
    TANKS.G.select([1, 0], [1, 0]),
    inputs=["level2.output", "level1.output"],
    outputs=["level2.measurement", "level1.measurement"],
)


def test_a_plant_from_the_history_is_matched_by_its_loops(tmp_path):
    rig, notes = retuned(tmp_path, TANKS_RIG, plant=RECORDED)
    assert [(x.output, x.controller.ti) for x in rig.loops.values()] == [
        ("pump2", 120),
        ("pump1", 80),
    ]
    assert 'inputs = ["pump2", "pump1"]' in notes

    straight = tmp_path / "straight.toml"
    laws = {f"loops.level{i}.controller": {"kind": "pid", "k": i} for i in (1, 2)}
    straight.write_text(rig_text(laws, TANKS_RIG))
    assert robustness(RECORDED, read_rig(straight)).controller.gain().tolist() == [[2, 0], [0, 1]]


def test_a_loops_name_no_longer_tells_its_input_once_the_pairing_has_changed(tmp_path):
    rig, _ = retuned(tmp_path, TANKS_RIG)
    with pytest.raises(InputError, match="old output or its new one"):
        robustness(RECORDED, rig)
    with pytest.raises(InputError, match="old output or its new one"):
        write_tuned_rig(RECORDED, CROSSED, tmp_path / "again.toml", rig=rig.path)
    assert not (tmp_path / "again.toml").exists()
    assert robustness(replace(RECORDED, inputs=["pump2", "pump1"]), rig).stable


def test_the_example_steps_suit_outputs_in_unlike_units(tmp_path):
    plant = Plant([["1e-3/(5*s+1)", "3e-4/(5*s+1)"], ["300/(5*s+1)", "1e3/(5*s+1)"]])
    tuning = Tuning(method="x", inputs=(0, 1), loops=(LoopTuning(1e3, 5), LoopTuning(1e-3, 5)))
    notes = write_tuned_rig(plant, tuning, tmp_path / "rig.toml")
    duration, design = float(notes[0].split()[-1]), closed_loop_response(plant, tuning).auto
    for trace in simulate(read_rig(tmp_path / "rig.toml"), duration).loops.values():
        (step,) = trace.steps
        assert step.overshoot < 1
        assert step.settling_time == pytest.approx(design.settling_time, rel=0.05)


def test_a_plant_too_fast_for_any_scan_is_not_told_to_scan_faster(tmp_path):
    plant = Plant([["exp(-0.5*s)/(3*s+1)"]], time_unit="ms")
    tuning = Tuning(method="simc", inputs=(0,), loops=(LoopTuning(3, 3),), time_unit="ms")
    with pytest.raises(RigloopError, match=r"No period can be under.*time_unit"):
        write_tuned_rig(plant, tuning, tmp_path / "rig.toml")


def with_a_pi(tmp_path, config, signals, tuning, changes=None):
    """The notes of a PI for this example rig, on a lag of 250 s with a delay of 15 s."""
    plant = Plant([["0.7*exp(-15*s)/(250*s+1)"]], inputs=signals[:1], outputs=signals[1:])
    rig, out = tmp_path / "rig.toml", tmp_path / "out.toml"
    text = (CONFIGS / f"{config}.toml").read_text(encoding="utf-8")
    rig.write_text(rig_text(changes, text), encoding="utf-8")
    pi = Tuning(method="simc", inputs=(0,), loops=(LoopTuning(*tuning),))
    notes = write_tuned_rig(plant, pi, out, rig=rig, overwrite=True)
    return plant, read_rig(out), " ".join(notes)


@pytest.mark.parametrize(
    ("cycle", "told"), [(2.0, None), (30.0, "raise the sensitivity peak"), (120.0, "swing")]
)
def test_a_relays_cycle_that_matters_is_named(tmp_path, cycle, told):
    changes = {"signals.heater.cycle": cycle}
    signals = ("heater", "temperature")
    plant, rig, notes = with_a_pi(tmp_path, "relay-heater", signals, (12.0, 120.0), changes)
    assert (told in notes) if told else ("cycle" not in notes)
    assert any("cycle" in warning for warning in rig_controller(plant, rig)[1]) == bool(told)


def test_the_loss_of_an_upper_tanks_limit_or_a_groups_law_is_told(tmp_path):
    assert "upper tank" in with_a_pi(tmp_path, "two-tanks", ("pump", "lower"), (1.0, 100.0))[2]
    changes = {"loops.lower.controller": None, "groups.g": {"loops": ["lower"], "law": "mine:Law"}}
    notes = with_a_pi(tmp_path, "two-tanks", ("pump", "lower"), (1.0, 100.0), changes)[2]
    assert "mine:Law of groups.g is removed" in notes
