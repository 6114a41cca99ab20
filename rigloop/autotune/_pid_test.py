"""The autotune of a PID loop, scan by scan: test, design, trial, verdict."""

from concurrent.futures import Future

from rigloop._errors import InputError, RigloopError
from rigloop.autotune import _pid_design
from rigloop.autotune._autotune import Autotune
from rigloop.autotune._pid_design import Goal, PidDesign, controller_keys
from rigloop.autotune.request import Request
from rigloop.controllers.pid import PidSettings
from rigloop.identification.experiments.experiment import Aborted, Excerpt, Script
from rigloop.identification.experiments.operating_point import reach_setpoint
from rigloop.identification.experiments.relay import Relay, cycle, smaller
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.dry_run import Trial
from rigloop.runtime.experiments.plans import target_of
from rigloop.runtime.experiments.selection import choose_loops, loops_under_test, starting_outputs
from rigloop.workers import Jobs

# Relay switches in the first test, and in the one repeat that follows a failure.
_SWITCHES = (4, 8)
_LONGEST_TRIAL = 4.0  # times the length of the test


class PidAutotune(Autotune):
    time_scales_per_test = 1000
    _relay: Relay

    def __init__(self, rig: Rig, name: str, request: Request, jobs: Jobs, slider: bool) -> None:
        before = rig.loops[name].controller
        if not isinstance(before, PidSettings | None):
            raise InputError(
                f"loop {name} has a {before.kind} controller, and autotune tunes a PID or a "
                f"tank. To have a PID, remove [loops.{name}.controller]."
            )
        names, starts = choose_loops(rig, [name]), starting_outputs(rig, request.at)
        loops = loops_under_test(rig, names, starts, request.time_scale)
        super().__init__(loops, rig, name, request, jobs)
        self.run.waits_in_auto = True
        self._target = target_of(rig, name, request.size and request.size / 100)
        self._goal = Goal(ms=request.ms, pi=request.pi, before=before, slider=slider)
        self._fitted: Excerpt | None = None

    @property
    def setpoint(self) -> float:
        return self._relay.setpoint

    def excerpts(self) -> dict[str, Excerpt]:
        return {"": self._fitted} if self._fitted else {}

    def script(self) -> Script[None]:
        self._relay = yield from reach_setpoint(self, self._target)
        for switches in _SWITCHES:
            try:
                design = yield from self._test(switches)
                yield from self._try(design)
            except RigloopError as refusal:
                if switches == _SWITCHES[-1]:
                    raise Aborted(str(refusal)) from None
                reason = str(refusal).partition(". ")[0].rstrip(".")
                self.warn(f"The test was repeated, because at first {reason}.")
                if not self.loops[0].cycle:  # a smaller response would be lost in the ripple
                    self._relay = smaller(self._relay, self.noise[0])
            except ChildProcessError as error:
                raise Aborted(str(error)) from None
            else:
                return

    def _test(self, switches: int) -> Script[PidDesign]:
        """The relay goes on while the worker designs."""
        repeat, progress = switches > _SWITCHES[0], self.progress
        job: Future[PidDesign] | None = None

        def designed(count: int) -> bool:
            nonlocal job
            if count == 1 and repeat:
                # Just before a switch, nothing from earlier is left in the plant's delay.
                self.fit_from = self.time - 3 * self.period
            if count == switches:
                self.stage, self._fitted = "fitting and tuning", Excerpt(self.fit_from, self.time)
                job = self.calculate(
                    PidDesign,
                    self.run.log(),
                    part=self._fitted,
                    began_at_rest=self.began_at_rest and not repeat,
                    tested=self.loops[0],
                    noise=self.noise[0],
                    goal=self._goal,
                    last_try=repeat,
                )
            self.progress = max(progress, 0.3 + 0.4 * min(count / switches, 1.0))
            return job is not None and job.done()

        self.run.trial = None
        self.stage, self.progress = f"testing about {self.setpoint:.4g}", max(progress, 0.3)
        self._relay = yield from cycle(self, self._relay, designed)
        assert job
        return job.result()

    def _try(self, design: PidDesign) -> Script[None]:
        """Add a load step to the new PID's output.

        That tries the loop at the frequencies that decide its stability. A setpoint step, softened
        by the setpoint weight, would not.
        """
        limits, relay, progress = self.loops[0].limits, self._relay, self.progress
        assert self._fitted
        self.stage = "trying the new settings on a load step"
        size = min(relay.step_within(limits, relay.swing / design.load_peak), relay.step)
        load = size if relay.bias < (limits.low + limits.high) / 2 else -size
        tuning = self.tuning_with(controller_keys(design.pid))
        self.run.trial = trial = Trial(tuning, self.setpoint, load, start=relay.bias)
        yield
        duration = min(design.load_time, _LONGEST_TRIAL * (self._fitted.end - self.fit_from))
        part, verdict = Excerpt(self.time, self.time + duration), None
        while not (verdict and verdict.done()):
            yield
            share = min((self.time - part.start) / duration, 1.0)
            self.progress = max(progress, 0.7 + 0.25 * share)
            self._check_trial(design.load_peak * size)
            if share == 1 and not verdict:
                self.stage = "comparing the response with the prediction"
                verdict = self.calculate(
                    _pid_design.judge, self.run.log(), design, self.rig, trial, part
                )
        self.succeed(verdict.result(), relay.bias)

    def _check_trial(self, predicted_peak: float) -> None:
        """A loop that is far from its prediction is not left to run until the verdict."""
        error = abs(self.smooth[0] - self.setpoint)
        if error > 2 * (predicted_peak + self._relay.swing):
            raise RigloopError(
                f"the new settings let {self.loops[0].output} stray by {error:.3g}, where "
                f"{predicted_peak:.3g} was predicted. Test again when the load is steady."
            )
