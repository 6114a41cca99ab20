"""An actuator's states, driven by events alone. tests/promises has them in whole stories."""

import pytest

from rigloop.runtime.engine.actuator import FOUND, KNOWN, UNKNOWN
from rigloop.runtime.engine.outputs.output import inferred
from tests.rigs import Bench


@pytest.fixture
def pump():
    return Bench({"signals.pump.readback": None}).engine.actuators["pump"]


def read(pump, held):
    pump.read({"pump": inferred(held)}, 0.0)
    return pump.state, pump.found


def words(pump, is_fresh):
    pump.add_words(values := {}, is_fresh, 0.0)
    return values


def write(pump, command):
    pump.command = command
    pump.confirm(words(pump, True), {}, 0.0)


def run_at(pump, command):
    read(pump, None)
    pump.take_found()
    write(pump, command)
    assert read(pump, command) == (KNOWN, None)


def test_a_start_takes_over_what_it_finds_once(pump):
    assert pump.state is UNKNOWN
    assert read(pump, 0.8) == (FOUND, 0.8)
    assert (pump.take_found(), pump.state, pump.found) == (0.8, KNOWN, None)
    with pytest.raises(KeyError):
        pump.take_found()


@pytest.mark.parametrize(("held", "found"), [(1.5, 1.0), (0.4, 0.4), (None, 0.0)])
def test_after_an_interruption_it_is_found_no_further_from_safety_than_commanded(pump, held, found):
    run_at(pump, 1.0)
    pump.interrupt()
    assert read(pump, held) == (FOUND, found)


def test_only_a_change_to_the_safe_value_is_an_interruption_by_itself(pump):
    run_at(pump, 1.0)
    assert read(pump, 0.5) == read(pump, 1.0) == (KNOWN, None)
    assert read(pump, 0.0) == (FOUND, 0.0)


def test_a_fallback_outlasts_a_word_that_still_holds_the_old_command(pump):
    run_at(pump, 1.0)
    pump.fall_back()
    pump.interrupt()
    assert (pump.state, pump.found) == read(pump, 1.0) == (FOUND, 0.0)


def test_an_output_that_the_plc_has_controlled_is_taken_over_as_at_a_start(pump):
    run_at(pump, 1.0)
    pump.fall_back()
    pump.leave_to_plc()
    assert (pump.state, pump.found) == (UNKNOWN, None)
    assert read(pump, 1.5) == (FOUND, 1.5)


def test_without_a_fresh_good_reading_only_the_safe_command_is_written(pump):
    run_at(pump, 1.0)
    assert (words(pump, True), words(pump, False)) == ({"pump": 1.0}, {})
    pump.read_failed("no link")
    assert words(pump, True) == {}
    pump.command = 0.0
    assert words(pump, False) == {"pump": 0.0}


def test_it_tells_what_a_word_holds_in_place_of_its_command(pump):
    run_at(pump, 1.0)
    for held, instead in ((0.5, 0.5), (1.0, None)):
        for _ in range(5):
            read(pump, held)
        assert pump.output.held_instead == instead
