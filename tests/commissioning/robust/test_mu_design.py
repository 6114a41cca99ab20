"""mu-pid and dk, and their controllers on the nonlinear column."""

import math
import runpy
import subprocess
import sys
from functools import cache

import numpy as np
import psutil
import pytest

from rigloop._errors import InputError, RigloopError
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.rig_files.tuned_rig import write_tuned_rig
from rigloop.commissioning.robust import _hinf
from rigloop.commissioning.robust.analysis import robustness
from rigloop.commissioning.robust.dk import tune_dk
from rigloop.commissioning.robust.mu_pid import tune_mu_pid
from rigloop.commissioning.tuning.multiloop import tune_loops
from rigloop.control.linear.pid import LoopTuning
from rigloop.files.plants.plant_file import Plant, Weights, read_plant
from rigloop.sim.simulation import simulate
from rigloop.workers import WorkerPool
from tests.conftest import CONFIGS, ROOT, missing
from tests.rigs import Bench, make_rig, rehearsal, until

# One worker takes them all, so that each design is made once.
pytestmark = pytest.mark.xdist_group("mu-design")

COLUMN = read_plant(CONFIGS / "plants" / "column-a.toml")
WEIGHTS = Weights(gain_error=10, delay=0.1, bandwidth=0.05)
LAG = Plant([["2*exp(-3*s)/(10*s+1)"]], weights=WEIGHTS)
UNSTABLE = Plant([["exp(-0.2*s)/(2*s-1)"]], weights=WEIGHTS)
FEWER_SCANS = {
    "loops.top.period": 4.0,
    "loops.bottom.period": 4.0,
    "plcs.main.watchdog.timeout": 20,
}
AMPLE = 500  # s, so that a busy machine does not cut a search short


def dk(plant, inputs=None, time_limit=AMPLE, **options):
    try:
        _hinf.require_slycot()
    except RigloopError:
        missing("slycot")
    return tune_dk(plant, inputs, time_limit=time_limit, **options)


@cache
def column_tuning(method):
    return dk(COLUMN) if method == "dk" else tune_mu_pid(COLUMN, time_limit=AMPLE)


def test_mu_pid_beats_the_best_known_pid_on_column_a():
    tuning = column_tuning("mu-pid")
    assert tuning.rp < 0.714
    assert robustness(COLUMN, tuning).rp == pytest.approx(tuning.rp, rel=1e-4)
    assert tuning.loops[0].k > 0 > tuning.loops[1].k


def test_dk_beats_any_pid_on_column_a():
    tuning = column_tuning("dk")
    assert tuning.rp < 0.66
    assert robustness(COLUMN, tuning).rp == pytest.approx(tuning.rp, rel=1e-4)
    assert len(tuning.controller.a) <= 20
    assert (np.linalg.eigvals(tuning.controller.a) == 0).sum() == 2


def test_dk_reaches_the_textbook_figure_and_shows_progress():
    fractions = []
    plant = read_plant(CONFIGS / "plants" / "textbook-column.toml")
    tuning = dk(plant, progress=lambda fraction, _: fractions.append(fraction))
    assert 0.97 < tuning.rp <= 1.03
    assert len(fractions) > 4
    assert fractions == sorted(fractions)


def test_a_pi_is_repeatable_and_no_neighbour_is_better():
    tuning = tune_mu_pid(LAG, derivative=False)
    (loop,) = tuning.loops
    assert tune_mu_pid(LAG, derivative=False).loops == (loop,)
    assert loop.td == 0
    for k, ti in ((1.03, 1), (0.97, 1), (1, 1.03), (1, 0.97)):
        assert robustness(LAG, [[f"{k * loop.k}*(1+1/({ti * loop.ti}*s))"]]).rp > tuning.rp


