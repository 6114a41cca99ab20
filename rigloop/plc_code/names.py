"""Users' names and text, made fit for a program."""

import re
import unicodedata
from collections.abc import Iterable

_LONGEST_STEM = 18  # with a suffix, within the 32 characters that Control Expert allows
_SUFFIXES = ("_status", "_readback", "_run", "_handover", "_duty")
# The last part of a node id such as ns=4;s=Application.rig.level, or ns=3;s="DB1"."level".
_LAST_PART = re.compile(r's=(?:.*[.|])?"?([A-Za-z](?:_?[A-Za-z0-9]){0,31})"?$')
_PROGRAM_NAMES = re.compile(
    r"started|last_beat|beat_changed|silence|tripped|.*_(io|mb)|rigloop_.*", re.IGNORECASE
)


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """ASCII stems that differ in more than letter case, and that no suffix can make clash."""
    stems: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        ascii_name = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        base = "_".join(re.findall(r"[a-z0-9]+", ascii_name.lower()))
        base = (base if base[:1].isalpha() else f"x{base}")[:_LONGEST_STEM].rstrip("_")
        stem, number = base, 1
        while stem in taken or stem.endswith(_SUFFIXES):
            number += 1
            stem = f"{base}{number}"
        taken.add(stem)
        stems[name] = stem
    return stems


def variable_in(node: object) -> str | None:
    """The name that a variable needs, for its OPC UA server to give it this node id."""
    match = _LAST_PART.search(str(node))
    return match[1] if match and not _PROGRAM_NAMES.fullmatch(match[1]) else None


def comment(text: object) -> str:
    """Users' text, on one line, that can neither end a comment nor open another."""
    plain = unicodedata.normalize("NFKD", str(text).replace("°", "deg "))
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    return re.sub(r"[^ -~]", "?", re.sub(r"[*{}\\]", "x", plain))


def real(value: float) -> str:
    """A REAL literal."""
    mantissa, _, exponent = f"{value:.8g}".partition("e")
    return (mantissa if "." in mantissa else f"{mantissa}.0") + (exponent and f"E{exponent}")
