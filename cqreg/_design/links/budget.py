"""A limit on the work that recognition may spend on links which turn out not to hold.

Columns that trend together pass every screen, and each pair then costs hundreds of small
least-squares fits. Work is counted in such fits, so the same data always stops at the same place.
"""

from collections import Counter
from contextvars import ContextVar
from dataclasses import dataclass, field

MOST_WASTED = 10_000
UNFINISHED = (
    "So many columns move together that the search for those made from others was stopped, and "
    "any that it had not reached count as separate variables. State each that was made from "
    "another with derived=; if there are none, pass derived={}."
)


@dataclass
class Budget:
    """Each kind of attempt has its own allowance, so that trends cannot crowd out the others."""

    wasted: Counter[str] = field(default_factory=Counter)
    kind: str = ""
    pending: int = 0
    ran_out: bool = False

    def allows(self, kind: str) -> bool:
        """Begin an attempt. The work of the one before was wasted, unless it was `repaid`."""
        self.wasted[self.kind] += self.pending
        self.kind, self.pending = kind, 0
        self.ran_out |= self.wasted[kind] > MOST_WASTED
        return self.wasted[kind] <= MOST_WASTED

    def repaid(self) -> None:
        self.pending = 0


CURRENT: ContextVar[Budget] = ContextVar("budget")


def spend(fits: int) -> None:
    CURRENT.get(Budget()).pending += fits
