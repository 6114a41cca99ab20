"""The JSON that goes to the broker."""

import math
from contextlib import suppress
from typing import Any

from rigloop.drivers.reading import Quality
from rigloop.files.strict_json import to_json
from rigloop.runtime.engine.alarms import AlarmState
from rigloop.runtime.engine.commands import CommandRefused, parse_payload
from rigloop.runtime.engine.journal import Sample, SignalSample
from rigloop.runtime.engine.modes import Mode
from rigloop.runtime.engine.scan import timing_status
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.telemetry._outbox import Outbox

# Users' databases hold these numbers: add to them, and never change one.
MODE_CODES = {
    Mode.MANUAL: 0,
    Mode.AUTO: 1,
    Mode.EXPERIMENT: 2,
    Mode.HOLD: 3,
    Mode.FAULT: 4,
    Mode.TRIPPED: 5,
}
QUALITY_CODES = {Quality.GOOD: 0, Quality.UNCERTAIN: 1, Quality.BAD: 2, Quality.STALE: 3}


def encode(content: object) -> bytes:
    return to_json(content).encode()


def sample_payload(sample: Sample | SignalSample, run_id: str) -> bytes:
    keys: dict[str, Any] = {"time": round(1000 * sample.time), "run_id": run_id, "seq": sample.seq}
    quality = {"quality": sample.quality, "quality_code": QUALITY_CODES[sample.quality]}
    if isinstance(sample, SignalSample):
        return encode(keys | {"value": sample.value} | quality)
    keys |= {
        "setpoint": sample.setpoint,
        "target": sample.target,
        "measurement": sample.measurement,
        "output": sample.output,
        "reference": sample.reference,
        "mode": sample.mode,
        "mode_code": MODE_CODES[sample.mode],
    }
    return encode({**keys, **quality, **(sample.estimates or {})})


def signal_meta_payload(runtime: Runtime, signal: str) -> bytes:
    about = {"rig": runtime.rig.title, "simulated": runtime.is_rehearsal}
    return encode(about | runtime.engine.signals[signal].describe())


def meta_payload(runtime: Runtime, loop: str, commands: bool) -> bytes:
    about = {"rig": runtime.rig.title, "simulated": runtime.is_rehearsal, "commands": commands}
    return encode(about | runtime.engine.describe(loop))


def alarms_payload(runtime: Runtime, room: float = math.inf) -> bytes:
    """The most urgent alarms that fit in `room` bytes.

    The broker would refuse a longer list, and go on showing the old one.
    """
    alarms = [alarm for alarm in runtime.engine.alarms.status() if alarm["active"]]
    while len(payload := encode(alarms)) > room and len(alarms) > 1:
        del alarms[max(1, min(len(alarms) - 1, int(len(alarms) * room / len(payload)))) :]
    return payload


def health_payload(runtime: Runtime, outbox: Outbox) -> bytes:
    engine = runtime.engine
    plcs = [plc.status() for plc in engine.plcs.values()]
    alarms = engine.alarms.standing.values()
    return encode(
        {
            "time": round(1000 * runtime.clock.unix()),
            "run_id": runtime.run_id,
            "uptime": round(runtime.clock.real_seconds(), 1),
            **timing_status(engine.scans),
            "link_errors": sum(plc["errors"] for plc in plcs),
            "plcs_down": sum(not plc["ok"] for plc in plcs),
            "alarms_active": sum(alarm.active for alarm in alarms),
            "alarms_unacknowledged": sum(a.state is not AlarmState.ACKNOWLEDGED for a in alarms),
            "waiting": outbox.waiting,
            "dropped": outbox.dropped,
        }
    )


def ack_payload(command: bytes, error: str | None) -> bytes:
    ack: dict[str, Any] = {"ok": error is None}
    with suppress(CommandRefused):
        ack |= {key: value for key, value in parse_payload(command).items() if key.lower() == "id"}
    return encode(ack if error is None else ack | {"error": error})
