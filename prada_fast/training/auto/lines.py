"""Gives linear effects an exact term to move into.

A weak linear effect can ride along in any unit that is not saturated, where it looks like an
interaction. With a free slope beside it, pruning finds that the link, or a nearly straight unit,
costs nothing to remove, and the refit that checks every removal shows that the fit is no worse.
"""

from dataclasses import replace

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.network import Network


def offer_lines(network: Network, layout: Layout) -> Network:
    """Add a slope of zero for each column that units read, and for each of their numbers."""
    read = network.mask.any(axis=1)
    same_feature = np.isin(layout.feature_of, layout.feature_of[read]) & ~layout.is_flag
    wanted = layout.for_lines & (read | same_feature)
    return replace(network, slope_mask=network.slope_mask | wanted)
