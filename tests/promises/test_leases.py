"""However a lease ends, each loop gets back what it had."""

import pytest

from rigloop.control.limits import Limits
from rigloop.controllers.pid import PidSettings
from rigloop.runtime.engine.commands import CommandRefused
from rigloop.runtime.engine.dry_run import DryLoop, Trial
from tests.promises.test_cases import during, raised
from tests.rigs import QUIET, Bench

OTHER_PID = PidSettings(kind="pid", k=2.0, ti=8.0)


def command(world, loop="a", **payload):
    world.engine.commands.apply(loop, payload, "test")


def leased(engine, name="a", output=None):
    lease = engine.commands.lease([name], purpose="autotune", source="test")
    if output is not None:
        lease.drive(name, lambda *_: output)
    return lease


def state(world, name="a"):
    loop = world.engine.loops[name]
    return loop.mode, pytest.approx(loop.output, abs=0.1)


async def in_manual(started, output, shape="pid", time_limit=None, **changes):
    world = started(shape, **changes)
    await world.run(5)
    command(world, output=output, time_limit=time_limit)
    await world.run(40)
    return world


async def crash(world, away=0.5):
    await world.stop(clean=False)
    world.pass_time(away)
    world.start()
    await world.run(8)


ENDINGS = {
    "give_back": lambda world, lease: lease.give_back(),
    "manual": lambda world, lease: command(world, mode="manual"),
    "setpoint": lambda world, lease: command(world, setpoint=45.0),
    "tuning": lambda world, lease: command(world, tuning={"k": 0.9}),
}


@pytest.mark.parametrize("ending", ENDINGS)
async def test_a_time_limit_outlives_the_lease(started, ending):
    world = await in_manual(started, 55.0, time_limit=60.0)
    lease = leased(world.engine, output=70.0)
    await world.run(5)
    assert state(world) == ("experiment", 70)
    ENDINGS[ending](world, lease)
    await world.run(5)
    assert (state(world), lease.is_over) == (("manual", 55), True)
    assert bool(lease.interruption) == (ending != "give_back")
    await world.run(12)
    assert (state(world), world.main.command("a_out")) == (("manual", 0), 0)


async def test_an_output_whose_time_ran_out_during_the_lease_never_returns(started):
    world = await in_manual(started, 55.0, time_limit=45.0)
    lease = leased(world.engine, output=20.0)
    await world.run(30)
    assert state(world) == ("experiment", 20)
    world.writes.clear()
    lease.give_back()
    await world.run(3)
    assert (set(world.writes), lease.is_over) == ({0}, True)
    assert "time limit" in raised(world, "loops.a.interrupted")[0]


async def test_a_time_limit_ends_a_lease_that_has_not_taken_the_output(started):
    world = await in_manual(started, 55.0, time_limit=45.0)
    lease = leased(world.engine)
    await world.run(10)
    lease.drive("a", lambda *_: 70.0)
    await world.run(3)
    assert (state(world), "time limit" in lease.interruption) == (("manual", 0), True)


@pytest.mark.parametrize(
    ("in_test", "away", "after"),
    [(35.0, 0.5, 25.7), (15.0, 0.5, 25.7), (35.0, 20, 0), (0.0, 0.5, 0)],
)
async def test_a_crash_does_not_leave_the_experiments_output(started, in_test, away, after):
    world = await in_manual(started, 25.7)
    leased(world.engine, output=in_test)
    await world.run(3)
    await crash(world, away)
    assert (state(world), world.engine.loops["a"].lease) == (("manual", after), None)
    (alarm,) = raised(world, "loops.a.interrupted")
    assert "stopped during the autotune. The manual output was 25.7" in alarm


@pytest.mark.parametrize(("in_test", "after"), [(35.0, 25.7), (15.0, 15.0)])
async def test_an_old_state_moves_the_output_only_toward_safety(started, in_test, after):
    world = await in_manual(started, 25.7, watchdog=False)
    leased(world.engine, output=in_test)
    await world.run(3)
    await crash(world, away=700)
    assert state(world) == ("manual", after)


async def test_a_second_crash_before_the_link_is_back_loses_nothing(started):
    world = await in_manual(started, 25.7, watchdog=False, grace=60.0)
    leased(world.engine, output=35.0)
    await world.run(3)
    world.faults["silence", "main"] = world.time
    await crash(world)
    await crash(world)
    del world.faults["silence", "main"]
    await world.run(10)
    assert state(world) == ("manual", 25.7)


