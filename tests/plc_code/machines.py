"""Interpreters for the programs: enough Structured Text, and enough of the M221's IL."""

import math
import re
import struct
from types import SimpleNamespace
from xml.etree import ElementTree

from rigloop.plc_code.layout import Layout
from rigloop.plc_code.program import plc_code
from rigloop.sim.plc.plc import SimulatedPlc

_COMMENT = re.compile(r"(?s)\(\*.*?\*\)")
_TO_PYTHON = [
    (r"%(S\d+)", r"\1"),
    (r"T#(\d+)MS", r"\1"),
    (r"\((\w+) AND 16#(\w+)\)", r"(\1 & 0x\2)"),
    (r"AND 16#", "& 0x"),
    (r"OR 16#", "| 0x"),
    (r"16#", "0x"),
    (r" = ", " == "),
    (r"<>", "!="),
    (r"([(,])\s*(\w+) := ", r"\1\2="),
    (r"FOR (\w+) := (\d+) TO (\d+) DO", r"for \1 in range(\2, \3 + 1):"),
    (r"(?m)^( *)(\w+) := (.*);", r"\1\2 = stored('\2', \3)"),
    (r"END_IF;|END_FOR;", ""),
    (r"\bELSIF\b", "elif"),
    (r"\bELSE\b", "else:"),
    (r" THEN\b", ":"),
    (r"\b(IF|NOT|AND|OR)\b", lambda word: word[0].lower()),
]
_RANGES = {"INT": (-(2**15), 2**15), "UINT": (0, 2**16), "WORD": (0, 2**16), "BYTE": (0, 256)}


class OnDelayTimer:
    def __init__(self, clock):
        self._clock, self._start, self.Q, self.ET = clock, None, False, 0

    def __call__(self, IN, PT):
        now = self._clock.ms
        self._start = None if not IN else now if self._start is None else self._start
        self.ET = min(now - self._start, PT) if IN else 0
        self.Q = bool(IN) and self.ET >= PT


class Unit:
    """A program or an instance of a block. A REAL has 32 bits, and a word must fit its type."""

    def __init__(self, units, name, clock):
        variables, body = units[name]
        self.at = {name: at for name, at, _, _ in variables if at}
        self._types = {name: type_name for name, _, type_name, _ in variables}
        self.values = values = {"TRUE": True, "FALSE": False, "S1": False, "S13": False}
        values |= {"SQRT": math.sqrt, "EXPT": math.pow, "MAX": max, "MIN": min, "ABS": abs}
        values |= {"LIMIT": lambda low, x, high: min(max(x, low), high), "stored": self._stored}
        for conversion in re.findall(r"\w+_TO_\w+", body):
            values[conversion] = float if conversion.endswith("REAL") else round
        for name, _, type_name, start in variables:
            if type_name in units:
                values[name] = Unit(units, type_name, clock)
            else:
                values[name] = (
                    OnDelayTimer(clock) if type_name == "TON" else eval(start or "0", values)
                )
        body = _COMMENT.sub("", body)
        for structured, python in _TO_PYTHON:
            body = re.sub(structured, python, body)
        self._code = compile(body, name, "exec")

    def _stored(self, name, value):
        type_name = self._types[name]
        if type_name in _RANGES:
            assert value in range(*_RANGES[type_name]), (name, value)
        return struct.unpack("f", struct.pack("f", value))[0] if type_name == "REAL" else value

    def __call__(self, **inputs):
        self.values.update({name: self._stored(name, value) for name, value in inputs.items()})
        exec(self._code, self.values)

    def __getattr__(self, name):
        return self.values[name]


def units_in(text):
    """{name: ([(name, address, type, start)], body)}, from a file in any of the three forms."""
    if not text.startswith("<?xml"):
        units = re.findall(
            r"(?ms)^(PROGRAM|FUNCTION_BLOCK) (\w+)(.*?)END_VAR\n\n(.*?)END_\1",
            _COMMENT.sub("", text),
        )
        declared = r"(\w+)(?: AT (\S+))? : (\w+)(?: := (\S+))?;"
        return {name: (re.findall(declared, head), body) for _, name, head, body in units}
    root = ElementTree.fromstring(text)

    def value(element):
        return "" if element is None else element.get("value")

    if root.tag == "STExchangeFile":
        variables = [
            (
                v.get("name"),
                v.get("topologicalAddress"),
                v.get("typeName"),
                value(v.find("variableInit")),
            )
            for v in root.iter("variables")
        ]
        return {
            root.find("program/identProgram").get("name"): (
                variables,
                root.findtext("program/STSource"),
            )
        }
    units = {}
    for pou in root.findall(".//{*}pou"):
        variables = []
        for v in pou.findall(".//{*}variable"):
            kind = v.find("{*}type")[0]
            type_name = kind.get("name") or kind.tag.partition("}")[2]
            variables.append(
                (v.get("name"), v.get("address"), type_name, value(v.find(".//{*}simpleValue")))
            )
        units[pou.get("name")] = variables, pou.findtext("{*}body/{*}ST/{*}xhtml")
    return units


