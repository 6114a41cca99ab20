"""A change goes into a rig file, and nothing else there changes."""

import codecs
import tomllib

import pytest

from rigloop._errors import InputError
from rigloop.files.toml_edit import CopyOf, TomlEditor, key_lines
from rigloop.rig.editor import RigEditor, changed_controller, write_controller
from rigloop.rig.reader import read_rig
from tests.experiments import UNKNOWN_TANK

MODEL = {"kind": "tank", "a": 0.05, "b": 0.02, "u0": 24.0, "h0": 0.0, "gamma": 1.0, "delay": 0.0}
PID = {"kind": "pid", "k": -2.0, "ti": 30.0, "td": 0.0, "form": "ideal"}
TABLE = UNKNOWN_TANK[UNKNOWN_TANK.index("[loops.tank.controller]") : UNKNOWN_TANK.index("[sim]")]


@pytest.mark.parametrize(
    ("mark", "encoding", "end"),
    [
        (b"", "utf-8", "\n"),
        (codecs.BOM_UTF8, "utf-8", "\r\n"),
        (b"", "cp1252", "\r\n"),
        (codecs.BOM_UTF16_BE, "utf-16-be", "\r\n"),
        (b"", "utf-16-le", "\r"),
    ],
)
def test_only_the_new_lines_differ(mark, encoding, end, tmp_path):
    text, path = f"# Behälter, 20 °C\n{UNKNOWN_TANK}", tmp_path / "rig.toml"
    path.write_bytes(mark + text.replace("\n", end).encode(encoding))
    write_controller(path, "tank", MODEL)
    wanted = text.replace("# %\n", "# %\na = 0.05\nb = 0.02\nu0 = 24.0\n")
    assert path.read_bytes() == mark + wanted.replace("\n", end).encode(encoding)


@pytest.mark.parametrize(
    "controller",
    [
        "",
        'controller = { kind = "pid", k = 1.0, filter = 0.2 }\n',
        'controller.kind = "pid"\ncontroller.K = 1.0  # by eye\n',
        '[loops.tank.Controller]\nKind = "tank"\nA = 1\nb = 1\ngamma = 2\nsettling_time = 99\n',
    ],
)
@pytest.mark.parametrize("keys", [MODEL | {"settling_time": 150.0}, PID], ids=["tank", "pid"])
def test_any_layout_takes_either_kind(controller, keys, tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text(UNKNOWN_TANK.replace(TABLE, controller))
    expected = changed_controller(read_rig(path).loops["tank"].controller, keys)
    write_controller(path, "tank", keys, auto=True)
    loop = read_rig(path).loops["tank"]
    assert loop.controller.model_dump() == expected.model_dump()
    assert loop.controller.model_dump(include=set(keys)) == keys
    assert loop.mode == "auto"
    assert "# the pump does not turn below this" in path.read_text()


def test_a_result_that_would_break_the_file_is_not_written(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text(UNKNOWN_TANK)
    with pytest.raises(InputError, match=r"(?s)nothing is written.*settling_time"):
        write_controller(path, "tank", MODEL | {"delay": 100.0})
    assert path.read_text() == UNKNOWN_TANK


def test_tables_and_keys_are_made_changed_moved_and_removed():
    editor = TomlEditor(
        "[a]\nKept-Key = 1  # stays\ngone = 2\n\n[b]\nx = 3  # moves\non = 1\n\n[B]\nx = 4\n"
    )
    editor.set(["a"], {"kept_key": 5, "rows": ((1, 2),), "nothing": None})
    editor.set(["b", "x"], None)
    editor.set(["b", "on"], True)
    editor.set(["B", "y"], CopyOf(["b", "x"]))
    editor.set(["new", "inner", "z"], "text")
    editor.set(["absent", "z"], None)
    assert editor.get(["A", "kept_key"]) == 5
    text, kept_comments = editor.edited()
    assert kept_comments
    assert tomllib.loads(text) == {
        "a": {"Kept-Key": 5, "rows": [[1, 2]]},
        "b": {"on": True},
        "B": {"x": 4, "y": 3},
        "new": {"inner": {"z": "text"}},
    }
    assert {"Kept-Key = 5  # stays", "y = 3  # moves", "on = true"} <= set(text.splitlines())


def test_comments_are_lost_only_in_a_copy(tmp_path, monkeypatch):
    def refuse(text):
        raise ValueError

    path, copy = tmp_path / "rig.toml", tmp_path / "copy.toml"
    path.write_text(UNKNOWN_TANK)
    editor = RigEditor(path)
    editor.set(["loops", "tank", "period"], 0.5)
    editor.top_comment = "# must stay"
    monkeypatch.setattr("tomlkit.parse", refuse)
    with pytest.raises(InputError, match="nothing is written"):
        editor.save(path)
    assert path.read_text() == UNKNOWN_TANK
    assert "no comments" in editor.save(copy)[1][0]
    assert read_rig(copy).loops["tank"].period == 0.5
    assert copy.read_text().startswith("# must stay\n")


def test_a_character_that_the_code_page_lacks_makes_the_file_utf8(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_bytes(f"# 20 °C\n{UNKNOWN_TANK}".encode("cp1252"))
    editor = RigEditor(path)
    editor.set(["signals", "level", "unit"], "米")
    editor.save(path)
    assert read_rig(path).signals["level"].unit == "米"
    assert path.read_text(encoding="utf-8").startswith("# 20 °C\n")


def test_the_lines_to_copy_are_toml():
    keys = {"kind": "tank", "a": 5e-05, "shape": ((0.0, 1.0), (2.0, 3.0)), "upper": None}
    assert tomllib.loads(key_lines(keys)) == {"kind": "tank", "a": 5e-5, "shape": [[0, 1], [2, 3]]}
