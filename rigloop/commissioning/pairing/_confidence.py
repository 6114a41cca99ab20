"""Monte Carlo confidence in a pairing, from the gains' confidence intervals."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from rigloop.commissioning.linear.interaction import balanced, rga
from rigloop.commissioning.pairing._integrity import best_first
from rigloop.commissioning.pairing.ranking import POSITIVE, Pairing, Ranking
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import steady_gains
from rigloop.files.plants.plant import Plant
from rigloop.identification.samples import Z95

_DRAWS = 1000
_FEWEST_DRAWS = 100
_MOST_MINORS = 1 << 24  # over all draws and rivals: a second or two
_MOST_LOOPS_FOR_ALL_RIVALS = 4


@dataclass(frozen=True, eq=False)
class Confidence:
    """Shares of plants drawn at random from the gains' intervals, each gain on its own.

    In `workable`, the pairing's gains keep their signs and its relative gains stay positive. In
    `first`, it ranks first; None for a plant too large to rank so often. `low` and `high` bound
    95 % of each loop's relative gains.
    """

    workable: float
    first: float | None
    low: Floats
    high: Floats


def confidence(plant: Plant, gain: Floats, ranking: Ranking, chosen: Pairing) -> Confidence | None:
    """For `chosen`, against the listed pairings; against all pairings for up to four loops."""
    if plant.gain_low is None or plant.gain_high is None:
        return None
    nominal = steady_gains(plant.G)
    normal = np.random.default_rng(0).normal(size=(_DRAWS, *gain.shape))
    half_width = np.where(normal > 0, plant.gain_high - nominal, nominal - plant.gain_low)
    # For an integrating plant, `gain` may have dropped or rescaled an element.
    scale = np.divide(gain, nominal, out=np.ones(gain.shape), where=nominal != 0)
    draws = gain + normal * half_width / Z95 * scale

    def paired(loops: tuple[tuple[int, int], ...], matrices: Floats) -> Floats:
        rows, columns = np.array(loops).T
        return balanced(matrices[..., rows[:, None], columns])

    def relative_gains(matrices: Floats) -> Floats:
        return np.asarray(np.nan_to_num(rga(matrices).diagonal(axis1=1, axis2=2)))

    ours = paired(chosen.loops, draws)
    relative = relative_gains(ours)
    kept_signs = ours.diagonal(axis1=1, axis2=2) * paired(chosen.loops, gain).diagonal() > 0
    workable = float(((relative > POSITIVE) & kept_signs).all(axis=1).mean())
    low, high = np.percentile(relative, [2.5, 97.5], axis=0)

    size = len(chosen.loops)
    rivals = [pairing for pairing in ranking.pairings if pairing._weak == chosen._weak]
    integrities = {pairing.loops: pairing._integrity for pairing in (chosen, *rivals)}
    if size <= _MOST_LOOPS_FOR_ALL_RIVALS:
        rows, columns = zip(*chosen.loops, strict=True)
        for order in permutations(columns):
            integrities.setdefault(tuple(zip(rows, order, strict=True)), chosen._integrity)
    count = min(_DRAWS, (_MOST_MINORS >> size) // len(integrities))
    if count < _FEWEST_DRAWS:
        return Confidence(workable, None, low, high)
    eid, vi = np.full((2, count, len(integrities)), -1.0)  # no candidate: behind every other
    for rival, (loops, integrity) in enumerate(integrities.items()):
        matrices = paired(loops, draws[:count])
        candidates = np.flatnonzero((relative_gains(matrices) > POSITIVE).all(axis=1))
        for start in range(0, len(candidates), integrity.batch):
            at = candidates[start : start + integrity.batch]
            scores = integrity.scores(np.ascontiguousarray(matrices[at].transpose(1, 2, 0)))
            eid[at, rival], vi[at, rival] = scores.eid, scores.vi
    first = (best_first(eid, vi)[:, 0] == 0) & (eid[:, 0] >= 0)
    return Confidence(workable, float(first.mean()), low, high)
