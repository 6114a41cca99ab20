"""The sketch for one Arduino."""

import math

from rigloop.drivers.modbus.byte_order import letters
from rigloop.drivers.modbus.endpoint import SerialEndpoint
from rigloop.drivers.modbus.settings import SERIAL_UNITS
from rigloop.plc_code.arduino._boards import BAUD_RATES, BOARDS, can_make
from rigloop.plc_code.arduino._cells import C_TYPES, Cells, distinct_inputs
from rigloop.plc_code.arduino._pins import ADC, assign_pins
from rigloop.plc_code.layout import Layout, Word
from rigloop.plc_code.names import real
from rigloop.plc_code.text import render


def sketch(layout: Layout) -> str:
    line, pins = _serial_line(layout), assign_pins(layout)
    inputs = distinct_inputs(layout, pins)
    analogue = [each for each in inputs if each.io and pins[each.name].use == ADC]
    unmapped = [each for each in (*inputs, *layout.outputs) if each.name not in pins]
    return render(
        "arduino/sketch.ino.j2",
        layout=layout,
        board=BOARDS[layout.plc.board or "uno"],
        line=line,
        is_behind_gateway=not isinstance(layout.plc.endpoint, SerialEndpoint),
        gap_us=math.ceil(1e6 * line.gap),
        high_word_first=letters(layout.plc.word_order) == "ABCD",
        cells=Cells(layout),
        pins=pins,
        c_types=C_TYPES,
        literal=_literal,
        analogue_inputs=analogue,
        other_inputs=[each for each in inputs if each not in analogue],
        unmapped=unmapped,
        needed=[each for each in unmapped if not each.is_status],
    )


def _serial_line(layout: Layout) -> SerialEndpoint:
    """Behind a gateway the rig file gives no settings, so they are Modbus's defaults."""
    endpoint, key = layout.plc.endpoint, f"plcs.{layout.name}"
    line = endpoint if isinstance(endpoint, SerialEndpoint) else SerialEndpoint("")
    if not can_make(line.baud):
        rates = ", ".join(map(str, BAUD_RATES))
        message = f"an Arduino cannot work at {line.baud} baud. Use one of {rates}."
        raise layout.refusal(f"{key}.url", message)
    if layout.plc.unit not in SERIAL_UNITS:
        message = f"must be 1 to {SERIAL_UNITS[-1]}, since an Arduino is on a serial line."
        raise layout.refusal(f"{key}.unit", message)
    return line


def _literal(counts: float, word: Word) -> str:
    return real(counts) if word.address.type == "float32" else str(round(counts))
