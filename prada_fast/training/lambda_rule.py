"""The paper's rule for choosing lambda."""

import numpy as np

from prada_fast.network import Array

GRID = np.logspace(-4, 1, 11)


def two_sd_rule(lams: Array, errors: Array) -> float:
    """Return the largest lambda at which mean - 2 sd of the test error reaches the lowest mean.

    `errors` is (splits, lams), and `lams` rises. The crossing is interpolated in log lambda.
    """
    means = errors.mean(axis=0)
    gap = means - 2 * errors.std(axis=0) - means.min()
    last = int(np.flatnonzero(gap <= 0)[-1])
    if last == len(lams) - 1:
        return float(lams[last])
    pair = slice(last, last + 2)
    return float(np.exp(np.interp(0, gap[pair], np.log(lams[pair]))))
