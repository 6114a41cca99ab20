"""Exponentially weighted recursive least squares for a tank's a and b."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple


class Row(NamedTuple):
    """One regression row: rise = b pump - a drain."""

    rise: float
    pump: float
    drain: float


@dataclass(slots=True)
class TankRls:
    """Recursive least squares by square-root-free Givens rotations (Gentleman's method).

    The information matrix is stored in factored form, so it cannot lose positive definiteness. The
    factors are two estimates with independent errors. Each has a weight, which is 1 / variance:

        a = offset + ratio b    the flow balance, which any flow identifies
        b                       which only a moving level identifies

    Each has its own forgetting factor, so a can follow a change of the outlet while b stays fixed.
    """

    offset: float = 0.0
    ratio: float = 0.0
    balance_weight: float = 0.0
    b: float = 0.0
    b_weight: float = 0.0

    @property
    def a(self) -> float:
        return self.a_given(self.b)

    def a_given(self, b: float) -> float:
        return self.offset + self.ratio * b

    @property
    def a_sd(self) -> float:
        return math.sqrt(1 / self.balance_weight + self.ratio**2 / self.b_weight)

    @property
    def b_sd(self) -> float:
        return math.sqrt(1 / self.b_weight)

    def update(self, row: Row, weight: float = 1.0, *, learn_b: bool = True) -> None:
        """Add `row`, whose error has the variance 1 / `weight`."""
        rise, pump, drain = row
        # Eliminate a from the row with the balance equation. The remainder updates b.
        rise += self.offset * drain
        pump -= self.ratio * drain
        if total := self.balance_weight + weight * drain * drain:
            gain = weight * drain / total
            self.offset -= gain * rise
            self.ratio += gain * pump
            weight *= self.balance_weight / total
            self.balance_weight = total
        if learn_b and (total := self.b_weight + weight * pump * pump):
            self.b += weight * pump * (rise - self.b * pump) / total
            self.b_weight = total

    def add(self, other: "TankRls", *, learn_b: bool) -> None:
        """Add all the rows that `other` was made from. Its two estimates sum them up."""
        self.update(Row(-other.offset, other.ratio, 1.0), other.balance_weight, learn_b=learn_b)
        self.update(Row(other.b, 1.0, 0.0), other.b_weight, learn_b=learn_b)

    def weighted(self, factor: float) -> "TankRls":
        """A copy whose rows have `factor` times the weight."""
        balance, b = factor * self.balance_weight, factor * self.b_weight
        return replace(self, balance_weight=balance, b_weight=b)

    def forget_balance(self, forgetting: float, max_sd: float) -> None:
        """Multiply the weight by `forgetting`. The standard deviation stays within `max_sd`."""
        self.balance_weight = max(forgetting * self.balance_weight, max_sd**-2)

    def forget_b(self, forgetting: float, max_sd: float) -> None:
        self.b_weight = max(forgetting * self.b_weight, max_sd**-2)
