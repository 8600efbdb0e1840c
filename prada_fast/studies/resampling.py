"""How much of a model survives a change of rows."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from prada_fast.data.labeled import LabeledTable
from prada_fast.data.notices import DataWarning
from prada_fast.data.values import as_labels
from prada_fast.estimators.regressor import PradaRegressor
from prada_fast.interpret import grids
from prada_fast.interpret.summary import Text, printable
from prada_fast.network import Array
from prada_fast.studies.parallel import run_each, seeds_from
from prada_fast.training.checks import check_count
from prada_fast.training.data import RUN_BLOCK, TrainingData


@dataclass(frozen=True, eq=False)
class Stability:
    """The result of `stability`.

    Attributes
    ----------
    model : PradaRegressor
        Fitted to all the rows.
    refits : list of PradaRegressor
    fraction : float
        Of the rows, in each refit.
    """

    model: PradaRegressor
    refits: list[PradaRegressor]
    fraction: float

    @property
    def table(self) -> pd.DataFrame:
        """By component: `presence`, the share of refits that have it, and `complexity`, its mean
        number of units there, counting a line as one."""
        units: dict[str, list[int]] = defaultdict(
            list, {c.name: [] for c in self.model.components_}
        )
        for refit in self.refits:
            for component in refit.components_:
                units[component.name].append(max(component.n_units, 1))
        rows = [(len(u) / len(self.refits), np.mean(u) if u else np.nan) for u in units.values()]
        table = pd.DataFrame(
            rows, pd.Index(list(units), name="component"), ["presence", "complexity"]
        )
        return table.sort_values("presence", ascending=False, kind="stable")

    @property
    def similarities(self) -> Array:
        """The Jaccard similarity of every two refits' sets of components."""
        sets = [{component.features for component in refit.components_} for refit in self.refits]
        return np.array([[len(a & b) / len(a | b) if a | b else 1.0 for b in sets] for a in sets])

    @property
    def medoid(self) -> PradaRegressor:
        """The refit that is most like the others."""
        return self.refits[int(self.similarities.sum(axis=1).argmax())]

    def bands(self, feature: str, level: float = 0.95) -> pd.DataFrame:
        """Return a main effect's `term_table` with the columns `low` and `high`.

        A band is pointwise: the curve, plus and minus a normal quantile times the refits' spread,
        scaled to the full number of rows. It shows how far other rows would move the curve, and
        says nothing of a bias that all the refits share.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level!r}")
        table = self.model.term_table([feature])
        curves = [_main_effect(refit, table.iloc[:, :1]) for refit in self.refits]
        spread = np.std(curves, axis=0, ddof=1) * math.sqrt(self.fraction / (1 - self.fraction))
        reach, effect = NormalDist().inv_cdf(0.5 + level / 2) * spread, table.iloc[:, 1]
        return pd.concat(
            [table, pd.DataFrame({"low": effect - reach, "high": effect + reach})], axis=1
        )

    def summary(self) -> str:
        lines = [f"{len(self.refits)} refits, each to {self.fraction:.0%} of the rows", ""]
        lines.append("presence  units  component")
        for name, (presence, complexity) in self.table.iterrows():
            lines.append(f"{presence:8.0%}  {complexity if presence else 0:5.1f}  {name}")
        return Text("\n".join(map(printable, lines)))


def _main_effect(refit: PradaRegressor, grid: pd.DataFrame) -> Array:
    model, engine, name = refit._fitted(), refit._engine(), grid.columns[0]
    if not any(name in term.features for term in model.described):
        return np.zeros(len(grid))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # a refit may have missed a rare level
        rows = grids.rows_with(model, engine, grid, (model.encoder.names.index(name),))
    return model.term_values(engine, rows, purify=True)[grids.find_term(model, [name])]


def _refit(
    template: PradaRegressor, rows: LabeledTable, groups: Array, fraction: float, seed: int
) -> PradaRegressor:
    count = groups.max() + 1
    chosen = np.random.default_rng(seed).permutation(count) < max(1, round(fraction * count))
    refit: PradaRegressor = clone(template).set_params(random_state=seed)
    return refit._fit(refit._request(), TrainingData.of(rows.take(chosen[groups])))


def _independent_groups(model: PradaRegressor, rows: LabeledTable) -> Array:
    encoder = model._fitted().encoder
    if encoder.site:
        groups = as_labels(encoder.columns_of(rows.table)[encoder.site.name], encoder.site.name)[0]
    else:
        groups = rows.position // (RUN_BLOCK if encoder.runs else 1)
    return np.unique(groups, return_inverse=True)[1]


def stability_of(
    model: PradaRegressor,
    rows: LabeledTable,
    count: int,
    n_jobs: int | None,
    random_state: Any,
    fraction: float = 0.5,
) -> Stability:
    """`model` is fitted already, to `rows` or to more of which they are a sample."""
    template = clone(model).set_params(n_jobs=1, verbose=False)
    template.checkpoint = None
    task = partial(_refit, template, rows, _independent_groups(model, rows), fraction)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the first fit has given them
        refits = run_each("refits", task, seeds_from(random_state, count), n_jobs, model.verbose)
    return Stability(model, refits, fraction * len(rows) / model._fitted().n_rows)


def stability(
    X: Any,
    y: Any,
    estimator: PradaRegressor | None = None,
    *,
    n_resamples: int = 20,
    fraction: float = 0.5,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Stability:
    """Refit on random subsets of the rows.

    The subsets are drawn without replacement, because a bootstrap's repeated rows would look like
    signal. With `random_effect` whole sites are drawn, and with `ar_start` blocks of rows.

    Parameters
    ----------
    X, y, sample_weight
        As for `fit`. Of a large stream, the refits use a random sample.
    estimator : PradaRegressor or None
        A fitted one must have been fitted to these rows, and is not fitted again.
    n_resamples : int
    fraction : float
        Halves vary about as much as the whole does between data sets.
    n_jobs : int or None
        Refits at a time. They run through joblib, and so on Dask or Ray if that is configured.
    random_state : int, Generator or None
    """
    check_count("n_resamples", n_resamples, 2)
    if not 0 < fraction < 1:
        raise ValueError(f"fraction must be between 0 and 1, not {fraction!r}")
    model = PradaRegressor(random_state=random_state) if estimator is None else estimator
    settings = model._request()
    dataset = settings.gather(X, y, sample_weight)
    if not model.__sklearn_is_fitted__():
        model = clone(model)._fit(settings, dataset)
    return stability_of(model, dataset.sample, n_resamples, n_jobs, random_state, fraction)
