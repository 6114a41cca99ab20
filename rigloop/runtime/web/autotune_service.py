"""What the dashboard needs of autotune, which lies above the runtime."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol


class AutotuneService(Protocol):
    def describe(self, loop: str) -> dict[str, Any]:
        """The loop's latest autotune, as plain data."""

    async def command(
        self,
        loop: str,
        action: str,
        table: Mapping[str, Any],
        source: str,
        is_connected: Callable[[], bool],
    ) -> list[str]:
        """Returns notes, or raises InputError and changes nothing.

        `action` is "abort", "apply", "save", or "" to start. `is_connected` tells whether the
        connection that sent the command is still open.
        """

    def close(self) -> None:
        """End every test, since nobody could abort one without the dashboard."""
