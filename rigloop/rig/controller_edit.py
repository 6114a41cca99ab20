"""The old name of `rigloop.rig.editor`."""

from rigloop.rig.editor import write_controller

__all__ = ["write_controller"]
