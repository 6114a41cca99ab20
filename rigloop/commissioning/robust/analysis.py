"""Whether a controller survives errors in the actuators and sensors: mu analysis."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy

from rigloop._errors import InputError
from rigloop.commissioning.linear.loop_checks import error_weights
from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.linear.uncertainty import Uncertainty
from rigloop.commissioning.rig_files.rig_controller import rig_controller
from rigloop.commissioning.robust._mu_problem import MuProblem, Sampled
from rigloop.commissioning.robust._weights import channel_weights
from rigloop.commissioning.robust.mu import mu_bounds
from rigloop.commissioning.robust.suggestion import suggestion_text
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.control.rounding import significant
from rigloop.files.plants.plant import Plant, as_plant
from rigloop.rig.schema import Rig

# If one output moves this many times as far as another, RP depends more on units than on tuning.
_UNLIKE_UNITS = 20.0


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The most harmful plant (I + output_error) G (I + input_error), at `frequency`.

    Its errors are `size` times the largest that the weights allow. For RS they make the loop
    unstable; for RP they make sigma_max(wp S) = 1 / size.
    """

    frequency: float
    size: float
    input_error: Complexes | None
    output_error: Complexes | None

    def as_dict(self) -> dict[str, Any]:
        errors = {"input_error": self.input_error, "output_error": self.output_error}
        return {"frequency": self.frequency, "size": self.size} | {
            key: None if error is None else {"real": error.real, "imag": error.imag}
            for key, error in errors.items()
        }


@dataclass(frozen=True, eq=False)
class MuCurve:
    """Both bounds over `omega`, in rad per time unit. `peak` is the upper bound's."""

    omega: Floats
    upper: Floats
    lower: Floats
    peak: float
    frequency: float
    worst_case: WorstCase | None

    @property
    def lower_peak(self) -> float:
        return self.peak if math.isinf(self.peak) else float(self.lower.max())


@dataclass(frozen=True, eq=False)
class Robustness:
    """`np`, `rs` and `rp` pass below 1. Each is None if the loop is unstable or lacks the weights.

    `curves` has the MuCurve of each that was found, under "np", "rs" and "rp". `worst_ms` is the
    sensitivity peak within the errors that a fitted plant file states. If it is infinite, the log
    cannot vouch for the loop, and `stable` is False.
    """

    plant: Plant
    controller: TransferMatrix
    stable: bool
    curves: dict[str, MuCurve] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    worst_ms: float | None = None

    @property
    def np(self) -> float | None:
        """Nominal performance: the peak of sigma_max(wp S)."""
        return self._peak("np")

    @property
    def rs(self) -> float | None:
        """Robust stability: the loop stays stable for errors of up to 1 / rs times the weights."""
        return self._peak("rs")

    @property
    def rp(self) -> float | None:
        """Robust performance: the peak of the upper bound on mu(N)."""
        return self._peak("rp")

    @property
    def rp_lower(self) -> float | None:
        return self.curves["rp"].lower_peak if "rp" in self.curves else None

    def _peak(self, key: str) -> float | None:
        return self.curves[key].peak if key in self.curves else None

    @property
    def verdict(self) -> str:
        """The result in plain words."""
        if self.worst_ms == math.inf:
            return (
                "NOT PROVED: the log behind this model cannot vouch for the loop, so mu means "
                "nothing. Do not use this controller. Lower its gains, or make a better test."
            )
        if not self.stable:
            return (
                "UNSTABLE: the loop is unstable even with a perfect model, so mu means nothing. "
                "Do not use this controller. Check its signs and the pairing, or lower its gains."
            )
        sentences = ["The loop is stable with a perfect model."]
        if self.worst_ms is not None:
            sentences.append(f"Within the fit's errors its Ms may reach {self.worst_ms:.3g}.")
        if stability := self.curves.get("rs"):
            sentences.append(_stability_words(stability))
        if self.np is not None and self.np >= 1:
            sentences.append("It MISSES the performance target even with a perfect model.")
        elif performance := self.curves.get("rp"):
            sentences.append(_performance_words(performance, uncertain=stability is not None))
        return " ".join(sentences)

    def as_dict(self) -> dict[str, Any]:
        """The object that `rigloop robust --json` prints."""
        worst = {key: curve.worst_case for key, curve in self.curves.items() if curve.worst_case}
        return {
            "stable": self.stable,
            "worst_ms": self.worst_ms,
            "np": self.np,
            "rs": self.rs,
            "rp": self.rp,
            "rs_lower": self.curves["rs"].lower_peak if "rs" in self.curves else None,
            "rp_lower": self.rp_lower,
            "time_unit": self.plant.time_unit,
            "frequencies": {key: curve.frequency for key, curve in self.curves.items()},
            "worst_case": {key: case.as_dict() for key, case in worst.items()},
            "verdict": self.verdict,
            "warnings": list(self.warnings),
        }


def _stability_words(curve: MuCurve) -> str:
    if curve.peak < 0.001:
        return "No error of the stated kind makes it unstable."
    if curve.peak < 1:
        return f"It stays stable with errors of up to {1 / curve.peak:.3g} times those stated."
    if curve.lower_peak < 1:
        return f"It is proved stable only up to {1 / curve.peak:.1%} of the stated errors."
    share = 100 / curve.lower_peak
    return f"It is NOT ROBUST: {share:.3g} % of the stated errors can make it unstable."


