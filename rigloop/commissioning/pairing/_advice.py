"""A pairing study in plain words: what to do, why, and where the measures disagree."""

from collections.abc import Iterator

import numpy as np

from rigloop.commissioning.linear.assignments import Flags, cheapest
from rigloop.commissioning.linear.interaction import ILL_CONDITIONED
from rigloop.commissioning.linear.steady_gain import in_numbers, listed
from rigloop.commissioning.pairing.findings import Findings
from rigloop.commissioning.pairing.ranking import (
    POSITIVE,
    WEAK_INPUT,
    Pairing,
    longest_delay,
    rga_numbers,
    weak_inputs,
)

WEAK_RELATIVE_GAIN = 0.5
LARGE_RELATIVE_GAIN = 10.0
_SURE, _LIKELY = 0.95, 0.8
_CLEARLY_LESS = 0.8


def advice(study: Findings) -> tuple[str, ...]:
    """Paragraphs, the recommendation first."""
    parts = [_choice(study), study.dynamics.reasons if study.dynamics else ()]
    parts += [part(study) for part in (_disagreements, _over_frequency, _cautions, _confidence)]
    return tuple(filter(None, map(" ".join, parts)))


def _named(study: Findings, pairing: Pairing) -> str:
    """Names are clearer for two loops, and numbers for more."""
    if len(pairing.loops) <= 2:
        return study.in_words(pairing)
    return f"inputs {in_numbers(pairing.inputs)}"


def _choice(study: Findings) -> Iterator[str]:
    ranking, chosen, plant = study.ranking, study.recommended, study.plant
    if not ranking.candidates:
        bad = _loops_where(study, chosen.relative_gains <= POSITIVE)
        yield "No pairing has all its relative gains positive."
        yield f"The least bad is {study.in_words(chosen)}."
        yield f"The gain of {bad} reverses or vanishes when the other loops close,"
        yield "so prefer a multivariable controller, or other inputs."
    else:
        yield f"Pair {study.in_words(chosen)}."
    if idle := [name for u, name in enumerate(plant.inputs) if u not in chosen.inputs]:
        yield f"Hold {listed(idle)} constant."
    weak = [plant.inputs[u] for u in np.flatnonzero(weak_inputs(study.rga))]
    if weak and not chosen._weak and ranking.candidates > 1:
        yield f"Pairings with {listed(weak)} rank last: the other inputs do the same with less than"
        yield f"1/{WEAK_INPUT:g} of the move. If units cause that, give gains per % of range."
    if free := [name for name, u in zip(plant.outputs, chosen.inputs, strict=True) if u is None]:
        yield f"Leave {listed(free)} uncontrolled."
    if ranking.candidates == 1 and ranking.proven:
        yield "It is the only pairing whose relative gains are all positive."
    elif ranking.candidates and chosen is ranking.pairings[0] and ranking.proven:
        yield f"It ranks first of {ranking.candidates:,} candidates at steady state."
    if ranking.candidates and ranking.pairings[0].ni < 0 < chosen.ni:
        yield f"The first of the ranking, {_named(study, ranking.pairings[0])}, is passed over:"
        yield "its Niederlinski index is negative, so it is unstable with all loops in auto."
    if not ranking.proven:
        yield f"It is not proven best: {len(ranking.eid):,} pairings were scored, and"
        yield "a longer time limit or fewer spare inputs and outputs may find a better one."
    if chosen.unstable_count:
        yield f"{chosen.unstable_count:,} of the {2 ** len(chosen.loops):,} combinations of loops"
        yield f"in auto and manual go unstable (EID {chosen.eid:.4g}): tell the operators."
    elif len(chosen.loops) > 1:
        yield "No loop's gain reverses, whichever loops are in manual."


def _loops_where(study: Findings, flags: Flags) -> str:
    loops = zip(study.recommended.loops, flags, strict=True)
    return listed([study.plant.outputs[y] for (y, _), flag in loops if flag])


