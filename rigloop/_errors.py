"""The errors that a user sees as a message, without a traceback, and how messages are worded."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_MOST_CHOICES_LISTED = 24
_SETTING = re.compile(r"`([a-z_]+)=([^`\n]*)`")

# (a setting's name, its value or "") -> a front end's words for it, or None if it is no setting.
Wording = Callable[[str, str], str | None]
_program_wordings: list[Wording] = []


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


def reworded(message: str, wording: Wording) -> str:
    """`message`, with each setting that it names replaced by `wording(name, value)`.

    Below the front ends, a message names a setting as Python would, between backquotes:
    `time_limit=` for the setting itself, and `method=optimal` or `decouple=True` with a value.
    """
    return _SETTING.sub(lambda found: wording(found[1], found[2]) or found[0], message)


@contextmanager
def program_wording(wording: Wording) -> Iterator[None]:
    """Makes `for_user` use `wording`, in every thread."""
    _program_wordings.append(wording)
    try:
        yield
    finally:
        _program_wordings.remove(wording)


def for_user(message: str) -> str:
    """`message` for a terminal or a report: with flags under a command, unchanged in a script."""
    return reworded(message, _program_wordings[-1]) if _program_wordings else message


@contextmanager
def errors_in(
    source: object, kind: type[Exception] = InputError, besides: object = None
) -> Iterator[None]:
    """Puts the name of the file at fault before the message of any error of this `kind`.

    A message that starts with the file `besides` has its culprit already.
    """
    try:
        yield
    except kind as error:
        if besides and str(error).startswith(str(besides)):
            raise
        raise InputError(f"{source}: {error}") from None