def _performance_words(curve: MuCurve, *, uncertain: bool) -> str:
    if not uncertain:
        return "It meets the performance target; no errors were stated."
    if curve.peak < 1:
        return "It meets the performance target with any of the stated errors."
    if curve.lower_peak < 1:
        return "It meets the performance target with a perfect model; with errors, it may not."
    if math.isinf(curve.peak):
        return "It meets the performance target with a perfect model, but MISSES it with errors."
    return (
        f"It meets the performance target with a perfect model, but MISSES it with errors: "
        f"{100 / curve.lower_peak:.3g} % of those stated can make the control error "
        f"{curve.lower_peak:.3g} times what is allowed."
    )


def robustness(
    plant: Plant | Any,
    controller: Tuning | Rig | TransferMatrix | Iterable[Iterable[Any]] | None = None,
) -> Robustness:
    """Nominal stability, then NP, RS and RP for the plant's weights.

    The true plant is (I + Dy wy) G (I + Du wu), for complex Du and Dy of norm at most 1, and the
    target is sigma_max(wp S) < 1. `controller` is K in u = K (r - y), a Tuning, or a rig from
    `read_rig`; by default it is the plant's own.
    """
    plant = as_plant(plant)
    K, warnings = _controller(plant, controller)
    problem = MuProblem(plant.G, channel_weights(plant))
    if not is_stable(plant.G, K):
        return Robustness(plant, K, False, warnings=tuple(warnings))
    used, worst = [j for j, row in enumerate(K) if any(row)], None
    if used and (uncertainty := Uncertainty(plant, used)).is_known:
        worst = uncertainty.worst_peak(K.select(used, range(K.shape[1])))
        if math.isinf(worst):
            return Robustness(plant, K, False, {}, (uncertainty.objection(), *warnings), worst)
    if not problem.channels:
        warnings.append(
            f"Only stability was checked. For mu, give the plant file {suggestion_text(plant)}."
        )
        return Robustness(plant, K, True, {}, tuple(warnings), worst)
    omega, weights, curves = problem.frequencies(K), problem.weights, {}
    if weights.performance:
        curves["np"] = _curve(MuProblem(plant.G, replace(weights, input=(), output=())), K, omega)
    if weights.input or weights.output:
        curves["rs"] = _curve(MuProblem(plant.G, replace(weights, performance=())), K, omega)
    if weights.performance:
        omega = numpy.union1d(omega, [curve.frequency for curve in curves.values()])
        curves["rp"] = _curve(problem, K, omega)
        warnings += unit_warnings(plant, curves["rp"].peak)
    for key, curve in curves.items():
        if math.isinf(curve.peak):
            cure = "The weight asks for more integral action than the controller has."
            if curve.frequency == omega[-1]:
                cure = "A weight has more zeros than poles, or the derivative has no filter."
            warnings.append(f"{key.upper()} is infinite. {cure}")
    return Robustness(plant, K, True, curves, tuple(warnings), worst)


def unit_warnings(plant: Plant, rp: float | None) -> list[str]:
    """A warning if the target is missed, and outputs that share an input differ much in size."""
    moved = numpy.array([[bool(element) for element in row] for row in plant.G])
    ratios = error_weights(plant.G) * (moved @ moved.T)
    small, large = numpy.unravel_index(ratios.argmax(), ratios.shape)
    if rp is None or not 1 <= rp < math.inf or ratios.max() < _UNLIKE_UNITS:
        return []
    rough = significant(ratios.max(), 1)
    return [
        f"In G's units {plant.outputs[large]} moves about {rough:,.0f} times as far as "
        f"{plant.outputs[small]}, but the performance target takes an error of 1 as equally bad "
        "in both. If it is not, NP and RP mislead: give the outputs units in which it is."
    ]


def robust_performance(plant: Plant, tuning: Tuning) -> float | None:
    """RP alone: infinite for an unstable loop, and None without a performance weight."""
    weights = channel_weights(plant)
    if not weights.performance:
        return None
    K = _controller(plant, tuning)[0]
    return MuProblem(plant.G, weights).peak(K).value if is_stable(plant.G, K) else math.inf


def _controller(plant: Plant, given: Any) -> tuple[TransferMatrix, list[str]]:
    if isinstance(given, Rig):
        return rig_controller(plant, given)
    if isinstance(given, Tuning):
        tuning = given.for_plant(plant)
        if not tuning.scans:
            return tuning.transfer_matrix(len(plant.inputs)), []
        rows = dict(zip(tuning.inputs, tuning.feedback(), strict=True))
        idle = [0.0] * len(tuning.inputs)
        return TransferMatrix([rows.get(j, idle) for j in range(len(plant.inputs))]), []
    K = plant.controller if given is None else Plant(plant.G, controller=given).controller
    if K is None:
        raise InputError(
            "There is no controller to check. Give the plant file a [controller] table with "
            "K = [[...]], or name a rig file with `rig=`."
        )
    return K, []


def _curve(problem: MuProblem, K: TransferMatrix, omega: Floats) -> MuCurve:
    """Both bounds at `omega`, and at the peaks between its points."""
    peak = problem.peak(K, omega)
    omega = numpy.union1d(omega, peak.maxima)
    grid = Sampled(problem, omega)
    bounds = mu_bounds(grid.interconnection(K.response(omega)), problem.blocks)
    worst, case = bounds.lower.argmax(), None
    inputs, both = len(problem.weights.input), len(problem.weights.input + problem.weights.output)
    if both and bounds.lower[worst] > 0 and math.isfinite(peak.value):
        error = bounds.perturbation[worst] * grid.weights[worst]
        case = WorstCase(
            float(omega[worst]),
            1 / float(bounds.lower[worst]),
            error[:inputs, :inputs] if inputs else None,
            error[inputs:both, inputs:both] if inputs < both else None,
        )
    highest = max(peak.value, float(bounds.upper.max()))
    return MuCurve(omega, bounds.upper, bounds.lower, highest, peak.frequency, case)