def _disagreements(study: Findings) -> Iterator[str]:
    ranking = study.ranking
    first, by_rga, by_vi = ranking.pairings[0], ranking.least_rga_number, ranking.least_vi
    eid, vi = ranking.eid, ranking.vi
    if tied := len(eid) > 1 and eid[0] == eid[1] and np.isclose(vi[0], vi[1], rtol=1e-6):
        yield "At steady state, EID and VI cannot tell the first two pairings apart."
    overruled = first is not study.recommended and first.ni > 0
    if overruled and by_rga.inputs == first.inputs and not tied:
        yield f"This goes against the RGA, which would pair {_named(study, by_rga)}: it sees only"
        yield "steady gains, and no delays or lags."
    if by_rga.inputs not in (first.inputs, study.recommended.inputs):
        yield f"The measures disagree: the RGA alone would choose {_named(study, by_rga)}, which"
        if by_rga.eid < first.eid:
            yield f"is unstable in more scenarios (EID {by_rga.eid:.4g} against {first.eid:.4g})."
        else:
            yield "has gains that vary more as loops open and close"
            yield f"(VI {by_rga.vi:.4g} against {first.vi:.4g})."
    if by_vi.inputs != first.inputs and by_vi.eid < first.eid:
        yield f"VI alone would choose {_named(study, by_vi)} ({by_vi.vi:.4g} against"
        yield f"{first.vi:.4g}), but its EID is only {by_vi.eid:.4g}."


def _over_frequency(study: Findings) -> Iterator[str]:
    """Whether the RGA favours another pairing below 1 / delay, the highest usable bandwidth."""
    chosen, G = study.recommended, study.plant.G
    if not study.omega.size or chosen is not study.ranking.pairings[0] or len(set(G.shape)) > 1:
        return
    delay = longest_delay(G, chosen)
    for omega, relative in zip(study.omega, study.rga_over_frequency, strict=True):
        if omega * delay > 1 or not np.isfinite(relative).all():
            return
        rival = cheapest(abs(relative - 1) - abs(relative))  # the least RGA number
        ours, theirs = rga_numbers(relative, np.array([chosen.inputs, rival]))
        if theirs < _CLEARLY_LESS * ours - POSITIVE:
            if omega > study.omega[0]:
                yield f"From {omega:.2g} rad/{study.plant.time_unit} the RGA favours inputs"
                yield f"{in_numbers(tuple(rival.tolist()))}, so expect more interaction in loops"
                yield "tuned faster than that."
            return


def _cautions(study: Findings) -> Iterator[str]:
    chosen = study.recommended
    relative = chosen.relative_gains
    if chosen.ni < 0:
        yield f"Its Niederlinski index is negative ({chosen.ni:.3g}): with integral action in"
        yield "every loop it is unstable, unless a loop is made unstable on its own."
    is_weak = (relative > POSITIVE) & (relative.round(9) <= WEAK_RELATIVE_GAIN)
    if weak := _loops_where(study, is_weak):
        yield f"The relative gain of {weak} is {WEAK_RELATIVE_GAIN} or less: the gain at least"
        yield "doubles when the other loops close, so tune with them closed."
    if large := _loops_where(study, relative > LARGE_RELATIVE_GAIN):
        yield f"The relative gain of {large} is over {LARGE_RELATIVE_GAIN:g}: the loops fight each"
        yield "other, and small errors in the gains matter."
    if study.minimised_condition_number >= ILL_CONDITIONED:
        yield f"Do not decouple: the condition number is {study.minimised_condition_number:.4g}"
        yield "even with the best scaling."
    elif study.condition_number >= ILL_CONDITIONED:
        yield f"The condition number of {study.condition_number:.4g} comes from the units:"
        yield f"scaling brings it down to {study.minimised_condition_number:.3g}."


def _confidence(study: Findings) -> Iterator[str]:
    if not (sure := study.confidence):
        return
    at_steady_state = study.recommended is study.ranking.pairings[0] and sure.first is not None
    share = min(sure.workable, sure.first or 0.0) if at_steady_state else sure.workable
    word = "sure" if share >= _SURE else "likely" if share >= _LIKELY else "uncertain"
    yield f"Given the gains' intervals, the choice is {word}: its gains keep their signs and its"
    yield f"relative gains stay positive in {100 * sure.workable:.0f} % of the plants drawn from"
    if sure.first is None:
        yield "them."
    else:
        yield f"them, and it ranks first at steady state in {100 * sure.first:.0f} %."
    if share < _SURE:
        yield "Larger or longer test steps would narrow the intervals."
