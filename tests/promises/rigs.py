"""Seeded rig files, each with its plant: a single loop, a cascade or a group.

Every signal spans 0 to 100. The tables are plain, so that the oracles need no part of the product.
"""

import math

SHAPES = ("tank", "pid", "outlet", "two PLCs", "cascade", "decoupler", "state space")
SHAPES += ("oven", "drive", "outlet drive", "relay", "relay on when safe")
TIMEOUT = 3.0  # of the PLC's watchdog
INTERLOCK, ECHO = 113, 112
RUN, ON, OFF = 125, 1, 5  # a drive's control word, and its commands


def draw_rig(shape, dice):
    """The rig file as a table, and a function that gives each measurement's rate of change."""
    pid = {"kind": "pid", "k": 1.0, "ti": 10.0, "td": dice.choice([0.0, 2.0])}
    rig = {"plcs": {"main": _plc(dice, 502)}, "signals": {}, "loops": {}}
    if shape == "cascade":
        inner = _add_loop(rig, dice, "b", pid | {"k": 0.5, "ti": 2.0, "td": 0.0}, period=0.5)
        outer = _add_loop(rig, dice, "a", pid, output="loops.b")
        outer["period"] = 1.0
        del inner["setpoint"], inner["trip_high"]
        inner.pop("schedule", None)
        rates = _cascade
    elif shape in ("decoupler", "state space"):
        for name in "ab":
            _add_loop(rig, dice, name, pid if shape == "decoupler" else None, period=1.0)
        unit, zero = [[1.0, 0.0], [0.0, 1.0]], [[0.0, 0.0], [0.0, 0.0]]
        law = {"state_space": {"a": zero, "b": [[0.1, 0.0], [0.0, 0.1]], "c": unit, "d": unit}}
        if shape == "decoupler":
            law = {"decoupler": [[1.0, -0.3], [-0.3, 1.0]]}
        rig["groups"], rates = {"both": {"loops": ["a", "b"], **law}}, _coupled
    elif shape == "tank":
        tank = {"kind": "tank", "a": 0.25, "b": 0.04, "settling_time": 60.0}
        _add_loop(rig, dice, "a", tank)
        rates = _tank
    elif shape == "oven":  # an output that its law gives in a transient would trip it, if held
        _add_loop(rig, dice, "a", pid | {"k": 1.5, "ti": 60.0}, period=1.0)
        rates = _oven
    elif shape in ("outlet", "outlet drive", "relay on when safe"):
        _add_loop(rig, dice, "a", pid | {"k": -1.0}, safe=100.0)
        rates = _outlet
    else:
        _add_loop(
            rig, dice, "a", pid, safe=dice.choice([0.0, 0.0, 0.0 if shape == "relay" else 30.0])
        )
        rates = _lag
    if "drive" in shape:
        options = {"write": "on-change", "keep_alive": 0.7, "write_only": True}
        rig["signals"]["a_out"] |= {k: v for k, v in options.items() if dice.random() < 0.3}
        rig["signals"]["a_out"]["run"] = {"address": f"%MW{RUN}", "on": ON, "off": OFF}
    if "relay" in shape:
        cycle = dice.choice([3.0, 10.0])
        least = {key: cycle * dice.choice([0.0, 0.15, 0.8]) for key in ("min_on", "min_off")}
        relay = {"address": "%M3", "range": [0.0, 100.0], "cycle": cycle}
        rig["signals"]["a_out"] = {"plc": "main", **relay, **least}
    if shape == "two PLCs":
        rig["plcs"]["far"] = _plc(dice, 503) | {"watchdog": False, "timeout": dice.choice([0.3, 5])}
        rig["signals"]["a_in"]["plc"] = "far"
    return rig, rates


def _plc(dice, port):
    beat = dice.choice([119, 130])  # in one request with the outputs, or in its own
    watchdog = {"beat": f"%MW{beat}", "echo": f"%MW{ECHO}", "timeout": TIMEOUT}
    return {"url": f"tcp://127.0.0.1:{port}", "watchdog": dice.random() < 0.7 and watchdog}


def _add_loop(rig, dice, name, controller, *, output=None, period=None, safe=0.0):
    n, signals = len(rig["loops"]), rig["signals"]
    scale = {"plc": "main", "raw": [4000, 20000], "range": [0.0, 100.0]}
    signals[f"{name}_in"] = scale | {"address": f"%MW{100 + 2 * n}", "status": f"%MW{101 + 2 * n}"}
    if not output:
        signals[f"{name}_out"] = scale | {"address": f"%MW{120 + n}"}
        if dice.random() < 0.7:
            signals[f"{name}_out"]["readback"] = f"%MW{108 + n}"
    rig["loops"][name] = loop = {
        "measure": f"{name}_in",
        "output": output or f"{name}_out",
        "period": period or dice.choice([1.0, 1.0, 4.0]),
        "mode": dice.choice(["auto", "manual"]),
        "setpoint": 50.0,
        "safe_output": safe,
        "grace": dice.choice([0.0, 3.0, 3.0, 60.0]),
        "after_fault": dice.choice(["resume", "resume", "manual"]),
        "trip_high": {"limit": 85.0, "delay": dice.choice([0.0, 3.0])},
    }
    options = {
        "rate_limit": 5.0,
        "output_limits": [10.0, 90.0],
        "setpoint_ramp": 2.0,
        "filter_time": 1.0,
        "schedule": [[20.0 * n, 40.0 + 20 * (n % 2)] for n in range(1, 6)],
        "interlocks": [{"signal": "switch", **dice.choice([{}, {"output": 20.0}])}],
    }
    loop |= {key: value for key, value in options.items() if dice.random() < 0.35}
    if "interlocks" in loop:
        signals["switch"] = {"plc": "main", "address": f"%MW{INTERLOCK}"}
    if controller:
        loop["controller"] = controller
    return loop


def _lag(x):
    return {"a_in": (x["a_out"] - x["a_in"]) / 10}


def _oven(x):
    """The element stays hot for a while, so the oven goes on warming once the heater is cut."""
    element = x.get("element", x["a_in"])
    return {"element": (3 * x["a_out"] - element) / 15, "a_in": (element - x["a_in"]) / 60}


def _outlet(x):
    return {"a_in": (100 - x["a_out"] - x["a_in"]) / 10}


def _tank(x):
    return {"a_in": 0.05 * x["a_out"] - 0.3 * math.sqrt(max(x["a_in"], 0))}


def _cascade(x):
    return {"b_in": (x["b_out"] - x["b_in"]) / 2, "a_in": (x["b_in"] - x["a_in"]) / 10}


def _coupled(x):
    a, b = x["a_out"], x["b_out"]
    return {"a_in": (a + 0.3 * b - x["a_in"]) / 10, "b_in": (b + 0.3 * a - x["b_in"]) / 10}
