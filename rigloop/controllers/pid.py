"""kind = "pid": a PID with feedforward, for any loop."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from rigloop.control.limits import Limits
from rigloop.control.pid import PID, ParallelPid, parallel_form
from rigloop.controllers.abilities import USUAL_SCANS_TO_RESPOND, HasFaceplate, KnowsItsSpeed
from rigloop.controllers.kind import ControlLaw, ControllerSettings, LawInput
from rigloop.files.toml import KeyProblem
from rigloop.files.value_types import NonNegative, Number, Positive, off_when_false

if TYPE_CHECKING:
    from rigloop.control.linear.pid import LoopTuning

_LABELS = {
    "k": ("Gain k", "{u}/{y}"),
    "ti": ("Integral time ti (empty for none)", "s"),
    "td": ("Derivative time td", "s"),
    "form": ("Form", ""),
    "filter": ("Derivative filter", "\u00d7 td"),
    "setpoint_weight": ("Setpoint weight", ""),
    "derivative_weight": ("Derivative weight", ""),
}


class PidSettings(ControllerSettings, KnowsItsSpeed, HasFaceplate):
    """The rig file's table: a `LoopTuning` within the file's limits, a bias and feedforward."""

    SIGNAL_KEYS = ("feedforward",)
    LINEAR = True
    PLC_TEMPLATE = "pid.st.j2"

    kind: Literal["pid"]
    k: Number
    ti: Annotated[Positive | None, off_when_false("must be a time, or false.")] = None
    td: NonNegative = 0.0
    form: Literal["ideal", "series"] = "ideal"
    filter: float = Field(0.1, gt=0, le=1)
    setpoint_weight: float = Field(1.0, ge=0, le=2)
    derivative_weight: float = Field(0.0, ge=0, le=1)
    bias: Number = 0.0
    feedforward: str | None = None
    feedforward_gain: Number = 1.0

    @model_validator(mode="after")
    def _acts(self) -> Self:
        if self.k == 0:
            raise KeyProblem(["k"], "must not be 0. Use a negative k where more output means less.")
        return self

    def check_loop(self, period: float, filter_time: float) -> None:
        if self.ti and self.ti < period / 2:
            raise KeyProblem(
                ["ti"],
                f"{self.ti:g} s is too short for period = {period:g} s. Times are in seconds; "
                "lengthen ti, or shorten the period.",
            )

    def check_change(self, old: Self) -> None:
        if self.k * old.k < 0:
            raise KeyProblem(["k"], "its sign can only be changed in the rig file.")

    @property
    def direction(self) -> int:
        return 1 if self.k > 0 else -1

    @property
    def tuning(self) -> "LoopTuning":
        from rigloop.control.linear.pid import tuning_from  # it loads numpy, which `run` avoids

        return tuning_from(self.model_dump())

    @property
    def parallel(self) -> ParallelPid:
        return parallel_form(self.k, self.ti, self.td, self.form, self.filter)

    def make_law(self, period: float, limits: Limits) -> ControlLaw:
        return _PidLaw(self, period, limits)

    def time_scale(self, period: float) -> float:
        return max(USUAL_SCANS_TO_RESPOND * period, self.ti or 0.0)

    def response_time(self, period: float, unit_gain: float) -> float:
        if not self.ti:
            return self.time_scale(period)
        # The usual tuning rules give ti of 2 to 8 dead times. Where the dead time dominates,
        # they give an integral gain k / ti of about 1 / (2 plant gain dead time).
        return 2 * period + self.td + self.ti * (0.4 + 0.6 * unit_gain / abs(self.k))

    def summary(self) -> str:
        return "k {k}" + (", ti {ti} s" if self.ti else "") + (", td {td} s" if self.td else "")

    def labels(self) -> Mapping[str, tuple[str, str]]:
        return _LABELS | ({"feedforward_gain": ("Feedforward gain", "")} if self.signals else {})


class _PidLaw:
    def __init__(self, settings: PidSettings, period: float, limits: Limits) -> None:
        options = settings.model_dump(exclude={"kind", "feedforward", "feedforward_gain"})
        self._pid = PID(**options, period=period, limits=limits)
        self._signal, self._gain = settings.feedforward or "", settings.feedforward_gain
        self.track = self._pid.track

    def reset(self, scan: LawInput) -> None:
        feedforward = self._gain * scan.signals.get(self._signal, 0.0)
        self._pid.reset(scan.setpoint, scan.measurement, scan.output, feedforward=feedforward)

    def update(self, scan: LawInput) -> float:
        feedforward = self._gain * scan.signals.get(self._signal, 0.0)
        if scan.after_gap:
            self._pid.update(scan.setpoint, math.nan)  # that is how a PID is told of a gap
        return self._pid.update(scan.setpoint, scan.measurement, scan.dt, feedforward=feedforward)
