"""What a user may ask of an autotune, on the command line or over HTTP."""

from pydantic import Field

from rigloop.files.toml import Section
from rigloop.files.value_types import Label, Positive

DEFAULT_MS = 1.6
LEAST_MS, MOST_MS = 1.1, 3.0


class Request(Section):
    """`size` is in percent of the output's range, and times are in seconds.

    In a running rig, `keep` puts the settings to use as soon as they have passed their trial, and
    `drain` is the consent that a tank's test needs. With `attended`, the test ends when the
    connection that started it closes.
    """

    ms: float = Field(DEFAULT_MS, ge=LEAST_MS, le=MOST_MS)
    pi: bool = False
    at: tuple[Label, ...] = Field((), max_length=1)
    size: float | None = Field(None, ge=0.1, le=50)
    time_scale: Positive | None = None
    time_limit: Positive | None = None
    keep: bool = False
    drain: bool = False
    attended: bool = False

    def changed(self) -> set[str]:
        """The keys that are not at their defaults."""
        return set(self.model_dump(exclude_defaults=True))


class Choice(Section):
    """A place in a result's `choices`; by default the settings that were tried."""

    choice: int | None = None


class Application(Choice):
    """`auto` also puts the loop in auto."""

    auto: bool = False
