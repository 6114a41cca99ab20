"""No command writes over a file that it reads."""

import shutil

import pytest

from tests.conftest import CONFIGS


@pytest.mark.parametrize(
    ("command", "source"),
    [
        ("simulate --duration 5 --csv", "small-tank.toml"),
        ("simulate --duration 5 --report", "small-tank.toml"),
        ("plc-code --force --output", "m340-tcp.toml"),
        ("roma --report", "plants/wood-berry.toml"),
        ("pair --report", "plants/wood-berry.toml"),
        ("tune --force --output", "plants/wood-berry.toml"),
    ],
)
def test_an_input_file_is_never_replaced(cli, tmp_path, monkeypatch, command, source):
    path = shutil.copyfile(CONFIGS / source, tmp_path / "mine.toml")
    monkeypatch.chdir(tmp_path)
    outcome = cli(*command.split(), "mine.toml", path)
    assert (outcome.status, "would be replaced" in outcome.err) == (2, True)
    assert path.read_bytes() == (CONFIGS / source).read_bytes()