@pytest.mark.parametrize("design", [tune_mu_pid, dk])
def test_an_unstable_plant_is_held_with_the_chosen_input(design):
    plant = Plant([["1/(s+1)", UNSTABLE.G[0, 0]]], weights=WEIGHTS)
    tuning = design(plant, [1])
    assert robustness(plant, tuning).rp == pytest.approx(tuning.rp, rel=1e-3)
    assert tuning.rp < 1


def test_mu_pid_out_of_time_still_gives_a_stable_tuning():
    tuning = tune_mu_pid(COLUMN, time_limit=1e-3)
    assert robustness(COLUMN, tuning).stable
    assert "time limit" in tuning.warnings[0]


def test_mu_pid_says_when_no_pid_can_stabilise():
    with pytest.raises(RigloopError, match="no PID loops"):
        tune_mu_pid(Plant([["exp(-5*s)/(s-1)"]], weights=WEIGHTS))


@pytest.mark.parametrize("design", [tune_mu_pid, tune_dk])
def test_bad_input_is_refused(design):
    with pytest.raises(InputError, match="performance weight"):
        design(Plant(LAG.G, weights=Weights(gain_error=10)))
    with pytest.raises(InputError, match="time limit"):
        design(LAG, time_limit=math.nan)


def test_dk_without_the_extra_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "slycot", None)
    result = cli("tune", CONFIGS / "plants" / "column-a.toml", "--method", "dk", "--inputs", "1,2")
    assert result.status == 1
    assert result.err == 'error: dk needs the extra: pip install "rigloop[robust]"\n'


@pytest.mark.parametrize(
    ("script", "cause"),
    [("import time; time.sleep(1000)", "ran out of time"), ("import os; os._exit(1)", "crashed")],
)
def test_a_synthesis_that_hangs_or_dies_leaves_no_process(script, cause, monkeypatch):
    submit = WorkerPool.submit
    monkeypatch.setattr(WorkerPool, "submit", lambda pool, *_: submit(pool, exec, script))
    before = psutil.Process().children()
    with pytest.raises(RigloopError, match=cause):
        dk(LAG, time_limit=0.5 if "sleep" in script else AMPLE)
    assert psutil.Process().children() == before


def test_dk_keeps_its_best_when_a_later_round_hangs(monkeypatch):
    real, calls = _hinf.synthesise, []

    def hurried(jobs, plant, size, guess, patience):
        calls.append(guess)
        return real(jobs, plant, size, guess, patience if len(calls) < 3 else 0.0)

    monkeypatch.setattr("rigloop.commissioning.robust.dk.synthesise", hurried)
    tuning = dk(LAG)
    assert "ran out of time" in tuning.warnings[0]
    assert robustness(LAG, tuning).rp == pytest.approx(tuning.rp, rel=1e-3)


