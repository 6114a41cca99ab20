"""Each `io` as a pin of the board, refused where the pin cannot do what is asked of it."""

from typing import NamedTuple

from rigloop.drivers.settings import SignalSettings
from rigloop.plc_code.arduino._boards import BOARDS, LED_PIN, MOST_ADC, MOST_PWM, SERIAL_PINS
from rigloop.plc_code.layout import Channel, Layout, Output

ADC, PWM, DIGITAL_IN, DIGITAL_OUT = "analogue input", "PWM", "digital input", "digital output"
_SCALING_CURES = {
    ADC: f"0 to 5 V is raw = [0, {MOST_ADC}], and 4 to 20 mA through 220 ohms is raw = [180, 901].",
    PWM: f"Always off to always on is raw = [0, {MOST_PWM}].",
}


class Pin(NamedTuple):
    """`key` is where the rig file gives it. An `inverted` pin is on when it is low."""

    name: str
    use: str
    inverted: bool
    key: str

    @property
    def code(self) -> str:
        return self.name.removeprefix("D")


def assign_pins(layout: Layout) -> dict[str, Pin]:
    """The pin of each input and output that has an `io`, by the channel's name."""
    pins: dict[str, Pin] = {}
    first_user: dict[str, Pin] = {}
    for channel in layout.channels:
        if channel.io is None:
            continue
        pin = pins[channel.name] = _pin(layout, channel, channel.io)
        other = first_user.setdefault(pin.name, pin)
        if other is not pin and (pin.use != other.use or isinstance(channel, Output)):
            raise layout.refusal(pin.key, f"{pin.name} is taken by {other.key}. Use another pin.")
        if pin.use != DIGITAL_OUT and not channel.is_status:
            _check_counts(layout, channel.word.key, channel.signal, pin)
    return pins


def _pin(layout: Layout, channel: Channel, io: str) -> Pin:
    board, key = BOARDS[layout.plc.board or "uno"], channel.io_key
    typed, inverted = io.removeprefix("!"), io.startswith("!")
    other_board = "" if layout.plc.board else " If it is no Uno, give the PLC's board."
    if (number := board.number(typed)) is None:
        offered = f"D2 to D{board.first_analogue - 1}, or {board.analogue_names}"
        raise layout.refusal(key, f"the {board.title} has no {typed}. Use {offered}.{other_board}")
    if isinstance(channel, Output):
        use = PWM if channel.kind == "analogue" else DIGITAL_OUT
    elif channel.is_status or channel.word.address.type == "bit" or number < board.first_analogue:
        use = DIGITAL_IN
    else:
        use = ADC
    pin, problem = Pin(board.name(number), use, inverted, key), None
    if number in SERIAL_PINS:
        analogue = f', or write "A{number}" for the analogue input' * (use in (ADC, DIGITAL_IN))
        problem = f"carries the serial port to the PC. Use another pin{analogue}."
    elif number == LED_PIN and isinstance(channel, Output):
        problem = "is flashed by the bootloader at each reset, and so would the output be. Use "
        problem += f"{board.pwm_names if use == PWM else 'another pin'}."
    elif use == PWM and number not in board.pwm:
        problem = f"has no PWM on the {board.title}. Use {board.pwm_names}, or give a relay a "
        problem += f"cycle.{other_board}"
    elif use != ADC and number >= board.digital_pins:
        problem = f"is only an analogue input on the {board.title}. Use another pin."
    elif inverted and use in (ADC, PWM):
        problem = f'is analogue here, so it takes no "!". Swap the ends of raw to invert the {use}.'
    if problem:
        raise layout.refusal(key, f"{pin.name} {problem}")
    return pin


def _check_counts(layout: Layout, key: str, signal: SignalSettings, pin: Pin) -> None:
    """A word holds the pin's own counts. Any other scaling would read or drive a wrong value."""
    if not signal.range:
        return
    low, high = sorted(round(signal.scaling().counts_of(end)) for end in signal.range)
    if pin.use == DIGITAL_IN:
        if low < 0 or high > 1:
            message = f'{pin.name} reads only 0 or 1. For a voltage, use an A pin, such as "A0".'
            raise layout.refusal(pin.key, message)
        return
    most = MOST_ADC if pin.use == ADC else MOST_PWM
    has = f"the {pin.use} on {pin.name} has 0 to {most} counts"
    cure = _SCALING_CURES[pin.use]
    if not (signal.raw or signal.is_plainly_scaled or (low, high) == (0, most)):
        raise layout.refusal(f"{key}.raw", f"is required, since {has}. {cure}")
    if low < 0 or high > most + (pin.use == ADC):  # the data sheet puts 5 V at 1024
        blamed = "raw" if signal.raw else "range"
        raise layout.refusal(f"{key}.{blamed}", f"needs {low} to {high}, but {has}. {cure}")
