"""The old place of `starter`."""

from rigloop.rig.starters.starter import starter

__all__ = ["starter"]
