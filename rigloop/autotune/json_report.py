"""One loop's autotune as `rigloop autotune --json` gives it."""

from collections.abc import Mapping
from typing import Any

from rigloop.commissioning.linear.closed_loop import closed_loop_response
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.control.linear.pid import Scan, tuning_from
from rigloop.files.plants.plant import Plant
from rigloop.rig.schema import Rig


def json_report(rig: Rig, loop: str, result: Mapping[str, Any]) -> dict[str, Any]:
    """For a PID, it includes the keys of `rigloop tune --json`."""
    model, settings, after = result["model"], rig.loops[loop], result["choices"][result["tried"]]
    report = {key: result[key] for key in ("settings", "model", "trial", "before")}
    report = {"loop": loop, **report, "after": after}
    if result["settings"]["kind"] != "pid":
        return report
    tuning = Tuning(
        method="optimal",
        inputs=(0,),
        loops=(tuning_from(result["settings"]),),
        time_unit="s",
        stable=after["stable"],
        scans=(Scan(settings.period, settings.filter_time),),
    )
    plant = Plant(model["G"], inputs=model["inputs"], outputs=model["outputs"])
    response = closed_loop_response(plant, tuning)
    return tuning.as_dict() | {"closed_loop": response.as_dict()} | report
