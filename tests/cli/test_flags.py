"""A message names a setting, and the command line words it as a flag."""

import json
import sys
from pathlib import Path

import pytest

from rigloop._errors import InputError, for_user
from rigloop.cli._flags import FLAG_NAMES, HOME_COMMANDS
from rigloop.cli._output import note, print_json, print_table, print_text, warn
from rigloop.files.reports.page import Report

SURFACE = (Path(__file__).parent.parent / "public-surface.txt").read_text().splitlines()


@pytest.fixture
def under(cli, monkeypatch):
    """Runs `action` in place of a command, with that command's own flags."""

    def run(command, action):
        monkeypatch.setattr("typer.core.TyperGroup.main", lambda *_, **__: action())
        return cli(*command.split())

    return run


def raising(message):
    def fail():
        raise InputError(message)

    return fail


@pytest.mark.parametrize(
    ("command", "message", "worded"),
    [
        ("tune", "`time_limit=` or `method=optimal`", "--time-limit or --method optimal"),
        ("tune", "`closed_loop_time=2`", "--tc 2"),
        ("tune", "`derivative=False`, `overwrite=True`", "--pi, --force"),
        ("tune", "`inputs=`", "--inputs"),
        ("identify steps", "`inputs=`, `start=`", "--input, --start"),
        ("identify steps", '`before="a b=0"`', '--before "a b=0"'),
        ("export", "`start=`, `loops=`", "--from, --loop"),
        ("experiment steps", "`at=pump=0.5`", "--at pump=0.5"),
        ("experiment fill-drain", "a lower `top=`", "a lower --top"),
        ("autotune", "a lower `top=`", "a lower --top (in `rigloop experiment fill-drain`)"),
        ("run", "more `time_limit=`", "more --time-limit (in `rigloop autotune`)"),
        ("status", "another `data_dir=`", "another --data-dir (in `rigloop run`)"),
        ("tune", "the column `flow=3`, or ms=2", "the column `flow=3`, or ms=2"),
        ("tune", "an argument: `plant_file=`", "an argument: `plant_file=`"),
    ],
)
def test_a_setting_becomes_a_flag_of_the_running_command(under, command, message, worded):
    outcome = under(command, raising(message))
    assert (outcome.status, outcome.err) == (2, f"error: {worded}\n")
    assert for_user(message) == message


def test_every_way_of_printing_words_it(under):
    def print_all():
        print_json({"warnings": ["`ms=`"]})
        print_text("`ms=`")
        print_table(["Advice"], [["`ms=`"]], title="`ms=`")
        note("`ms=`")
        warn(["`ms=`"])
        raise SystemExit

    outcome = under("tune", print_all)
    assert json.loads(outcome.out.splitlines()[0]) == {"warnings": ["--ms"]}
    assert (outcome.out.count("--ms"), outcome.err.count("--ms")) == (4, 2)


def test_a_report_has_flags_only_when_a_command_writes_it(under, tmp_path):
    def write():
        page = Report("Tuning")
        page.paragraph("a `ms=`")
        page.verdict("a `ms=`")
        page.warnings(["a `ms=`"])
        page.table(["Advice"], [["a `ms=`"]])
        page.write(tmp_path / "page.html")
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    assert write().count(">a `ms=`<") == 4
    assert under("tune", lambda: sys.exit(write().count(">a --ms<"))).status == 4


def test_the_tables_hold_only_real_flags():
    assert set(FLAG_NAMES.values()) <= {line.split()[-1] for line in SURFACE}
    for command, flags in HOME_COMMANDS.items():
        assert {f"rigloop {command} {flag}" for flag in flags} <= set(SURFACE)
