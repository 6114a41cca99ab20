"""Whether each `io` suits its signal, on the PLCs that name their channels as %I and %Q."""

from rigloop.plc_code.layout import Channel, Layout, Output, Word


def is_own_channel(layout: Layout, word: Word) -> bool:
    """OpenPLC offers its channels themselves over Modbus, so these need no copy."""
    area = "%Q" if word.writer == "rigloop" else "%I"
    return layout.plc.make == "openplc" and str(word.address).startswith(area)


def check_channels(layout: Layout) -> None:
    words = {str(word.address).partition(":")[0]: word.key for word in layout.words}
    driven: dict[str, str] = {}
    for item in layout.channels:
        if item.io and (problem := _problem(layout, item, item.io)):
            raise layout.refusal(item.io_key, problem)
    for output in layout.outputs:
        if output.io and output.io != str(output.word.address):
            if other := driven.get(output.io) or words.get(output.io):
                raise layout.refusal(output.io_key, f"{other} has {output.io} too. Use another.")
            driven[output.io] = output.io_key
    if layout.watchdog and is_own_channel(layout, echo := layout.watchdog.echo):
        raise layout.refusal(echo.key, "is an input, which no program can write. Use a %MW word.")


def _problem(layout: Layout, item: Channel, io: str) -> str | None:
    address, is_digital, signal = item.word.address, layout.make.is_digital(io), item.signal
    if layout.has_nodes and not layout.make.has_channel(io):
        return f"is no channel of {layout.make.title}. Write it like {layout.make.channels}."
    if isinstance(item, Output):
        if not io.startswith("%Q"):
            return f"{io} is an input. Give an output's channel, which starts with %Q."
        if item.kind == "analogue" and is_digital:
            return f"{io} is a bit. Give an analogue channel, or a cycle to make this a relay."
        if item.kind == "relay" and not is_digital:
            return f"{io} is analogue, but a relay needs a digital output."
    elif is_own_channel(layout, item.word) and io != str(address):
        return f"{address} is an input itself, so nothing can be copied to it. Use a %MW address."
    if address.type == "bit" and not is_digital:
        return f"{io} is a word, but {address} is a bit. Change one or the other."
    is_value = item.kind == "analogue" if isinstance(item, Output) else not item.is_status
    is_scaled = signal.raw or signal.is_plainly_scaled
    if is_value and address.type == "float32" and not (is_scaled or is_digital or "D" in io):
        return f"{io} holds counts, which the program copies as they are. Give raw, or scale."
    return None
