"""The loops' laws as function blocks."""

from rigloop.controllers.table import kind_names
from rigloop.plc_code.layout import Layout
from rigloop.plc_code.text import Unit, render, split_declarations


def law_blocks(layout: Layout, *, every_loop: bool) -> dict[str, Unit]:
    """A block for each tuned loop that the PLC may take over, or else for `every_loop` on it."""
    rig, names = layout.rig, [standby.name for standby in layout.standbys]
    if every_loop and not names:
        grouped = {name for group in rig.groups.values() for name in group.loops}
        own = (name for name, loop in rig.loops.items() if rig.plc_of(loop.measure) == layout.name)
        names = [name for name in own if name not in grouped]
    return {name: _block(layout, name) for name in names if rig.has_tuning(name)}


def _block(layout: Layout, name: str) -> Unit:
    loop, limits = layout.rig.loops[name], layout.rig.output_limits(name)
    assert loop.controller
    if not (template := loop.controller.PLC_TEMPLATE):
        raise layout.refusal(
            f"loops.{name}.controller.kind",
            f'a PLC cannot run kind = "{loop.controller.kind}", only {kinds_for_plcs()}. Leave '
            "out `controller=True`, and control from the PC.",
        )
    law = {"name": name, "stem": layout.loop_stems[name], "loop": loop, "settings": loop.controller}
    step = min(limits.rate * loop.period, limits.high - limits.low)
    text = render(template, law=law | {"limits": limits, "most_step": step})
    heading, _, rest = text.partition("\nFUNCTION_BLOCK ")
    block, _, rest = rest.partition("\n")
    variables, body = split_declarations(rest.rstrip().removesuffix("END_FUNCTION_BLOCK"))
    return Unit("FUNCTION_BLOCK", block, heading.strip(), variables, body)


def kinds_for_plcs() -> str:
    return kind_names(lambda kind: kind.PLC_TEMPLATE)
