"""Imports a slow module beside the scans."""

import asyncio
import sys
from importlib import import_module

_SWITCH_INTERVAL = 0.0005  # how long the importing thread can hold up a scan


async def import_aside(name: str) -> None:
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    try:
        await asyncio.to_thread(import_module, name)
    finally:
        if interval > _SWITCH_INTERVAL:  # or another import is under way, and will restore it
            sys.setswitchinterval(interval)
