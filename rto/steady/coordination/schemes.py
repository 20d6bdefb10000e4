"""Each hierarchical method, as a choice among the shared parts."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class CoordinationScheme:
    # A single loop updates the prices once for each steady state. A double loop balances them first.
    is_single_loop: bool = False
    # Where the convexifying term acts. On the streams or the inputs it closes a duality gap.
    augments: Literal["streams", "inputs", "slack"] | None = None

    # Of the methods with a fixed model: whether it is shifted at all, and whether the cost sees that.
    has_feedback: bool = True
    cost_sees_shift: bool = True

    # Of ISOPE.
    is_adaptive: bool = False
    keeps_model: bool = True  # or else each unit's outputs follow the plant's tangent plane
    prices_limits: bool = False  # those on measured outputs, which the units are then free of
    holds_modifiers: bool = False  # or else they follow the prices within the inner loop

    @property
    def closes_gaps(self) -> bool:
        return self.augments in ("streams", "inputs")

    @property
    def augmented_method(self) -> str:
        """The nearest method that closes a duality gap."""
        if self.is_adaptive:
            return "isope-augmented"
        return "augmented-price-shift" if self.cost_sees_shift else "augmented-price-feedback"


PRICE = CoordinationScheme(has_feedback=False)
PRICE_FEEDBACK = CoordinationScheme(is_single_loop=True, cost_sees_shift=False)
SHIFTED_BALANCE = CoordinationScheme(cost_sees_shift=False)
SHIFTED_OUTPUTS = CoordinationScheme()
AUGMENTED_FEEDBACK = CoordinationScheme(is_single_loop=True, augments="streams", cost_sees_shift=False)
AUGMENTED_SHIFT = CoordinationScheme(augments="streams")
SINGLE_LOOP = CoordinationScheme(is_adaptive=True, is_single_loop=True, prices_limits=True)
DOUBLE_LOOP = CoordinationScheme(is_adaptive=True)
LINEAR_DOUBLE_LOOP = CoordinationScheme(
    is_adaptive=True, augments="slack", keeps_model=False, prices_limits=True
)
AUGMENTED = CoordinationScheme(is_adaptive=True, augments="inputs")
AUGMENTED_RELAXED = CoordinationScheme(is_adaptive=True, augments="inputs", holds_modifiers=True)
