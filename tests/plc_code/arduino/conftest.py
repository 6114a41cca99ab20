import pytest

from rigloop.plc_code.arduino.sketch import sketch
from rigloop.plc_code.layout import Layout
from rigloop.rig.starters.starter import starter
from tests.conftest import CONFIGS
from tests.plc_code.arduino.board import Board, Toolchain
from tests.rigs import make_rig

EXAMPLE = (CONFIGS / "arduino.toml").read_text(encoding="utf-8")
STARTER = starter("tank", "arduino")


def sketch_of(changes=None, base=EXAMPLE):
    rig = make_rig(changes, base)
    return sketch(Layout(rig, next(iter(rig.plcs))))


@pytest.fixture(scope="session")
def toolchain(tmp_path_factory):
    return Toolchain(tmp_path_factory.mktemp("arduino"))


@pytest.fixture
def power_up(toolchain):
    """A board with the example's sketch, after these changes to the rig file."""

    def board_for(changes=None, *, kind="uno", baud=38400, start=True):
        text = sketch_of({"plcs.uno.board": kind, **(changes or {})})
        firmware = toolchain.build(text, kind)
        board = Board(toolchain, firmware, baud)
        if start:
            board.run(0.005)
        return board

    return board_for
