"""The relative omega array (Balestrino and Landi, 2006): a pairing from relay frequencies."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigloop._errors import InputError
from rigloop.commissioning.linear.assignments import cheapest
from rigloop.commissioning.linear.interaction import is_singular
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.steady_gain import steady_gain
from rigloop.commissioning.roma._relay_tests import RelayBench, RelayTest
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import unstable_poles
from rigloop.control.rounding import significant
from rigloop.files.plants.plant import Plant, as_plant
from rigloop.files.plants.plant_file import read_plant

MAX_SIZE = 10
_MAX_DELAY = 1e4  # times the plant's slowest lag or delay
_SWEEP = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)
# The frequencies have about four correct digits, which sets these two limits.
_MAX_CONDITION_NUMBER, _SENSITIVE_ENTRY = 2e3, 20.0
_MIN_MARGIN = 0.1  # between the costs of the two best pairings


@dataclass(frozen=True, eq=False)
class Roma:
    """`roma` = F * inv(F)^T with F = `omega_open` / `omega_closed`, all (outputs, inputs).

    A frequency is NaN where there is no cycle. `inputs` holds each output's input, counted from 0,
    or is None if the tests cannot tell; `roma` is then NaN. `delay` was added to every test.
    """

    omega_open: Floats
    omega_closed: Floats
    roma: Floats
    inputs: tuple[int, ...] | None
    warnings: tuple[str, ...] = ()
    delay: float | None = None
    _tests: tuple[RelayTest, ...] = field(default=(), repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The object that `rigloop roma --json` prints, with inputs counted from 1."""
        return {
            "delay": self.delay,
            "omega_open": self.omega_open,
            "omega_closed": self.omega_closed,
            "roma": self.roma,
            "inputs": self.inputs and [input + 1 for input in self.inputs],
            "warnings": list(self.warnings),
        }


def roma_from_frequencies(omega_open: ArrayLike, omega_closed: ArrayLike) -> Roma:
    """ROmA from measured relay frequencies: two (n, n) arrays in one unit, rows being outputs.

    `omega_open` is with the other loops open, and `omega_closed` with the other outputs held.
    Give 0 where an input has no effect on an output, and NaN where a test failed.
    """
    opened, closed = _frequencies(omega_open, "open"), _frequencies(omega_closed, "closed")
    if opened.shape != closed.shape:
        raise InputError(
            f"The open-loop frequencies are {len(opened)}x{len(opened)} and the closed-loop ones "
            f"{len(closed)}x{len(closed)}. Give both for the same plant."
        )
    unknown = np.full(opened.shape, math.nan)
    ratios = np.divide(opened, closed, out=np.zeros(opened.shape), where=opened * closed != 0)
    if np.isnan(ratios).any():
        reason = "Some tests gave no frequency, so there is no ROmA."
        return Roma(opened, closed, unknown, None, (reason,))
    if np.linalg.cond(ratios) > _MAX_CONDITION_NUMBER:
        reason = (
            "The ratios of the frequencies form a singular matrix, as when all paths have the "
            "same dynamics, so there is no ROmA. Pair by the steady gains, with `rigloop pair`."
        )
        return Roma(opened, closed, unknown, None, (reason,))
    array = ratios * np.linalg.inv(ratios).T + 0.0
    inputs, margin = _nearest_to_one(array)
    warnings = []
    if np.abs(array).max() > _SENSITIVE_ENTRY:
        warnings.append(
            f"ROmA reaches {np.abs(array).max():.3g}, so a small error in a frequency can change "
            "the pairing."
        )
    if margin < _MIN_MARGIN:
        warnings.append("Another pairing is almost as near to 1, so ROmA hardly tells them apart.")
    if min(array[i, j] for i, j in enumerate(inputs)) <= 0:
        warnings.append("No pairing has all its entries positive. The least bad is shown.")
    return Roma(opened, closed, array, inputs, tuple(warnings))


