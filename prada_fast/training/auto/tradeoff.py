"""Walks from a network down to a constant, dropping the components that matter least."""

from collections.abc import Iterator

import numpy as np

from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import Fitted, refit
from prada_fast.training.auto.removal import Surgeon

EVERY_SIZE_UP_TO = 16  # larger models shrink by about an eighth at a step


def smaller_models(search: Search, fitted: Fitted, visit: int | None = None) -> Iterator[Fitted]:
    """Yield ever smaller refitted networks. No step passes over the size `visit`."""
    while size := len(search.layout.components(fitted.network)):
        wanted = size - (1 if size <= EVERY_SIZE_UP_TO else size // 8)
        if visit is not None and wanted < visit < size:
            wanted = visit
        surgeon = Surgeon(search, fitted)
        while (now := surgeon.n_components) > wanted:
            moves = [m for m in surgeon.component_moves() if len(surgeon.components_after(m)) < now]
            surgeon.make(min(moves, key=surgeon.cost))
        # The predicted adjustment of the other weights can overshoot when much is removed.
        start = min(surgeon.network(), surgeon.network(adjusted=False), key=search.score)
        fitted = refit(search, start, 2, gram=fitted.gram[np.ix_(surgeon.kept, surgeon.kept)])
        yield fitted