def test_dk_works_from_a_script_without_a_main_guard(tmp_path):
    try:
        _hinf.require_slycot()
    except RigloopError:
        missing("slycot")
    script = tmp_path / "script.py"
    script.write_text(
        "from rigloop.commissioning.robust.dk import tune_dk\n"
        "from rigloop.files import Plant, Weights\n"
        "weights = Weights(gain_error=10, bandwidth=0.1)\n"
        "print(tune_dk(Plant([['1/(s+1)']], weights=weights), time_limit=500).rp < 1)\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True).split() == ["True"]


@pytest.mark.parametrize("method", ["published", "mu-pid", "dk"])
def test_each_controller_holds_the_nonlinear_column_in_the_trials(method):
    example = runpy.run_path(str(ROOT / "examples" / "column_trials.py"))
    tuning = example["PUBLISHED"] if method == "published" else column_tuning(method)
    harder = [trial for name, trial in example["TRIALS"].items() if "gain errors" in name]
    assert len(harder) == 2
    for step, changes in harder:
        measured, errors = example["run_trial"](tuning, step, changes)
        assert 0.005 < abs(errors).max() < (0.06 if step else 0.6)
        assert measured[-1] == pytest.approx([99 + step, 1], abs=0.01)


@pytest.fixture
def dk_rig(tmp_path):
    path = tmp_path / "dk.toml"
    write_tuned_rig(COLUMN, column_tuning("dk"), path, rig=CONFIGS / "column-a-rig.toml", auto=True)
    return path


def test_the_runtime_holds_the_column_with_dk_in_virtual_time(dk_rig):
    rig = make_rig(FEWER_SCANS, dk_rig.read_text(encoding="utf-8"))
    assert rig.controlled_by_groups() == {"top", "bottom"}
    assert column_tuning("dk").rp < robustness(COLUMN, rig).rp < 1  # the scan delay costs a little
    run = simulate(rig, 9000)
    top, bottom = run.loops["top"], run.loops["bottom"]
    assert top.output[1] == pytest.approx(2.70629, abs=0.002)
    for moment in (899, -1):  # before the feed rises, and after
        assert top.true_value[moment] == pytest.approx(99.1, abs=0.01)
        assert bottom.true_value[moment] == pytest.approx(1, abs=0.01)
    assert top.output[-1] > 1.15 * top.output[899]
    assert not [event for event in run.events if event.kind == "alarm"]


def test_dk_holds_one_end_with_the_other_in_manual_and_takes_it_back(dk_rig):
    changes = {"sim.events": [{"at": 200, "set": {"feed": 1.02}}], "loops.top.schedule": None}
    bench = Bench(changes | FEWER_SCANS, dk_rig.read_text(encoding="utf-8"))
    values, targets = bench.process.values, {"top": 99, "bottom": 1}
    held, free = "bottom", "top"
    bench.run_until(100)
    bench.command(held, mode="manual")
    bench.run_until(2400)
    assert values[free] == pytest.approx(targets[free], abs=0.02)
    assert abs(values[held] - targets[held]) > 0.03
    flows = values["reflux"], values["boilup"]
    bench.command(held, mode="auto")
    bench.run_until(2405)
    assert (values["reflux"], values["boilup"]) == pytest.approx(flows, abs=0.005)
    bench.command(held, setpoint=targets[held])
    bench.run_until(6600)
    assert (values["top"], values["bottom"]) == pytest.approx((99, 1), abs=0.02)


async def test_the_runtime_holds_the_column_with_dk_over_modbus(dk_rig, tmp_path):
    changes = {"loops.top.schedule": [[10, 99.1]]}
    rig = make_rig(changes, dk_rig.read_text(encoding="utf-8"))
    async with rehearsal(rig, tmp_path / "data", speed=1000) as (simulator, _):
        process = simulator.process
        await until(lambda: process.time > 900)
        assert process.values["top"] == pytest.approx(99.1, abs=0.03)
        assert process.values["bottom"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("path", ["2*exp(-5*s)", "2*exp(-5*s)/(0.025*s+1)"])
def test_mu_pid_tunes_a_path_that_is_nearly_all_delay(path):
    plant = Plant([[path]], weights=Weights(gain_error=10, delay=0.6, bandwidth=0.05))
    by_hand = Tuning(method="simc", inputs=(0,), loops=(LoopTuning(0.05, 1.0),))
    assert robustness(plant, tune_mu_pid(plant)).rp < robustness(plant, by_hand).rp < 1


def test_mu_pid_is_as_good_as_simc_on_unlike_loops_even_with_no_time_to_search():
    G = [
        ["exp(-0.1*s)/(0.5*s+1)", "0.1/(s+1)"],
        ["0.1*exp(-30*s)/(500*s+1)", "exp(-60*s)/(800*s+1)"],
    ]
    plant = Plant(G, weights=Weights(gain_error=10, bandwidth=[1, 0.002]))
    by_rule = robustness(plant, tune_loops(plant, [0, 1])).rp
    assert tune_mu_pid(plant, derivative=False, time_limit=1e-3).rp <= 1.001 * by_rule
