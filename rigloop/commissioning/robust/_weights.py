"""The weights of a robustness study, as one transfer function for each channel."""

from collections.abc import Sequence
from dataclasses import dataclass

from rigloop._errors import InputError
from rigloop.control.linear.transfer import Transfer
from rigloop.files.plants.plant import Plant

_USUAL_PEAK = 2.0

Channels = tuple[Transfer, ...]


@dataclass(frozen=True)
class ChannelWeights:
    """A weight that was not given has no channels."""

    input: Channels = ()
    output: Channels = ()
    performance: Channels = ()
    full_input: bool = False
    full_output: bool = False


def uncertainty_weight(gain_error: float, delay: float) -> Transfer:
    """A weight that covers a gain error of up to this percentage, with a delay of up to this.

    With r = gain_error / 100 and x = delay s, it is ((1 + r/2) x + r) / (x/2 + 1), times a
    resonant factor of at most 1.23 without which it falls short near one radian of delay.
    """
    share = gain_error / 100
    if not delay:
        return Transfer(share)
    rise = Transfer.from_polynomials([(1 + share / 2) * delay, share], [delay / 2, 1])
    time = delay / 2.363
    return rise * Transfer.from_polynomials(
        [time**2, 2 * 0.838 * time, 1], [time**2, 2 * 0.685 * time, 1]
    )


def performance_weight(bandwidth: float, peak_sensitivity: float) -> Transfer:
    """(s / peak_sensitivity + bandwidth) / s, with the bandwidth in rad per time unit."""
    return Transfer.from_polynomials([1 / peak_sensitivity, bandwidth], [1, 0])


def channel_weights(plant: Plant) -> ChannelWeights:
    given = plant.weights
    if given is None:
        return ChannelWeights()
    performance = given.performance or ()
    try:
        if given.bandwidth or given.peak_sensitivity:
            count = len(plant.outputs)
            peaks = given.peak_sensitivity or [_USUAL_PEAK] * count
            performance = tuple(map(performance_weight, given.bandwidth or [0.0] * count, peaks))
        inputs = given.input or _uncertainty(given.gain_error, given.delay)
        outputs = given.output or _uncertainty(given.output_gain_error, given.output_delay)
    except (ValueError, OverflowError):
        raise InputError("weights: a number is too large or too small. Check its unit.") from None
    inputs, outputs, performance = (c if any(c) else () for c in (inputs, outputs, performance))
    full = given.input_structure == "full", given.output_structure == "full"
    return ChannelWeights(inputs, outputs, performance, *full)


def _uncertainty(errors: Sequence[float] | None, delays: Sequence[float] | None) -> Channels:
    zeros = [0.0] * len(errors or delays or ())
    return tuple(map(uncertainty_weight, errors or zeros, delays or zeros))
