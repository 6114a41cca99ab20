"""Each make's program: its logic in an interpreter, and its form against what others wrote."""

import os
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from benchmarks.tank_plants import PLANTS
from rigloop import InputError
from rigloop.plc_code.program import plc_code
from rigloop.rig.reader import read_rig
from rigloop.rig.starters.starter import starter
from tests.conftest import CONFIGS, program
from tests.plc_code.machines import machine_for, units_in
from tests.rigs import make_rig, rig_text
from tests.tank_models import CHAIN, MODELS

MAKES = ["openplc", "m221", "m241", "m340"]
KINDS = ["tank", "pid", "drive", "relay"]
AWKWARD = {
    "name": "a (* nested *) <name> & ]]>",
    "signals.Füllstand 2": {"address": "%MD200", "range": [0, 1], "unit": "*) END_VAR"},
    "signals.füllstand-2": {"address": "%MW4", "type": "uint16"},
    "signals.twin": {"address": "%MW4"},
    "signals.part": {"address": "%MW4:X1"},
    "signals.level_status": {"address": "%MW300:X2"},
    "signals.水": {"address": "%MW300:X15"},
    "loops.tank.interlocks": [
        "水",
        {"signal": "part", "when": "off"},
        {"signal": "twin", "above": 5},
    ],
    "loops.tank.trip_low": {"limit": 0.1, "bypass": 60.0, "output": 0.2},
    "loops.tank.filter_time": 1.0,
}


def rigs_for(make):
    """The starters, and rigs that use the rest of the templates."""
    control = {"plcs.main.make": make, "plcs.main.on_lost_pc": "control"}
    yield make_rig(base=starter("tank", make))
    for kind in KINDS[1:]:
        yield make_rig(control if make else None, starter(kind, make))
    yield make_rig(AWKWARD | control)
    yield make_rig({"plcs.main.make": make, "plcs.main.watchdog": False})
    for name in ("sphere", "outlet valve", "centrifugal pump"):
        yield make_rig(
            control | {"signals.spare.address": "%MD120"}, PLANTS[name].rig_text(MODELS[name])
        )


class Panel:
    """A starter's PLC on the bench: its words and channels, and a cycle of 20 ms."""

    def __init__(self, kind, make, changes=None):
        rig = make_rig(changes, starter(kind, make))
        self.sensor, self.output = list(rig.signals.values())[:2]
        self.plc, self.ms = machine_for(rig), 0

    def run(self, seconds):
        for _ in range(round(50 * seconds)):
            self.plc.cycle(self.ms)
            self.ms += 20

    def beat(self):
        self.plc["%MW111"] += 1
        self.run(0.02)


@pytest.mark.parametrize("make", MAKES)
def test_the_copies_and_the_watchdog(make):
    panel = Panel("tank", make, {"signals.pump.raw": [4000, 9000], "loops.tank.safe_output": 0.4})
    plc, pump = panel.plc, panel.output.io
    plc["%MW111"], plc["%MW110"], plc[panel.sensor.io] = 77, 8000, 9000  # kept over a power cut
    panel.run(0.5)
    assert (plc[pump], plc["%MW102"], plc["%MW100"]) == (5000, 77, 9000)
    for command, applied in ((100, 4000), (7000, 7000), (25000, 9000)):
        plc["%MW110"] = command
        panel.beat()
        assert plc[pump] == plc["%MW103"] == applied
    panel.run(2.88)
    assert plc[pump] == 9000
    panel.run(0.16)
    assert plc[pump] == plc["%MW110"] == 5000
    panel.beat()
    assert (plc[pump], plc["%MW102"]) == (5000, 81)


@pytest.mark.parametrize(
    ("make", "channel"), [("m221", "%IWS1.0"), ("m241", "%IB12"), ("m340", "%I0.1.0.ERR")]
)
def test_a_channel_status_is_copied(make, channel):
    panel = Panel("tank", make)
    for status in (1, 0):
        panel.plc[channel] = status
        panel.run(0.02)
        assert panel.plc["%MW101"] == status


@pytest.mark.parametrize("make", MAKES)
@pytest.mark.parametrize("safe_is_on", [False, True])
def test_a_relay_goes_to_its_safe_state(make, safe_is_on):
    panel = Panel("relay", make, {"loops.bath.safe_output": 100.0 * safe_is_on})
    panel.run(0.1)
    assert panel.plc[panel.output.io] == safe_is_on
    panel.plc[str(panel.output.location)] = int(not safe_is_on)
    panel.beat()
    assert panel.plc[panel.output.io] != safe_is_on
    panel.run(3.1)
    assert panel.plc[panel.output.io] == safe_is_on