class StructuredMachine:
    """Its memory is by address, as a real PLC's is."""

    def __init__(self, text):
        self.clock, units = SimpleNamespace(ms=0), units_in(text)
        self.program = Unit(units, list(units)[-1], self.clock)
        self._names = {at: name for name, at in self.program.at.items()}

    def __getitem__(self, address):
        word, _, bit = address.partition(":X")
        value = self.program.values[self._names[word]]
        return value >> int(bit) & 1 if bit else value

    def __setitem__(self, address, value):
        self.program.values[self._names[address]] = value

    def cycle(self, ms):
        self.clock.ms = ms
        self.program()


class InstructionMachine:
    _OPERAND = r"%[A-Z]+[\d.]+(?::X\d+)?"

    def __init__(self, text):
        self._lines = [line.strip() for line in _COMMENT.sub("", text).splitlines() if line.strip()]
        self._memory = {"%S13": 1}

    def __getitem__(self, address):
        word, _, bit = address.partition(":X")
        value = self._memory.get(word, 0)
        return value >> int(bit) & 1 if bit else value

    def __setitem__(self, address, value):
        word, _, bit = address.partition(":X")
        assert -(2**15) <= value < 2**15
        self._memory[word] = self[word] & ~(1 << int(bit)) | value << int(bit) if bit else value

    def _value(self, text):
        text = re.sub(self._OPERAND, lambda operand: str(self[operand[0]]), text.strip("[ ]"))
        return eval(text.replace("<>", "!=").replace(" = ", " == "))

    def cycle(self, ms):
        self["%S5"] = int(ms % 100 < 50)
        result = None
        for line in self._lines:
            if operation := re.fullmatch(rf"\[ ({self._OPERAND}) := (.+) \]", line):
                if result:
                    self[operation[1]] = self._value(operation[2])
                continue
            code, operand = line.split(None, 1)
            assert (
                operand == "1"
                or operand[0] == "["
                or re.fullmatch(r"%[IQMS][\d.]+|.*:X\d+", operand)
            )
            value = bool(self._value(operand))
            if code in ("ST", "S", "R"):
                self[operand] = int(
                    {"ST": result, "S": value or result, "R": value and not result}[code]
                )
            else:
                both, either = result and value, result or value
                results = {"LD": value, "LDN": not value, "AND": both, "OR": either}
                result = (results | {"ANDN": result and not value})[code]
        self["%S13"] = 0


def machine_for(rig):
    is_m221 = next(iter(rig.plcs.values())).make == "m221"
    return (InstructionMachine if is_m221 else StructuredMachine)(plc_code(rig))


class ProgrammedPlc(SimulatedPlc):
    """The simulator's memory and sensors, with the program from plc-code in place of its logic."""

    def __init__(self, rig, name, process, cycle):
        self._layout, self._cycle, self.machine = Layout(rig, name), cycle, machine_for(rig)
        self._words = [w for w in self._layout.words if w.address.bit is None]
        super().__init__(rig, name, process, rig.sim.seed)
        self.has_laws = True

    def run_program(self, changed=None):
        program, now = self.machine.program, self._process.time
        cells = {w.name: (self.memory[w.address.table], w.address.start) for w in self._words}
        for name, (table, start) in cells.items():
            program.values[name] = table[start] - 2**16 * (table[start] >= 2**15)
        program.values.update({i.name: program.values[i.word.name] for i in self._layout.inputs})
        self.machine.cycle(round(1000 * now))
        for name, (table, start) in cells.items():
            table[start] = int(program.values[name]) % 2**16
        self._process.values.update({point.name: point.output() for point in self._outputs})
        self.due = (math.floor(now / self._cycle + 1e-6) + 1) * self._cycle