async def test_a_crash_in_a_trial_brings_back_the_old_tuning_and_setpoint(started):
    world = started(mode="auto")
    await world.run(60)
    leased(world.engine).trial("a", OTHER_PID, 30.0)
    await world.run(60)
    assert world.values["a_in"] == pytest.approx(30, abs=0.5)
    assert world.engine.loops["a"].last_sample.setpoint == 50  # records show the operator's
    await crash(world)
    loop = world.engine.loops["a"]
    assert (loop.mode, loop.tuning.k, loop.setpoint.target) == ("auto", 1.0, 50)
    assert raised(world, "loops.a.interrupted") == ["raised: rigloop stopped during the autotune"]


@pytest.mark.parametrize("ending", ["give_back", "secondary to auto", "crash"])
@pytest.mark.parametrize("in_test", [20.0, 60.0])
async def test_a_primary_in_manual_keeps_its_output(started, ending, in_test):
    world = await in_manual(started, 40.0, "cascade")
    lease = leased(world.engine, "b", in_test)
    await world.run(20)
    assert world.values["b_in"] == pytest.approx(in_test, abs=0.5)
    if ending == "crash":
        await crash(world)
    elif ending == "give_back":
        lease.give_back()
    else:
        command(world, "b", mode="auto")
    await world.run(40)
    assert (state(world), world.engine.loops["b"].mode) == (("manual", 40), "auto")
    assert world.values["b_in"] == pytest.approx(40, abs=0.5)


async def test_a_primarys_trip_ends_its_secondarys_experiment(started):
    world = await in_manual(started, 40.0, "cascade")
    lease = leased(world.engine, "b", 100.0)
    await world.run(40)
    assert "loop a went to tripped (a_in is" in lease.interruption
    assert (world.main.command("b_out"), lease.is_over) == (0, True)


async def test_one_lease_has_a_whole_cascade(started):
    world = await in_manual(started, 40.0, "cascade")
    lease = leased(world.engine, "a", 60.0)
    with pytest.raises(CommandRefused, match="loop a is in use by the autotune"):
        leased(world.engine, "b")
    await world.run(5)
    command(world, "b", mode="manual")
    await world.run(5)
    assert (lease.interruption, lease.is_over) == ("loop b was put in manual.", True)
    assert world.engine.loops["a"].mode == "manual"


async def test_a_schedule_waits_for_the_lease_and_through_a_crash(started):
    world = started(mode="auto", schedule=[[30.0, 60.0], [100.0, 40.0]])
    await world.run(20)
    lease = leased(world.engine, output=45.0)
    await world.run(50)
    lease.give_back()
    await world.run(5)
    assert (lease.interruption, world.engine.loops["a"].setpoint.target) == (None, 50)
    await crash(world)
    await world.run(60)
    assert world.engine.loops["a"].setpoint.target == 60
    await world.run(15)
    assert world.engine.loops["a"].setpoint.target == 40


@pytest.mark.parametrize("holding", [None, {"a": 44.0}])
async def test_auto_resumes_from_the_output_that_was_taken(started, holding):
    world = started(mode="auto", rate_limit=5.0)
    await world.run(1)
    lease = leased(world.engine)
    await world.run(120)
    start = holding["a"] if holding else world.writes[-1]
    lease.drive("a", lambda *_: 75.0)
    await world.run(6)
    lease.give_back(holding)
    while not lease.is_over:
        await world.run(1)
    assert world.modes[-2:] == ["experiment", "auto"]
    assert world.writes[-1] == pytest.approx(start, abs=0.01)


async def test_new_settings_put_a_manual_loop_in_auto_without_a_bump(started):
    world = await in_manual(started, 20.0, time_limit=50.0)
    lease = leased(world.engine)
    lease.trial("a", OTHER_PID, 50.0)
    await world.run(80)
    world.writes.clear()
    lease.give_back({"a": 50.0}, {"a": OTHER_PID})
    await world.run(20)
    loop = world.engine.loops["a"]
    assert (loop.mode, loop.tuning) == ("auto", OTHER_PID)
    assert 49 < min(world.writes) < max(world.writes) < 51


async def test_a_loop_that_the_lease_closed_returns_to_manual(started):
    world = await in_manual(started, 30.0, "decoupler")
    lease = leased(world.engine)
    lease.close_loop("a")
    held = world.values["a_in"]
    await world.run(3)
    command(world, "b", mode="manual", output=10.0)
    await world.run(200)
    assert world.values["a_in"] == pytest.approx(held, abs=0.5)
    assert state(world)[1] != 30
    lease.give_back()
    await world.run(3)
    assert (state(world), world.engine.loops["a"].setpoint.target) == (("manual", 30), 50)


async def test_an_output_that_the_plc_made_safe_is_not_given_back(started):
    world = await in_manual(started, 55.0, grace=60.0)
    lease = leased(world.engine, output=40.0)
    await world.run(3)
    await during(world, "silence", 6)
    await world.run(10)
    assert state(world) == ("experiment", 40)
    lease.give_back()
    await world.run(3)
    assert state(world) == ("manual", 0)


