"""What a site's fixed traits, such as its coordinates, explain of the sites' means.

Only the sites are evidence about that, so the search gets one row for each.
"""

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.engine import Engine
from prada_fast.losses import SquaredError
from prada_fast.network import Array
from prada_fast.training.auto.basis.search import search_basis
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.problem import Problem


@one_blas_thread()
def explained_by_traits(
    engine: Engine, order: int, x: Array, layout: Layout, means: Array, weight: Array
) -> Array:
    """`x` holds the sites' encoded traits. Return a centred effect for each site."""
    engine, layout = engine.with_loss(SquaredError()), layout.supported_by(x)
    means = means - np.average(means, weights=weight)
    spread = float(np.sqrt(np.average(means**2, weights=weight))) or 1.0
    rows = engine.load(x, means / spread, weight / weight.mean())
    basis = search_basis(Problem(engine, rows, layout, np.random.default_rng(0), 0), order, 1.0)
    return 0 * means if basis is None else spread * engine.predict(basis.readouts[0].network, rows)