def read_frequencies(open_file: Path, closed_file: Path) -> tuple[Plant, Floats, Floats]:
    """The first file as a Plant, for its names, and the two matrices in its order."""
    first, second = read_plant(open_file), read_plant(closed_file)
    for path, matrix in ((open_file, first), (closed_file, second)):
        if not matrix.G.is_static:
            raise InputError(f"{path}: must hold frequencies, as plain numbers.")
    closed = second.G
    if closed.shape == first.G.shape:
        rows = _order(first.outputs, second.outputs, "y1")
        columns = _order(first.inputs, second.inputs, "u1")
        if rows is None or columns is None:
            raise InputError(f"{closed_file}: its names differ from {open_file}'s. Use the same.")
        closed = closed.select(rows, columns)
    return first, first.G.gain(), closed.gain()


def _order(wanted: Sequence[str], given: Sequence[str], unnamed: str) -> list[int] | None:
    """Where each name is in `given`. Where either file has no names, the order is the file's."""
    ours, theirs = ([name.casefold() for name in names] for names in (wanted, given))
    if sorted(set(ours)) == sorted(theirs):
        return [theirs.index(name) for name in ours]
    same = tuple(wanted) == tuple(given) or unnamed in (wanted[0], given[0])
    return list(range(len(given))) if same else None


def _frequencies(values: ArrayLike, loops: str) -> Floats:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InputError(
            f"The {loops}-loop frequencies must be a square matrix. Look for a missing cell, or "
            "one that is not a plain number."
        )
    for i, j in np.argwhere((array < 0) | (array > 1e12) | ((array > 0) & (array < 1e-12))):
        raise InputError(
            f"The {loops}-loop frequencies, row {i + 1}, column {j + 1}: {array[i, j]:g} is not a "
            "frequency. Give 1e-12 to 1e12, or 0 where the input has no effect."
        )
    return array


def _nearest_to_one(array: Floats) -> tuple[tuple[int, ...], float]:
    """The pairing with the least sum of |entry - 1|, and its margin over the second best.

    It is solved as an assignment problem, with a penalty on entries that are not positive.
    """
    cost = np.abs(array - 1)
    penalty = 1 + cost.sum()
    cost = cost + penalty * (array <= 0)
    rows, inputs = range(len(cost)), cheapest(cost)
    runner_up = math.inf
    for row in rows:
        without = cost.copy()
        without[row, inputs[row]] += 2 * len(cost) * penalty
        runner_up = min(runner_up, without[rows, cheapest(without)].sum())
    return tuple(map(int, inputs)), float(runner_up - cost[rows, inputs].sum())


def relative_omega_array(
    plant: Plant | Any, *, delay: float | None = None, progress: Progress | None = None
) -> Roma:
    """ROmA of a square plant, from simulated relay limit cycles, in rad per time unit.

    `delay`, in the plant's time unit, is added to every test to keep it causal and oscillating.
    It is chosen from the plant if left out.
    """
    plant = as_plant(plant)
    bench = _bench_for(plant, [] if delay is None else [delay])
    delay = bench.automatic_delay() if delay is None else float(delay)
    return _run_tests(plant, bench, delay, other_starts=True, progress=progress)


def roma_sweep(
    plant: Plant | Any, *, delays: Iterable[float] | None = None, progress: Progress | None = None
) -> list[Roma]:
    """ROmA from rest at each of `delays`; by default from the automatic one to ten times that."""
    plant = as_plant(plant)
    delays = [] if delays is None else [float(delay) for delay in delays]
    bench = _bench_for(plant, delays)
    if not delays:
        automatic = bench.automatic_delay()
        unit = automatic or 1 / float(plant.G.corner_frequencies().max())
        delays = [significant(automatic + (factor - 1) * unit, 4) for factor in _SWEEP]
    results = []
    for done, delay in enumerate(delays):
        if progress:
            progress(done / len(delays), f"delay {delay:g}")
        results.append(_run_tests(plant, bench, delay, other_starts=False, progress=None))
    return results