async def test_no_output_returns_while_the_loop_is_blind(started):
    world = await in_manual(started, 55.0, grace=60.0)
    lease = leased(world.engine, output=20.0)
    await world.run(3)
    world.faults["broken wire", "a_in"] = world.time
    await world.run(3)
    lease.give_back()
    await during(world, "broken wire", 3, "a_in")
    await world.run(5)
    assert (state(world), lease.is_over) == (("manual", 20), True)
    assert "the move to 55 was dropped" in raised(world, "loops.a.interrupted")[0]


@pytest.mark.parametrize("changes", [{}, {"rate_limit": 2.0, "filter_time": 2.0}])
async def test_a_dry_loop_gives_the_outputs_of_the_live_trial(started, changes):
    world = await in_manual(started, 50.0, **changes)
    scan, seen = world.engine.scans[0], []
    world.on_sample = lambda sample: seen.append((scan.readings["a_in"].value, sample.output))
    await world.run(30)
    trial = Trial(OTHER_PID, 50.0, load=15.0, start=48.0)
    leased(world.engine).trial("a", *trial)
    await world.run(60)
    dry = DryLoop(world.rig, "a", 50.0)
    outputs = [dry.step({"a_in": reading}, 1.0) for reading, _ in seen[:30]]
    dry.close(trial)
    outputs += [dry.step({"a_in": reading}, 1.0) for reading, _ in seen[30:]]
    assert outputs == pytest.approx([output for _, output in seen], abs=1e-3)
    assert max(reading for reading, _ in seen) > 51  # the load is felt,
    assert seen[-1] == pytest.approx((50, 50), abs=0.5)  # and the law takes it out


def test_the_monitor_does_not_judge_an_experiment_by_the_old_model():
    def run(is_leased):
        bench = Bench({"loops.tank.schedule": None, "loops.tank.trip_high": None})
        bench.run_until(200)
        bench.process.plants["tank"].a *= 0.02  # far less flow than the model says
        if is_leased:
            leased(bench.engine, "tank", 1.5)
        else:
            bench.command(mode="manual", output=1.5)
        bench.run_until(500)
        return bench

    assert run(False).raised & {"loops.tank.implausible", "loops.tank.model"}
    assert (run(True).raised, run(True).loop.mode) == (set(), "experiment")


def test_a_reading_that_freezes_in_an_experiment_is_still_a_fault():
    events = [{"at": 210.0, "fault": "stuck_sensor"}]
    bench = Bench({"loops.tank.schedule": None, "sim.events": events})
    bench.run_until(200)
    lease = leased(bench.engine, "tank", bench.loop.output)
    bench.run_until(300)
    assert "frozen" in lease.interruption
    assert (bench.loop.mode, bench.pumped[-1]) == ("fault", 0)


def test_a_listener_that_removes_itself_and_then_fails_stops_nothing():
    bench = Bench(QUIET)
    listeners = bench.engine.journal.sample_listeners

    def listener(_):
        listeners.remove(listener)
        raise RuntimeError("at the end")

    listeners.append(listener)
    bench.run_until(10)
    assert bench.loop.mode == "auto"
    assert any("at the end" in event.text for event in bench.events)


async def test_an_output_that_was_taken_over_below_its_limits_is_given_back(started):
    world = started(running=5.0, output_limits=[10.0, 90.0])
    await world.run(10)
    lease = leased(world.engine, output=40.0)
    await world.run(5)
    lease.give_back()
    await world.run(3)
    assert (state(world), lease.is_over) == (("manual", 5), True)


async def test_after_a_clean_exit_a_running_output_is_someone_elses(started):
    world = await in_manual(started, 55.0, watchdog=False)
    leased(world.engine, output=35.0)
    await world.run(3)
    await world.stop(clean=True)
    world.main.start_running("a_out", 10.0)
    world.start()
    await world.run(8)
    assert state(world) == ("manual", 10)


async def test_a_crash_is_announced_though_the_next_start_has_a_fault(started):
    world = await in_manual(started, 25.7)
    leased(world.engine, output=35.0)
    await world.run(3)
    world.faults["broken wire", "a_in"] = world.time
    await crash(world)
    assert state(world) == ("fault", 0)
    assert raised(world, "loops.a.interrupted") == ["raised: rigloop stopped during the autotune"]


async def test_a_primary_stays_leased_until_its_secondary_is_back(started):
    world = await in_manual(started, 40.0, "cascade")
    world.engine.loops["b"].limits = Limits(0.0, 100.0, rate=2.0)
    lease = leased(world.engine, "b", 70.0)
    await world.run(20)
    lease.give_back()
    await world.run(4)
    await crash(world)
    assert state(world) == ("manual", 40)
