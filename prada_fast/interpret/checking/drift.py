"""How far each feature's distribution has moved since training."""

import numpy as np
import pandas as pd
from scipy import special

from prada_fast.data.table import Table
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.checking import bins
from prada_fast.interpret.checking.distributions import MOST_ROWS, Distribution, chance_distance
from prada_fast.interpret.checking.evidence import Evidence, flagged
from prada_fast.network import Array

TOLERATED = 0.01  # a distance: that of a normal shifted by a tenth of its standard deviation
_COLUMNS = ["psi", "outside", "p_value"]


def drift_of(
    model: AdditiveModel, table: Table, evidence: Evidence
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a line for each feature, and the histograms behind them."""
    lines, histograms = {}, []
    for place, feature, values in bins.checked_features(model.encoder, table):
        known = model.distributions.by_feature.get(place)
        if known is None and place in model.profile.axes:
            known = Distribution.of_axis(feature, model.profile.axes[place])
        if known is None:
            lines[feature.name] = [np.nan] * len(_COLUMNS)
            continue
        pools = known.pools(feature)
        own = pools[known.cells_of(feature, values)]
        before = np.bincount(pools, known.shares)
        now = np.bincount(own, evidence.shares, len(before))
        outside = now[-1] if bins.has_levels(feature) else now[0] + now[-2]
        held = before + now > 1e-9
        p_value = _p_value(model, known, before[held], now[held], own, evidence)
        least = 0.5 / min(evidence.cases.sum(), model.n_rows)
        lines[feature.name] = [_stability_index(before[held], now[held], least), outside, p_value]
        histogram = {"group": known.pool_names(feature), "training": before, "now": now}
        histograms.append(pd.DataFrame({"feature": feature.name, **histogram})[held])
    drift = pd.DataFrame.from_dict(lines, "index", float, _COLUMNS).rename_axis("feature")
    used = {part for term in model.described for part in term.parts}
    used |= {feature.name for feature in model.encoder.features if feature.parameter}
    drift = drift.assign(used=drift.index.isin(used), flagged=flagged(drift["p_value"]))
    empty = pd.DataFrame(columns=["feature", "group", "training", "now"])
    return (
        drift.sort_values(["flagged", "psi"], ascending=False, kind="stable"),
        pd.concat(histograms or [empty], ignore_index=True),
    )


def _stability_index(before: Array, now: Array, least: float) -> float:
    """An empty bin counts as half a row."""
    before, now = before.clip(least), now.clip(least)
    return float((now - before) @ np.log(now / before))


def _p_value(
    model: AdditiveModel,
    known: Distribution,
    before: Array,
    now: Array,
    pools: Array,
    evidence: Evidence,
) -> float:
    # Dividing by the mean share keeps one row in a nearly empty bin from counting for much.
    distance = np.sum((now - before) ** 2 / ((now + before) / 2))
    noise, freedom = chance_distance(pools, evidence)
    noise = max(noise, max(len(now) - 1, 1) * evidence.squares.sum())
    if known.noise and evidence.ways:  # a few folds cannot show how much folds differ
        noise = max(noise, known.noise * model.distributions.n_folds / evidence.n_folds)
        freedom = min(freedom, known.freedom)
    trained = known.noise or noise * evidence.cases.sum() / min(model.n_rows, MOST_ROWS)
    return float(
        special.chdtrc(freedom, freedom * max(distance - TOLERATED, 0) / (noise + trained))
    )