def _bench_for(plant: Plant, delays: Sequence[float]) -> RelayBench:
    G = plant.G
    rows, columns = G.shape
    if rows != columns:
        raise InputError(
            f"ROmA needs as many inputs as outputs, and G is {rows}x{columns}. "
            "Choose the inputs with `rigloop pair`, and leave the others out."
        )
    if rows > MAX_SIZE:
        raise InputError(f"ROmA takes up to {MAX_SIZE} loops, not {rows}. Use `rigloop pair`.")
    if G.is_static:
        raise InputError(
            "ROmA needs dynamics, and G holds only gains. Give lags and delays, as in "
            '"2*exp(-s)/(5*s+1)", or use `rigloop pair`.'
        )
    slowest = min(G.corner_frequencies(), default=1.0)
    if is_singular(G((0.2 + 0.5j) * slowest)):  # at an arbitrary s, so at every s
        raise InputError(
            "G is singular at every frequency: the outputs cannot all be held, so there is no "
            "ROmA. Check for a repeated or empty row or column."
        )
    longest = _MAX_DELAY / slowest
    for delay in delays:
        if not 0 <= delay <= longest:
            raise InputError(f"delay: give 0 to {longest:.3g} {plant.time_unit}, not {delay:g}.")
    return RelayBench(G)


def _run_tests(
    plant: Plant, bench: RelayBench, delay: float, *, other_starts: bool, progress: Progress | None
) -> Roma:
    size = len(plant.outputs)
    tests: list[RelayTest] = []
    omega = np.zeros((2, size, size))
    for closed, i, j in itertools.product((False, True), range(size), range(size)):
        if progress:
            progress(len(tests) / omega.size, f"{plant.inputs[j]} to {plant.outputs[i]}")
        tests.append(bench.run(i, j, closed, delay, other_starts=other_starts))
        omega[int(closed), i, j] = tests[-1].omega if bench.coupled[i, j] else 0.0
    result = roma_from_frequencies(*omega)
    warnings = [line for test in tests for line in _test_warnings(plant, test, omega, result)]
    if any(unstable_poles(element) for row in plant.G for element in row):
        warnings.insert(0, "The plant is unstable, so a test with the other loops open is unsafe.")
    try:
        steady_gain(plant)
    except InputError as error:
        warnings.append(f"Relay tests are too fast to see the steady state. {error}")
    if result.inputs and any(bench.reverses[i, j] for i, j in enumerate(result.inputs)):
        warnings.append(
            "This pairing has a negative relative gain at steady state, which relay tests are too "
            "fast to see. With integral action it is unstable, or becomes so with a loop in "
            "manual. Prefer the pairing from `rigloop pair`."
        )
    opened, held = np.where(bench.coupled, omega, math.nan)
    return replace(
        result,
        omega_open=opened,
        omega_closed=held,
        warnings=(*warnings, *result.warnings),
        delay=delay,
        _tests=tuple(tests),
    )


def _test_warnings(plant: Plant, test: RelayTest, omega: Floats, result: Roma) -> Iterable[str]:
    name = (
        f"The test from {plant.inputs[test.input]} to {plant.outputs[test.output]} with the other "
        f"loops {'closed' if test.closed else 'open'}"
    )
    if test.problem:
        yield f"{name} {test.problem}."
    if test.others:
        effect = "leaves the pairing as it is"
        for other in test.others:
            changed = omega.copy()
            changed[int(test.closed), test.output, test.input] = other
            if roma_from_frequencies(*changed).inputs != result.inputs:
                effect = "changes the pairing"
        yield (
            f"{name} depends on how it was started: besides {test.omega:.4g} it can cycle at "
            f"{' or '.join(f'{other:.4g}' for other in test.others)} rad/{plant.time_unit}. "
            f"That alone {effect}."
        )
