"""Prints one loop's autotune: its model, its trial, and the loop before and after."""

from collections.abc import Mapping
from typing import Any

from rigloop.cli._experiment_session import duration_text
from rigloop.cli._output import print_json, print_table, print_text, warn
from rigloop.rig.schema import Rig

# key: (label, unit). {y} is the measurement's unit and {u} the output's.
_ROWS = {
    "k": ("k", ""),
    "ti": ("ti", "s"),
    "td": ("td", "s"),
    "setpoint_weight": ("Setpoint weight", ""),
    "ms": ("Sensitivity peak", ""),
    "gain_margin": ("Gain margin", ""),
    "delay_margin": ("Delay margin", "s"),
    "overshoot": ("Overshoot", "%"),
    "settling_time": ("Settling time", "s"),
    "load_peak": ("Peak after a unit load", "{y}"),
    "load_iae": ("IAE after a unit load", "{y} s"),
    "output_noise": ("Noise on the output, rms", "{u}"),
}


def show(rig: Rig, loop: str, outcome: Mapping[str, Any], *, as_json: bool) -> None:
    """`outcome` has the `result`, its `warnings`, the `seconds` that it took, and the `log`."""
    result = outcome["result"]
    warnings = [*outcome["warnings"], *result["warnings"]]
    after, before, trial = result["choices"][result["tried"]], result["before"], result["trial"]
    if as_json:
        from rigloop.autotune.json_report import json_report

        more = {"warnings": warnings, "seconds": outcome["seconds"], "log": outcome["log"]}
        print_json(json_report(rig, loop, result) | more)
    else:
        units = {"y": rig.signals[rig.loops[loop].measure].unit, "u": rig.output_unit(loop)}
        columns = {"Before": before, "After": after} if before else {"After": after}
        values = [each["settings"] | each for each in columns.values()]
        rows = [
            [label, *(each.get(key) for each in values), unit.format(**units).strip()]
            for key, (label, unit) in _ROWS.items()
            if key in values[-1]
        ]
        print_text(result["summary"], end="\n\n")
        print_table(["Predicted", *columns, "Unit"], rows)
        if before and not before.get("stable", True):
            print_text("On this model, the old settings are unstable.")
        print_text(
            f"The live trial missed its prediction by {trial['mismatch']:.0%}, where "
            f"{trial['allowed']:.0%} is allowed. It all took {duration_text(outcome['seconds'])}.",
        )
    warn(warnings)
