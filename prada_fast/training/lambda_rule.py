"""The paper's rule for choosing lambda."""

import numpy as np

from prada_fast.network import Array

GRID = np.logspace(-4, 1, 11)


def two_sd_rule(lams: Array, errors: Array, deviations: Array) -> float:
    """Return the largest lambda at which error - 2 sd still reaches the lowest error.

    `lams` rises. Between its values the crossing is interpolated in log lambda.
    """
    gap = errors - 2 * deviations - errors.min()
    last = int(np.flatnonzero(gap <= 0)[-1])
    if last == len(lams) - 1:
        return float(lams[last])
    pair = slice(last, last + 2)
    return float(np.exp(np.interp(0, gap[pair], np.log(lams[pair]))))
