"""How much the basis search asks of a term, and how much error it gives up for a simple one."""

from typing import NamedTuple


class Caution(NamedTuple):
    """The *stake* is the gain that counts as all of the error."""

    term_cost: float  # the share of the stake that a term must gain to be worth reading
    leniency: float  # how quickly weak terms lower the bar for more
    entry_levels: int  # of the blocks with which one of the likeliest interactions may begin
    free_share: float  # of the stake: the price of any less cancelling
    uncertainty: float  # compression may move a term by this share of its posterior variance


FOR_MEASUREMENTS = Caution(8e-4, leniency=0.0, entry_levels=1, free_share=0.005, uncertainty=0.15)
# A label, a count or the side of a quantile tells far less, so many real terms are weak.
FOR_EVENTS = Caution(4e-4, leniency=2.0, entry_levels=3, free_share=0.001, uncertainty=0.05)
