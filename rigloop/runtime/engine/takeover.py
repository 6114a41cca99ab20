"""Which output a loop goes on from, at a start or after an interruption."""

from rigloop.control.limits import Limits

SAME_OUTPUT = 1e-3  # outputs this close, as a share of their range, count as equal


def nearest_safe(safe: float, *outputs: float | None) -> float:
    """The output nearest to `safe`. That is `safe` itself if they lie on both sides of it.

    The word, the readback and the last command may disagree, and any of them may be wrong. This
    choice never starts an actuator by mistake. None is a word with no command, as after power-up,
    and counts as `safe`.
    """
    known = [safe if output is None else output for output in outputs]
    return min(max(safe, min(known)), max(known))


def starting_output(found: float, safe: float, limits: Limits) -> float:
    """`found`, clipped to the range that covers both the loop's limits and the safe output."""
    if abs(found - safe) <= SAME_OUTPUT * (limits.high - limits.low):
        return safe
    return min(max(found, min(limits.low, safe)), max(limits.high, safe))
