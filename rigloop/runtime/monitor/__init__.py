"""Judges whether a reading can be true. No I/O.

Start reading at `plausibility`. Each detector has a module, and `_constants` holds every threshold.
"""
