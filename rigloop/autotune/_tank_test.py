"""The autotune of a tank, scan by scan: fill and drain, fit, and a trial of the asked response."""

from rigloop._errors import InputError, RigloopError
from rigloop.autotune import _tank_design
from rigloop.autotune._autotune import Autotune
from rigloop.autotune._tank_design import TankDesign
from rigloop.autotune.request import Request
from rigloop.identification.experiments.experiment import Aborted, Excerpt, Script
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.dry_run import Trial
from rigloop.runtime.experiments.plans import Choices, first_setpoint
from rigloop.runtime.experiments.tank_plan import plan_fill_drain
from rigloop.workers import Jobs

_TRIAL_LEVELS = (0.2, 0.8)  # the trial's setpoint lies between these shares of the span
_STEP = 0.05  # the trial's step, as a share of the span
_STEP_SDS = 10.0  # the smallest step, in standard deviations of the noise
_SETTLED = 0.1  # a level within this share of the step has settled
_LIMITED = 0.05  # the share of the settling time that the output may spend at a limit
_BIAS_SCANS = 20  # the output that holds the setpoint is averaged over about this many scans
_PATIENCE = 10.0  # settling times that the level gets to settle, plus the length of the test


class TankAutotune(Autotune):
    def __init__(self, rig: Rig, name: str, request: Request, jobs: Jobs) -> None:
        if given := sorted({"ms", "pi", "size", "at"} & request.changed()):
            raise InputError(
                f"`{given[0]}=`: loop {name} is a tank, whose test takes no such option. Its speed "
                "is its settling_time."
            )
        choices = Choices(loops=[name], time_scale=request.time_scale)
        self.test = plan_fill_drain(rig, choices).experiment
        super().__init__(self.test.loops, rig, name, request, jobs)
        tested, setpoint = self.loops[0], first_setpoint(rig, name)
        low, high = (tested.floor + share * tested.span for share in _TRIAL_LEVELS)
        self.setpoint = (low + high) / 2 if setpoint is None else min(max(setpoint, low), high)
        self._bias = 0.0  # the recent mean of the output
        self._tested_until = 0.0

    def excerpts(self) -> dict[str, Excerpt]:
        parts = self.test.excerpts().items()
        return {name: part._replace(end=self._tested_until or part.end) for name, part in parts}

    def script(self) -> Script[None]:
        yield from self.include(self.test, up_to=0.7)
        self.stage, self._tested_until = "fitting", self.time
        try:
            design = self.calculate(TankDesign, self.run.log(), self.test, self.rig, self.loop)
            while not design.done():
                yield
            yield from self._try(design.result())
        except (RigloopError, ChildProcessError) as refusal:
            raise Aborted(str(refusal)) from None

    def _try(self, design: TankDesign) -> Script[None]:
        """Settle a step below the setpoint, and step up to it."""
        tested, settings = self.loops[0], design.controller
        self._tuning = settings
        settling, least = settings.response.settling_time, _STEP_SDS * self.noise[0]
        step = min(max(_STEP * tested.span, least), (self.setpoint - tested.floor) / 2)
        while True:
            self.stage, self.progress = f"bringing {tested.output} near its setpoint", 0.75
            yield from self._settle(self.setpoint - step, step, settling)
            self.stage, self.progress = "trying the new model on a setpoint step", 0.85
            yield from self._control(self.setpoint)  # the step takes effect in this scan
            start, limited = self.time, 0.0
            while self.time - start < settling:
                yield from self._control(self.setpoint)
                limited += self.dt * (self.applied[0] in (tested.limits.low, tested.limits.high))
            # The asked response is that of a step which the actuator can follow.
            if limited < _LIMITED * settling or step / 2 < least:
                break
            step /= 2
        self.stage, self.progress = "comparing the response with the one asked for", 0.95
        verdict = self.calculate(
            _tank_design.judge, self.run.log(), design, start, self.setpoint, step
        )
        while not verdict.done():
            yield from self._control(self.setpoint)
        self.succeed(verdict.result(), self._bias)

    def _settle(self, level: float, step: float, settling: float) -> Script[None]:
        tested, began, since = self.loops[0], self.time, self.time
        near = max(_SETTLED * step, 3 * self.noise[0])
        while self.time - since < settling / 2:
            yield from self._control(level)
            if abs(self.smooth[0] - level) > near:
                since = self.time
            if self.time - began > _PATIENCE * settling + self._tested_until:
                raise Aborted(
                    f"with the new model, {tested.output} did not settle at {level:.4g}. Check "
                    "that the tank can reach that level, and the actuator for sticking."
                )

    def _control(self, setpoint: float) -> Script[None]:
        tested = self.loops[0]
        if not self.run.trial or self.run.trial.setpoint != setpoint:
            self.run.trial = Trial(self._tuning, setpoint)
        self._bias += (self.applied[0] - self._bias) / _BIAS_SCANS
        before = self.smooth[0]
        yield
        if self.smooth[0] > max(before, (self.setpoint + tested.ceiling) / 2):
            raise Aborted(
                f"with the new model, {tested.output} rose to {self.smooth[0]:.4g}, far past its "
                "setpoint. Test again with the valves left alone."
            )
