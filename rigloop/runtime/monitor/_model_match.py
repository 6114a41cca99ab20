"""Finds proof that a sensor works in moves that are too small to see one by one.

A change of load, or mere noise, makes the controller move the flow, and a good reading follows.
"""

from rigloop.runtime.monitor._balance import Balance
from rigloop.runtime.monitor._constants import GAIN_ERROR, MATCH_T, RESPONSE

_PARAMETERS = 3


def balancing_flow(balance: Balance, noise: float, reach: float) -> float | None:
    """The modelled flow that holds the level, if the reading has lately matched the model.

    For each window that ends now, least squares fits

        measured = gain (modelled - flow t) + constant

    It matches if the gain is within GAIN_ERROR of 1, with a t statistic of MATCH_T or
    more. `noise` is a block's standard deviation. Within a window, the measured volume differs
    from its last value by at most `reach`.
    """
    blocks = zip(balance.times[::-1], balance.modelled[::-1], balance.measured[::-1], strict=True)
    t_end, v_end, y_end = balance.times[-1], balance.modelled[-1], balance.measured[-1]
    fewest = max(balance.blocks_in(RESPONSE), 2 * _PARAMETERS)
    # Sums of the time t, the modelled volume v and the measured volume y, and of their products.
    st = sv = sy = stt = stv = sty = svv = svy = syy = 0.0
    for n, (t, v, y) in enumerate(blocks, start=1):
        t, v, y = t - t_end, v - v_end, y - y_end
        if abs(y) > reach:
            break
        st, sv, sy = st + t, sv + v, sy + y
        stt, stv, sty = stt + t * t, stv + t * v, sty + t * y
        svv, svy, syy = svv + v * v, svy + v * y, syy + y * y
        if n < fewest:
            continue
        # Sums of products about the means, and then about the straight lines in time.
        tt, tv, ty = stt - st * st / n, stv - st * sv / n, sty - st * sy / n
        vv, vy = svv - sv * sv / n - tv * tv / tt, svy - sv * sy / n - tv * ty / tt
        if not 0 < vv / GAIN_ERROR < vy < vv * GAIN_ERROR:
            continue
        gain = vy / vv
        explained = gain * vy
        residual = (syy - sy * sy / n - ty * ty / tt - explained) / (n - _PARAMETERS)
        # A window in which the sensor stuck has a large t too, but its residual is above the noise.
        close = residual < max(2 * noise * noise, explained / n / MATCH_T**2)
        if close and explained > MATCH_T**2 * max(residual, noise * noise):
            return (tv - ty / gain) / tt
    return None
