"""One output as a sum of paths with delay, one for each input, by variable projection.

The numerators come by linear regression, so only poles and delays are searched (Golub and Pereyra,
with Kaufman's Jacobian).
"""

import copy
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rigloop.identification.linear._noise_model import Whitening, whitening_of
from rigloop.identification.linear._shape import CRITICAL, Shape
from rigloop.identification.samples import Floats, held_integral, horizon_of

# Before the log, the plant rested at the first inputs, rested at zero inputs, or was on the move.
Initial = Literal["first", "zero", "moving"]
Shapes = dict[int, Shape]

LONGEST_DELAY, _LONGEST_LAG = 1 / 3, 20.0  # in lengths of the log
_MAX_SECOND = 2500.0  # a damping ratio of 0.01
NUDGE = 1e-4  # the relative change of a parameter that gives a derivative
_RESOLUTION = 1e-4  # of the output's standard deviation: a smaller error does not matter


@dataclass(frozen=True)
class RowModel:
    """A fitted model of one output. `shapes` has the paths that it includes, by input.

    `linear` is each path's numerator, lowest power first; then the output at rest; then the size of
    each free motion, if the plant began moving.
    """

    shapes: Shapes
    initial: Initial
    linear: Floats
    residual: Floats

    @property
    def cost(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.linear) + sum(len(shape.fitted) for shape in self.shapes.values())

    def place(self, j: int | None = None) -> int:
        """Where path j's numerator starts in `linear`; without j, where the resting output is."""
        paths = list(self.shapes)
        return sum(self.shapes[k].zeros + 1 for k in paths[: None if j is None else paths.index(j)])

    def numerator(self, j: int) -> Floats:
        return self.linear[self.place(j) :][: self.shapes[j].zeros + 1]

    def gain(self, j: int) -> float:
        """The steady gain, or an integrating path's slope."""
        return float(self.numerator(j)[0]) if j in self.shapes else 0.0


