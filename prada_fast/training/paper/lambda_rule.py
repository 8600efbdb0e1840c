"""The paper's rule for choosing lambda."""

import numpy as np

from prada_fast.network import Array

GRID = np.logspace(-4, 1, 11)


def two_sd_rule(lams: Array, errors: Array) -> float:
    """Return the lambda at which mean - 2 sd of the test error rises past the lowest mean.

    `errors` is (splits, lams), and `lams` rises. The crossing is interpolated in log lambda.
    """
    means = errors.mean(axis=0)
    gap = means - 2 * errors.std(axis=0) - means.min()
    # Take the first crossing: far beyond it, a few failed fits can swell the sd and cross back.
    beyond = np.flatnonzero((gap > 0) & (np.arange(len(lams)) > means.argmin()))
    if not len(beyond):
        return float(lams[-1])
    last = int(beyond[0]) - 1
    pair = slice(last, last + 2)
    return float(np.exp(np.interp(0, gap[pair], np.log(lams[pair]))))