@pytest.mark.parametrize("make", MAKES)
def test_a_run_word_starts_a_drive_only_with_its_own_value(make):
    changes = {
        "signals.pump.run.address": "%MW108",
        "signals.pump.run.on": 1,
        "signals.pump.run.off": 5,
    }
    panel = Panel("drive", make, changes)
    panel.run(0.1)
    for word in (5, 3, 1):
        panel.plc["%MW108"] = word
        panel.beat()
        assert panel.plc[panel.output.run.io] == (word == 1)
    panel.run(3.1)
    assert (panel.plc["%MW108"], panel.plc[panel.output.run.io]) == (5, False)


@pytest.mark.parametrize(
    ("make", "channels"),
    [("openplc", "%IX0."), ("m221", "%I0."), ("m241", "%IX0."), ("m340", "%I0.3.")],
)
def test_bits_share_a_word(make, channels):
    bits = {f"signals.b{n}": {"address": f"%MW9:X{3 * n}", "io": f"{channels}{n}"} for n in (0, 1)}
    panel = Panel("tank", make, bits)
    for first, second in ((1, 1), (0, 1), (1, 0)):
        panel.plc[f"{channels}0"], panel.plc[f"{channels}1"] = first, second
        panel.run(0.02)
        assert panel.plc["%MW9"] == first + 8 * second


def test_openplc_channels_may_be_the_addresses_themselves():
    changes = {
        "signals.level.address": "%IW0",
        "signals.pump.address": "%QW0",
        "signals.pump.io": None,
    }
    panel = Panel("tank", "openplc", changes)
    panel.plc["%IW0"], panel.plc["%QW0"] = 20000, 30000
    panel.run(0.1)
    assert (panel.plc["%IW0"], panel.plc["%QW0"]) == (20000, 0)


