"""How a stage of a fit ended."""

from typing import NamedTuple


class Ending(NamedTuple):
    stage: str
    reason: str
    is_cut_short: bool = False  # by a limit, where more work might have given a better model