class RowProblem:
    """Inputs u, (n, inputs), at times t from 0, and one output y at the times `at`.

    The inputs were `first` before time 0. Columns and residuals have passed through `whitening`.
    """

    def __init__(self, t: Floats, u: Floats, first: Floats, at: Floats, y: Floats) -> None:
        self.y, self.first, self.duration = y, first, float(t[-1])
        spacing = max(float(np.median(np.diff(t))), self.duration / (4 * len(t)))
        self.step = max(spacing, float(np.median(np.diff(at))))  # between measurements
        self.resolution = _RESOLUTION * float(np.std(y))
        self.horizon = horizon_of(self.duration, y)
        self.grid = np.linspace(0, self.duration, round(self.duration / spacing) + 1)
        self.moves = [
            np.diff(held_integral(t, column, self.grid)) / np.diff(self.grid)
            for column in (u - first).T
        ]
        self.whitening = Whitening()
        self.target = y
        self._cache: dict[tuple[int, Shape, Initial], Floats] = {}
        self._sample(at)

    def _sample(self, at: Floats) -> None:
        self.at, places = at, at / self.grid[1]
        regular = abs(places - places.round()).max() < 1e-3
        self._rows = places.round().astype(int) if regular else None

    def whitened_for(self, model: RowModel) -> "RowProblem":
        """The same problem, through the filter that makes this model's errors white."""
        return self._whitened(whitening_of(model.residual, self.resolution))

    def _whitened(self, whitening: Whitening) -> "RowProblem":
        other = copy.copy(self)
        other.whitening, other.target, other._cache = whitening, whitening(self.y), {}
        return other

    def modelled(self, model: RowModel, at: Floats) -> Floats:
        """The model's free run."""
        other = self._whitened(Whitening())
        other._sample(at)
        return other.columns(model.shapes, model.initial) @ model.linear

    def path(self, j: int, shape: Shape, initial: Initial) -> Floats:
        """Input j through each s^k / denominator, then any free responses: a row for each."""
        key = (j, shape, initial)
        if key not in self._cache:
            if len(self._cache) > 4 * len(self.moves) + 4:
                self._cache.clear()
            self._cache[key] = self.whitening(self._responses(j, shape, initial))
        return self._cache[key]

    def _responses(self, j: int, shape: Shape, initial: Initial) -> Floats:
        """Each mode, x' = pole x + u, is exact for an input that is held between grid points."""
        from scipy.signal import lfilter

        step = self.grid[1]
        moves = np.concatenate([[0.0], self.moves[j], self.moves[j][-1:]])
        if initial == "zero":
            moves[1:] += self.first[j]
        since: float | Floats
        if self._rows is None:
            whole, since = np.divmod(self.at - shape.delay, step)
            rows = whole.astype(int)
        else:
            late, since = divmod(-shape.delay, step)
            rows = self._rows + int(late)
        rows = (rows + 1).clip(0, len(moves) - 1)
        held = moves[rows]
        result = np.zeros((shape.zeros + 1, len(rows)))
        for pole, residue in shape.modes():
            states = lfilter([0, _held_gain(pole, step)], [1, -np.exp(pole * step)], moves)
            mode = np.exp(pole * since) * states[rows] + _held_gain(pole, since) * held
            for k in range(shape.zeros + 1):
                result[k] += (residue * pole**k * mode).real
        return np.vstack([result, self._transients(shape)]) if initial == "moving" else result

    def _transients(self, shape: Shape) -> Floats:
        """A path's free motions: its step response without the constant, that response's
        derivatives, and the response to an earlier input that is still in the delay.

        With several inputs there is only the first, as more could imitate the other paths.
        """

        def derivative(k: int, at: Floats) -> Floats:
            modes = (
                residue * (pole ** (k - 1) * np.exp(pole * at) if pole else at * (k == 0))
                for pole, residue in shape.modes()
            )
            return np.asarray(sum(modes)).real

        step = derivative(0, self.at)
        if len(self.moves) > 1:
            return step[None]
        late = derivative(0, np.maximum(self.at - max(shape.delay, self.step), 0.0))
        return np.array(
            [step, *(derivative(k, self.at) for k in range(1, shape.order)), late - step]
        )

    def columns(self, shapes: Shapes, initial: Initial) -> Floats:
        paths = [(self.path(j, shape, initial), shape.zeros + 1) for j, shape in shapes.items()]
        rest = self.whitening(np.ones((1, len(self.at))))
        return np.vstack([*(p[:n] for p, n in paths), rest, *(p[n:] for p, n in paths)]).T

    def regress(self, shapes: Shapes, initial: Initial) -> RowModel:
        columns = self.columns(shapes, initial)
        linear = _regression(columns, self.target[:, None])[:, 0]
        return RowModel(shapes, initial, linear, columns @ linear - self.target)

    def solve(
        self,
        guess: Shapes,
        initial: Initial,
        *,
        only: int | None = None,
        hold_lag: int | None = None,
        oscillating: int | None = None,
    ) -> RowModel:
        """The best poles and delays near `guess`: of every path, or `only` one.

        The path `hold_lag` keeps its `lag`. A path may oscillate if its guess does, or if it is
        the one named `oscillating`.
        """
        from scipy.optimize import least_squares

        free = [
            (j, name)
            for j, shape in guess.items()
            for name in shape.fitted
            if only in (None, j) and (j, name) != (hold_lag, "lag")
        ]
        if not free:
            return self.regress(guess, initial)
        # Each variable starts at 1, as a start at 0 would give the solver a first step of 0.
        units = [self._unit(guess[j]) if name == "delay" else 0.0 for j, name in free]
        limits = np.array([self._limits(guess[j], name, j == oscillating) for j, name in free])
        start = np.clip([getattr(guess[j], name) for j, name in free], *limits.T).tolist()
        bounds = [
            1 + ((ends - value) / unit if unit else np.log(ends / value))
            for ends, value, unit in zip(limits, start, units, strict=True)
        ]
        models: dict[bytes, RowModel] = {}

        def model(x: Floats) -> RowModel:
            if x.tobytes() not in models:
                shapes = dict(guess)
                for (j, name), old, unit, move in zip(free, start, units, x - 1, strict=True):
                    new = max(old + unit * move, 0.0) if unit else old * math.exp(move)
                    shapes[j] = shapes[j].changed(name, float(new))
                models.clear()
                models[x.tobytes()] = self.regress(shapes, initial)
            return models[x.tobytes()]

        def jacobian(x: Floats) -> Floats:
            now = model(x)
            columns = self.columns(now.shapes, initial)
            slopes = np.array([self._slope(now, j, name) for j, name in free]).T
            slopes *= [unit / self.step if unit else 1.0 for unit in units]
            return np.asarray((slopes - columns @ _regression(columns, slopes)) / spread)

        spread = math.sqrt(model(np.ones(len(free))).cost) + 1e-9 * float(np.std(self.y))
        found = least_squares(
            lambda x: model(x).residual / spread,
            np.ones(len(free)),
            jacobian,
            bounds=tuple(np.array(bounds).T),
            ftol=2e-4,
            xtol=1e-5,
            max_nfev=25,
        )
        return model(found.x)

    def _unit(self, shape: Shape) -> float:
        """A change of the delay that matters about as much as doubling a lag."""
        return max(self.step, shape.delay / 2, min(shape.lag, self.horizon) / 20)

    def _limits(self, shape: Shape, name: str, oscillating: bool) -> tuple[float, float]:
        if name == "delay":
            return 0.0, LONGEST_DELAY * self.duration
        if name == "second":
            least = min(1e-3, self.step / 10 / shape.lag)
            return least, _MAX_SECOND if oscillating or shape.second > CRITICAL else CRITICAL
        return self.step / 10, _LONGEST_LAG * self.duration

    def nudged(self, shape: Shape, name: str) -> Shape:
        """A lag grows by a share of itself, and a delay by that share of a sample."""
        value = getattr(shape, name)
        return shape.changed(name, value + NUDGE * (self.step if name == "delay" else value))

    def _slope(self, model: RowModel, j: int, name: str) -> Floats:
        shape, initial = model.shapes[j], model.initial
        now = self.path(j, shape, initial)
        free = len(now) - shape.zeros - 1
        transients = model.linear[model.place() + 1 + free * list(model.shapes).index(j) :][:free]
        weights = np.concatenate([model.numerator(j), transients]) / NUDGE
        other = self.whitening(self._responses(j, self.nudged(shape, name), initial))
        return np.asarray(weights @ (other - now))

    def jacobian(self, model: RowModel) -> Floats:
        """Of the output: by the linear terms, then by what is fitted of each shape, as `nudged`."""
        slopes = [self._slope(model, j, name) for j, s in model.shapes.items() for name in s.fitted]
        return np.column_stack([self.columns(model.shapes, model.initial), *slopes])


def _held_gain(pole: complex, time: float | Floats) -> Floats:
    """The integral of exp(pole t) from 0 to `time`."""
    return np.asarray(np.expm1(pole * time) / pole if pole else time)


def _regression(columns: Floats, targets: Floats) -> Floats:
    gram = columns.T @ columns
    sizes = np.sqrt(np.diag(gram) + 1e-300)[:, None]  # a path may be all 0
    gram = gram / sizes / sizes.T + 1e-12 * np.eye(len(sizes))
    return np.asarray(np.linalg.solve(gram, columns.T @ targets / sizes) / sizes)
