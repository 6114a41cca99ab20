"""The autotune of a PID loop, scan by scan: test, design, trial, verdict."""

from concurrent.futures import Future

from rigloop._errors import RigloopError
from rigloop.autotune import _pid_design
from rigloop.autotune._autotune import Autotune
from rigloop.autotune._pid_design import Goal, PidDesign, controller_keys
from rigloop.identification.experiments.adaptive_relay import AdaptiveRelay
from rigloop.identification.experiments.experiment import Aborted, Excerpt, LoopUnderTest, Script
from rigloop.rig.editor import changed_controller
from rigloop.runtime.engine.dry_run import Trial

# Relay switches in the first test, and in the one repeat that follows a failure.
_SWITCHES = (4, 8)
_LONGEST_TRIAL = 4.0  # times the length of the test


class PidAutotune(AdaptiveRelay, Autotune):
    name = Autotune.name

    def __init__(
        self,
        tested: LoopUnderTest,
        setpoint: float | None,
        sensor_span: float,
        size: float | None,
        goal: Goal,
    ) -> None:
        super().__init__(tested, setpoint, sensor_span, size)
        self.goal = goal
        self._fitted: Excerpt | None = None

    def excerpts(self) -> dict[str, Excerpt]:
        return {"": self._fitted} if self._fitted else {}

    def script(self) -> Script[None]:
        yield from self.reach_setpoint()
        for switches in _SWITCHES:
            try:
                design = yield from self._test(switches)
                yield from self._try(design)
            except RigloopError as refusal:
                if switches == _SWITCHES[-1]:
                    raise Aborted(str(refusal)) from None
                reason = str(refusal).partition(". ")[0].rstrip(".")
                self.warn(f"The test was repeated, because at first {reason}.")
                if not self.tested.cycle:  # a smaller response would be lost in the ripple
                    self.shrink_the_relay()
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
                    _pid_design.design,
                    self.run.log(),
                    part=self._fitted,
                    began_at_rest=self.began_at_rest and not repeat,
                    tested=self.tested,
                    noise=self.noise[0],
                    goal=self.goal,
                    last_try=repeat,
                )
            self.progress = max(progress, 0.3 + 0.4 * min(count / switches, 1.0))
            return job is not None and job.done()

        self.run.trial = None
        self.stage, self.progress = f"testing about {self.setpoint:.4g}", max(progress, 0.3)
        yield from self.cycle(designed)
        assert job
        return job.result()

    def _try(self, design: PidDesign) -> Script[None]:
        """Add a load step to the new PID's output.

        That tries the loop at the frequencies that decide its stability. A setpoint step, softened
        by the setpoint weight, would not.
        """
        limits, progress = self.tested.limits, self.progress
        assert self._fitted
        self.stage = "trying the new settings on a load step"
        size = min(self.relay_size(self.swing / design.load_peak), self.step)
        load = size if self.bias < (limits.low + limits.high) / 2 else -size
        tuning = changed_controller(self.before, controller_keys(design.pid))
        self.run.trial = trial = Trial(tuning, self.setpoint, load, start=self.bias)
        yield from self.scan()
        duration = min(design.load_time, _LONGEST_TRIAL * (self._fitted.end - self.fit_from))
        part, verdict = Excerpt(self.time, self.time + duration), None
        while not (verdict and verdict.done()):
            yield from self.scan()
            share = min((self.time - part.start) / duration, 1.0)
            self.progress = max(progress, 0.7 + 0.25 * share)
            self._check_trial(design.load_peak * size)
            if share == 1 and not verdict:
                self.stage = "comparing the response with the prediction"
                verdict = self.calculate(
                    _pid_design.judge, self.run.log(), design, self.run.rig, trial, part
                )
        self.succeed(verdict.result(), self.bias)

    def _check_trial(self, predicted_peak: float) -> None:
        """A loop that is far from its prediction is not left to run until the verdict."""
        error = abs(self.smooth[0] - self.setpoint)
        if error > 2 * (predicted_peak + self.swing):
            raise RigloopError(
                f"the new settings let {self.tested.output} stray by {error:.3g}, where "
                f"{predicted_peak:.3g} was predicted. Test again when the load is steady."
            )
