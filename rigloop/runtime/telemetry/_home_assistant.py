"""Home Assistant's MQTT discovery: one device for the rig, and entities for each loop."""

import hashlib
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from rigloop.rig.mqtt import MqttSettings
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.telemetry._payloads import encode

_SMALLEST_STEP = 0.001  # Home Assistant takes none smaller

Config = dict[str, Any]
# Component, what it shows, and its own keys. With None, one left by an earlier run is removed.
Entity = tuple[str, str, Config | None]


def discovery(
    runtime: Runtime, settings: MqttSettings, prefix: str
) -> Iterator[tuple[str, Callable[[], bytes]]]:
    """Each retained topic, with a function that gives its payload."""
    node = _identifier(prefix)
    title = runtime.rig.title + " (simulated)" * runtime.is_rehearsal
    shared = {
        "availability_topic": f"{prefix}/status",
        "device": {"identifiers": [node], "name": title, "model": "rigloop"},
        "origin": {"name": "rigloop"},
    }
    for source, entities in _entities(runtime, prefix, settings.commands):
        start = f"{_identifier(source)}_" if source else ""
        for component, what, own in entities:
            name = start + what.replace(" ", "_")
            names = {"name": f"{source} {what}".strip(), "unique_id": f"{node}_{name}"}
            payload = bytes if own is None else partial(encode, shared | names | own)
            yield f"{settings.discovery_prefix}/{component}/{node}/{name}/config", payload


def _identifier(text: str) -> str:
    """Only ASCII letters, digits, _ and - are allowed. The hash keeps different names apart."""
    plain = re.sub(r"[^A-Za-z0-9-]", "_", text)
    return f"{plain}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def _shows(topic: str, key: str) -> Config:
    return {"state_topic": topic, "value_template": f"{{{{ value_json.{key} }}}}"}


def _unit(unit: str) -> Config:
    return {"unit_of_measurement": unit} if unit else {}


def _entities(runtime: Runtime, prefix: str, commands: bool) -> Iterator[tuple[str, list[Entity]]]:
    """Those of the whole rig, which has no name, then those of each loop and watched signal."""
    alarm = {
        "state_topic": f"{prefix}/alarms",
        "device_class": "problem",
        "value_template": "{{ 'ON' if value_json else 'OFF' }}",
    }
    safe = {"command_topic": f"{prefix}/set", "payload_press": '{"safe": true}'}
    button = safe if commands else None
    yield "", [("binary_sensor", "alarm", alarm), ("button", "safe state", button)]
    for loop in runtime.engine.loops:
        yield loop, _loop_entities(runtime, loop, f"{prefix}/loops/{loop}", commands)
    for name in runtime.engine.signals:
        value = _shows(f"{prefix}/signals/{name}", "value") | {"state_class": "measurement"}
        yield name, [("sensor", "value", value | _unit(runtime.rig.signals[name].unit))]


def _loop_entities(runtime: Runtime, loop: str, topic: str, commands: bool) -> list[Entity]:
    rig = runtime.rig
    unit = _unit(rig.signals[rig.loops[loop].measure].unit)
    number = {"state_class": "measurement", "suggested_display_precision": 3}
    low, high = rig.setpoint_limits(loop)
    setpoint = {
        **_shows(topic, "target"),
        **unit,
        "command_topic": f"{topic}/set",
        "command_template": '{"setpoint": {{ value }} }',
        "min": low,
        "max": high,
        "step": _SMALLEST_STEP,
        "mode": "box",
    }
    mode = {
        "state_topic": topic,
        "value_template": "{{ value_json.mode if value_json.mode_code < 2 else None }}",
        "command_topic": f"{topic}/set",
        "command_template": '{"mode": "{{ value }}"}',
        "options": ["manual", "auto"],
    }
    takes_setpoint = commands and not runtime.engine.loops[loop].primary
    return [
        ("sensor", "measurement", _shows(topic, "measurement") | unit | number),
        ("sensor", "setpoint", _shows(topic, "setpoint") | unit | number),
        ("sensor", "output", _shows(topic, "output") | _unit(rig.output_unit(loop)) | number),
        ("sensor", "mode", _shows(topic, "mode")),
        ("number", "set setpoint", setpoint if takes_setpoint else None),
        ("select", "set mode", mode if commands else None),
    ]
