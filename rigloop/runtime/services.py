"""What runs beside the scans of a rig."""

from functools import partial

from rigloop.rig.schema import Rig
from rigloop.runtime.live.runtime import Service
from rigloop.runtime.telemetry.service import telemetry
from rigloop.runtime.web.autotune_service import AutotuneService
from rigloop.runtime.web.dashboard import dashboard


def standard_services(
    rig: Rig, *, web: bool, autotunes: AutotuneService | None = None
) -> list[Service]:
    """The services that the rig file asks for. Each is imported only if it is wanted."""
    page = partial(dashboard, serve=web, autotunes=autotunes)
    return [page, telemetry] if rig.mqtt else [page]
