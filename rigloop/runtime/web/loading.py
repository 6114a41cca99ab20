"""Imports a slow module beside the scans."""

import asyncio
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import TypeVar

ResultT = TypeVar("ResultT")

_SWITCH_INTERVAL = 0.0005  # how long the importing thread can hold up a scan


async def import_aside(name: str) -> ModuleType:
    return await run_aside(lambda: import_module(name))


async def run_aside(work: Callable[[], ResultT]) -> ResultT:
    """For work that is mostly imports. Anything that computes for long needs another process."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    try:
        return await asyncio.to_thread(work)
    finally:
        if interval > _SWITCH_INTERVAL:  # or another import is under way, and will restore it
            sys.setswitchinterval(interval)
