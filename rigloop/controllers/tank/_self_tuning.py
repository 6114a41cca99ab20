"""A tank's self-tuning: the estimator of a and b, and the supervisor that applies them."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from rigloop.control.response import Response
from rigloop.control.tank.model import TankModel
from rigloop.controllers.abilities import tank_model_of
from rigloop.controllers.kind import ControllerSettings, LoopSetup, Observation, SelfTuner
from rigloop.identification.self_tuning.estimator import Estimate, TankEstimator
from rigloop.identification.self_tuning.identifiability import TankScales
from rigloop.identification.self_tuning.rls import TankRls
from rigloop.identification.self_tuning.supervisor import Decision, ModelSupervisor, SupervisorState
from rigloop.identification.self_tuning.window_fit import Lag

_PRIOR_SD_WITHOUT_MODEL = 30.0

_Size = Annotated[float, Field(gt=1e-100, lt=1e100)]
_Pair = tuple[Annotated[float, Field(ge=0)], _Size]
_Ranges = tuple[tuple[float, float], ...]


class _Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _SavedRls(_Stored):
    offset: float
    ratio: Annotated[float, Field(gt=-1e100, lt=1e100)]
    balance_weight: _Size
    b: _Size
    b_weight: _Size


class _SavedSupervisor(_Stored):
    given: _Pair
    fallback: _Pair | None
    fallback_score: float = Field(ge=1)
    failures: int = Field(ge=0)
    pause: float = Field(ge=0)
    levels: _Ranges | None = None
    fallback_levels: _Ranges | None = None
    aside: _Pair | None = None


class _Saved(_Stored):
    version: Literal[1] = 1
    estimator: _SavedRls | None = None
    lag: tuple[float, Annotated[float, Field(ge=0)]] = (0.0, 0.0)
    levels: _Ranges = ()
    supervisor: _SavedSupervisor | None = None


class TankSelfTuner:
    """`shape` is the model with a = b = 1. Unless the tuner `applies`, it only shows estimates.

    It takes over from the `previous` tuner whatever the change of settings leaves valid.
    """

    def __init__(
        self,
        settings: ControllerSettings,
        shape: TankModel,
        response: Response,
        loop: LoopSetup,
        previous: SelfTuner | None,
        *,
        applies: bool,
    ) -> None:
        self.settings, self._filter_time = settings, loop.filter_time
        # Rounded, so that the next tuner can tell whether the shape is still the same.
        self._shape = replace(shape, droop=float(f"{shape.droop:.9g}"))
        self.estimates: Mapping[str, float] | None = None
        self._shown: Estimate | None = None
        self._filtered: float | None = None
        self._supervisor: ModelSupervisor | None = None
        settling_time, notice_time = response.settling_time, loop.grace + 2 * loop.period
        low, high = loop.sensor_range
        scales = TankScales(settling_time, loop.period, low, high, loop.limits.high, notice_time)
        if model := tank_model_of(settings):
            self._estimator = TankEstimator(model, scales)
        else:
            guess = _first_guess(shape, scales)
            self._estimator = TankEstimator(guess, scales, prior_sd=_PRIOR_SD_WITHOUT_MODEL)
        if model and applies:
            self._supervisor = ModelSupervisor(model, response, scales)
        if isinstance(previous, TankSelfTuner):
            before = previous._estimator
            if before.has_estimate and previous._shape == self._shape:
                self._estimator.resume(before.rls, before.lag, before.levels)
            if self._supervisor and previous._supervisor and previous._supervisor.model == model:
                self._supervisor.state = previous._supervisor.state

    def update(self, scan: Observation) -> str | None:
        estimator, level = self._estimator, self._unfiltered(scan.measurement, scan.dt)
        if scan.usable:
            estimator.update(scan.dt, level, scan.applied, scan.setpoint)
        else:
            estimator.interrupt()
        if estimator.estimate is not self._shown and (
            estimator.has_estimate or self.settings.is_tuned
        ):
            a, b, a_sd, b_sd, *_ = self._shown = estimator.estimate
            self.estimates = {"a": a, "b": b, "a_sd": a_sd, "b_sd": b_sd}
        decision = self._supervise(self._supervisor, scan) if self._supervisor else None
        if decision and (model := decision.model):
            keys = {"a": model.a, "b": model.b, "droop": model.droop}
            self.settings = self.settings.model_copy(update=keys)
        return decision.reason if decision else None

    def snapshot(self) -> dict[str, Any]:
        return {
            "version": 1,
            "estimator": asdict(self._estimator.rls) if self._estimator.has_estimate else None,
            "lag": list(self._estimator.lag),
            "levels": self._estimator.levels,
            "supervisor": asdict(self._supervisor.state) if self._supervisor else None,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        state = _Saved.model_validate(saved)
        if state.estimator:
            rls = TankRls(**state.estimator.model_dump())
            self._estimator.resume(rls, Lag(*state.lag), state.levels)
        if self._supervisor and state.supervisor:
            self._supervisor.state = SupervisorState(**state.supervisor.model_dump())

    def _unfiltered(self, level: float | None, dt: float) -> float | None:
        """Invert the loop's first-order filter, which is a lag that the tank does not have."""
        before, self._filtered = self._filtered, level
        if level is None or before is None or not self._filter_time:
            return level
        return before - (level - before) / math.expm1(-dt / self._filter_time)

    def _supervise(self, supervisor: ModelSupervisor, scan: Observation) -> Decision | None:
        if scan.limit_tripped:
            return supervisor.revert("the level tripped")
        setpoint = scan.setpoint if scan.in_control else None
        decision = supervisor.update(scan.dt, scan.measurement, setpoint, limited=scan.limited)
        if decision or not scan.may_retune:
            return decision
        return supervisor.consider(self._estimator.estimate)


def _first_guess(shape: TankModel, scales: TankScales) -> TankModel:
    """A tank that the pump fills in one settling time, and could just hold at the top."""
    rise = scales.span / scales.settling_time
    b = rise / (shape.inflow(scales.full_command) or 1.0)
    return replace(shape, a=rise / shape.outflow(shape.h0 + scales.span), b=b)
