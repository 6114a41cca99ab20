"""A plant in the order of a pairing, checked and ready for any method of tuning PIDs."""

from collections.abc import Sequence

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.interaction import (
    ILL_CONDITIONED,
    minimised_condition_number,
    niederlinski_index,
)
from rigloop.commissioning.linear.loop_checks import paired_plant
from rigloop.commissioning.linear.steady_gain import SteadyGain, steady_gain
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.tuning._path_models import ultimate_point
from rigloop.control.linear.pid import CONTINUOUS, LoopTuning, Scan, own_paths
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import Transfer
from rigloop.files.plants.plant import Plant

_SMALLEST_SHARE = 1e-9


class PairedPlant:
    """The inputs of `G` are `mixing` times the loops' demands. A method adds to `warnings`.

    `paths[i]` is the path of loop i with the others in manual, and `names[i]` names it. It is an
    InputError if a path cannot be tuned at all, or, with `by_rule`, by the single-loop rules.
    """

    def __init__(
        self,
        plant: Plant,
        inputs: Sequence[int],
        decouple: bool,
        scans: Sequence[Scan],
        by_rule: bool,
    ) -> None:
        self.plant, self.G = plant, paired_plant(plant, inputs)
        self._inputs, self._decouple = tuple(map(int, inputs)), decouple
        self.scans = tuple(scans) or (CONTINUOUS,) * len(inputs)
        names = [plant.inputs[j] for j in inputs]
        steady = steady_gain(Plant(self.G, inputs=names, outputs=plant.outputs))
        self.mixing = _decoupler(steady) if decouple else np.eye(len(names))
        try:
            self.paths = own_paths(self.G, self.mixing)
        except ValueError as error:
            raise InputError(f"The decoupled plant cannot be formed: {error}") from None
        self.names = [
            f"The path from {u} to {y}" for u, y in zip(names, plant.outputs, strict=True)
        ]
        for name, path in zip(self.names, self.paths, strict=True):
            _check_path(name, path, by_rule)
        self.warnings: list[str] = []
        self._pairing_warnings = _pairing_warnings(steady.matrix, decouple)

    def ultimate_points(self) -> list[tuple[float, float]]:
        """Ku and Pu of each path. It is an InputError if one has none."""
        points = []
        for name, path in zip(self.names, self.paths, strict=True):
            if (point := ultimate_point(path)) is None:
                raise InputError(
                    f"{name} has no ultimate gain, as its phase never reaches -180 degrees. So BLT "
                    "cannot start, and a relay only chatters. Use `method=simc`."
                )
            points.append(point)
        return points

    def tuning(self, method: str, loops: Sequence[LoopTuning], detuning: float | None) -> Tuning:
        return Tuning(
            method=method,
            inputs=self._inputs,
            loops=tuple(loops),
            decoupler=self.mixing if self._decouple else None,
            detuning=detuning,
            warnings=(*self.warnings, *self._pairing_warnings),
            scans=() if set(self.scans) == {CONTINUOUS} else self.scans,
        )


def _check_path(name: str, path: Transfer, by_rule: bool) -> None:
    if not path.asymptote()[0] or path.integrators < 0:
        raise InputError(f"{name} has no steady effect. Choose another pairing.")
    poles = [pole.real for pole in path.poles if pole]
    if path.integrators > 1 or 0 in poles:
        raise InputError(
            f"{name} is undamped or a double integrator, which this method does not cover. "
            "Try `method=mu-pid` or dk."
        )
    if by_rule and max(poles, default=0) > 0:
        raise InputError(
            f"{name} is unstable, which this method does not cover. Try `method=optimal` or mu-pid."
        )


def _pairing_warnings(gain: Floats, decouple: bool) -> list[str]:
    if decouple and (condition := minimised_condition_number(gain)) >= ILL_CONDITIONED:
        return [
            f"Do not decouple this plant: its condition number is {condition:.3g} in the best "
            f"units, and from {ILL_CONDITIONED:g} on a small error in an actuator's gain undoes a "
            "decoupler. Use plain loops, or check this tuning with `rigloop robust`."
        ]
    if not decouple and np.diag(gain).all() and niederlinski_index(gain) < 0:
        return [
            "The Niederlinski index of this pairing is negative, so no loops with integral action "
            "can work both alone and together. Choose another pairing."
        ]
    return []


def _decoupler(steady: SteadyGain) -> Floats:
    """inv(G(0)) with ones on its diagonal, so that each demand is in its own input's unit."""
    if steady.inputs_integrate:
        raise InputError(
            "An output integrates one input and has a steady gain from another, so no constant mix "
            "of them cancels the interaction. Leave out `decouple=True`, or use `method=dk`."
        )
    inverse = np.linalg.inv(steady.matrix)
    if (np.abs(np.diag(inverse * steady.matrix)) < _SMALLEST_SHARE).any():
        raise InputError(
            "A paired relative gain is 0, so that loop cannot be decoupled. Choose another pairing."
        )
    return np.asarray(inverse / np.diag(inverse) + 0.0)