@pytest.mark.parametrize("make", MAKES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_starter_leaves_nothing_to_edit(make, kind, tmp_path, cli):
    assert cli("init", tmp_path, "--make", make.upper(), "--kind", kind).status == 0
    assert "Left for you" not in plc_code(read_rig(tmp_path / "rig.toml"))


@pytest.mark.parametrize("make", MAKES)
def test_a_signal_without_io_is_left_to_map(make):
    assert "Left for you" in plc_code(make_rig({"signals.pump.io": None}, starter("tank", make)))


def test_the_file_is_written_once(tmp_path, cli):
    rig, target = CONFIGS / "m221-rtu.toml", tmp_path / "rig.txt"
    assert cli("plc-code", rig, "-o", target).status == 0
    assert target.read_text(encoding="ascii") == cli("plc-code", rig).out
    assert cli("plc-code", rig, "-o", target).status == 2
    assert cli("plc-code", rig, "-o", target, "--force").status == 0


@pytest.mark.parametrize(
    ("make", "changes", "words"),
    [
        ("openplc", {"signals.pump.io": "%IW1"}, "signals.pump.io: %IW1 is an input"),
        ("openplc", {"signals.pump.io": "%QX0.0"}, "is a bit. Give an analogue"),
        ("openplc", {"signals.level.address": "%IW3"}, "is an input itself"),
        ("openplc", {"signals.pump.readback": "%QW0"}, "readback has %QW0 too"),
        ("openplc", {"plcs.main.watchdog.echo": "%IW9"}, "no program can write"),
        ("m340", {"signals.x": {"address": "%MF4", "io": "%IW0.1.1"}}, "Give raw, or scale"),
        ("m340", {"signals.x": {"address": "%M4", "io": "%IW0.1.1"}}, "is a word, but"),
        ("m340", {"signals.x": {"address": "%MW100", "io": "%IW0.1.1"}}, "another signal has"),
        ("m221", {"signals.x": {"address": "%MD4", "io": "%IW1.1"}}, "have 16 bits"),
        ("m221", {"signals.pump.type": "uint16", "signals.pump.raw": [0, 40000]}, "signed"),
        (
            "m241",
            {
                "plcs.other": {"url": "tcp://127.0.0.1:9", "watchdog": False},
                "signals.level.plc": "main",
                "signals.pump.plc": "main",
            },
            "--plc: main, other",
        ),
    ],
)
def test_a_channel_that_cannot_work_is_refused(make, changes, words, tmp_path, cli):
    (tmp_path / "rig.toml").write_text(rig_text(changes, starter("tank", make)), encoding="utf-8")
    result = cli("plc-code", tmp_path / "rig.toml")
    assert (result.status, result.out) == (2, "")
    assert words in result.err


def test_a_law_that_a_plc_cannot_run_is_refused():
    with pytest.raises(InputError, match="the M221 has no Structured Text"):
        plc_code(make_rig(base=starter("tank", "m221")), controller=True)
    with pytest.raises(InputError, match='cannot run kind = "two-tanks"'):
        plc_code(PLANTS[CHAIN].rig(MODELS[CHAIN]), controller=True)


def test_blark_parses_it():
    from blark.parse import parse_source_code

    text = plc_code(make_rig(AWKWARD | {"plcs.main.on_lost_pc": "control"}))
    text = text.partition("CONFIGURATION")[0]  # which TwinCAT, and so blark, does not have
    assert parse_source_code(text).exception is None
    assert parse_source_code(text.replace("END_IF;", "", 1)).exception is not None


def named_by(variable, what):
    if not (path := os.environ.get(variable)):
        pytest.skip(f"no package holds {what}: set {variable}")
    return Path(path)


def as_text(xml):
    """The Structured Text within an XML file, with plain variables for the makes' addresses."""
    *blocks, last = units_in(xml).items()
    text = ""
    for name, (variables, body) in (*blocks, last):
        kind = "PROGRAM" if name == last[0] else "FUNCTION_BLOCK"
        lines = [
            f"{n} : {t.replace('EBOOL', 'BOOL')}{f' := {s}' * bool(s)};" for n, _, t, s in variables
        ]
        block = "VAR" if kind == "PROGRAM" else "VAR_INPUT"
        body = re.sub(r"%S\d+", "FALSE", body)
        text += "\n".join([f"{kind} {name}", block, *lines, "END_VAR", body, f"END_{kind}\n"])
    return text


@pytest.mark.parametrize("make", [None, "openplc", "m241", "m340"])
def test_matiec_compiles_it(make, tmp_path):
    folder = named_by("RIGLOOP_OPENPLC", "matiec")
    texts = [plc_code(rig) for rig in rigs_for(make)]
    if make is None:
        texts.append(plc_code(read_rig(CONFIGS / "relay-heater.toml"), controller=True))
        texts.append(plc_code(read_rig(CONFIGS / "drive.toml"), controller=True))
        texts.append(plc_code(read_rig(CONFIGS / "m241-opcua.toml")))
    texts.append("PROGRAM wrong VAR x : INT; END_VAR x := 0.5; END_PROGRAM")
    for text in texts:
        (tmp_path / "rig.st").write_text(
            as_text(text) if text[0] == "<" else text, encoding="ascii"
        )
        options = ["-f", "-l", "-p", "-r", "-R", "-a", "-T", tmp_path, tmp_path / "rig.st"]
        result = subprocess.run(
            [folder / "iec2c", *options], cwd=folder, capture_output=True, text=True, check=False
        )
        assert (result.returncode == 0) == (text is not texts[-1]), result.stderr


def test_the_m241s_file_is_valid_plcopen_xml():
    schema = named_by("RIGLOOP_PLCOPEN_SCHEMA", "the PLCopen schema")
    texts = [plc_code(rig) for rig in rigs_for("m241")]
    for text in (*texts, texts[0].replace("<dataTypes />", "")):
        command = [program("xmllint"), "--nonet", "--noout", "--schema", schema, "-"]
        result = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
        assert (result.returncode == 0) == (text in texts), result.stderr


def test_the_m340s_file_has_the_structure_of_an_exported_section():
    """The elements, their order and their attributes are those of public exports."""
    for rig in rigs_for("m340"):
        root = ElementTree.fromstring(plc_code(rig))
        assert root.tag == "STExchangeFile"
        assert [child.tag for child in root] == [
            "fileHeader",
            "contentHeader",
            "program",
            "dataBlock",
        ]
        assert list(root[0].attrib) == ["company", "product", "dateTime", "content", "DTDVersion"]
        assert [child.tag for child in root[2]] == ["identProgram", "STSource"]
        assert root[2][0].attrib == {"name": "rigloop_main", "type": "section", "task": "MAST"}
        names = [variable.get("name").lower() for variable in root[3]]
        assert len(set(names)) == len(names)
        for variable in root[3]:
            assert re.fullmatch(r"[a-z](_?[a-z0-9])+", variable.get("name"))
            assert len(variable.get("name")) <= 32
            assert {child.tag for child in variable} <= {"comment", "variableInit"}
            if re.fullmatch(r"%[MIQ][\d.]+", variable.get("topologicalAddress", "")):
                assert variable.get("typeName") == "EBOOL"
