"""The errors that a user sees as a message, without a traceback."""

import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches

_MOST_CHOICES_LISTED = 24
_SETTING = re.compile(r"`([a-z_]+)=([^`\n]*)`")


class RigloopError(Exception):
    """A failure that is not the input's fault. The command line exits with status 1."""


class InputError(RigloopError, ValueError):
    """Bad input. The message names the file, the place and the cure. Exit status 2."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest choice, or else the list of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold()[:100], by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    if not by_folded:
        return "None is defined."
    listed = list(by_folded.values())[:_MOST_CHOICES_LISTED]
    return f"Choose from: {', '.join(listed)}{', ...' if len(listed) < len(by_folded) else '.'}"


def reworded(message: str, wording: Callable[[str, str], str]) -> str:
    """`message`, with each setting that it names replaced by `wording(name, value)`.

    Below the front ends, a message names a setting as Python would, between backticks:
    `time_limit=` for the setting itself, and `method=optimal` with a value.
    """
    return _SETTING.sub(lambda found: wording(found[1], found[2]), message)
