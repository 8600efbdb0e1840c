"""Walks from a network down to a constant, dropping the components that matter least."""

from collections.abc import Iterator

import numpy as np

from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import PenalizedFit, refit
from prada_fast.training.auto.removal import WaldModel

EVERY_SIZE_UP_TO = 16  # larger models shrink by about an eighth at a step


def next_size(size: int, visit: int | None) -> int:
    """No step passes over the size `visit`."""
    wanted = size - (1 if size <= EVERY_SIZE_UP_TO else size // 8)
    return visit if visit is not None and wanted < visit < size else wanted


def smaller_models(
    search: Search, fitted: PenalizedFit, visit: int | None = None
) -> Iterator[PenalizedFit]:
    """Yield ever smaller refitted networks."""
    while size := len(search.layout.components(fitted.network)):
        wanted = next_size(size, visit)
        wald = WaldModel(search, fitted)
        while (now := wald.n_components) > wanted:
            moves = [m for m in wald.component_moves() if len(wald.components_after(m)) < now]
            wald.make(min(moves, key=wald.cost))
        # The predicted adjustment of the other weights can overshoot when much is removed.
        start = min(wald.network(), wald.network(adjusted=False), key=search.score)
        fitted = refit(search, start, 2, gram=fitted.gram[np.ix_(wald.kept, wald.kept)])
        yield fitted
