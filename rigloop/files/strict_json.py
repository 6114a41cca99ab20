"""JSON that any program can read. NaN and infinity, which JSON lacks, become null."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False)


def to_json(value: object) -> str:
    """Compact text, for the HTTP API and MQTT."""
    try:
        return _ENCODER.encode(value)
    except ValueError:
        return _ENCODER.encode(json.loads(json.dumps(value), parse_constant=lambda _: None))


def json_ready(value: Any, reword: Callable[[str], str] = str) -> Any:
    """`value` in JSON's own types, with lists for arrays, and `reword` applied to each text."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: json_ready(item, reword) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item, reword) for item in value]
    if isinstance(value, str):
        return reword(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
