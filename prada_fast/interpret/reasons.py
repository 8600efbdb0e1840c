"""Which terms make a row's prediction what it is."""

import numpy as np
import pandas as pd

from prada_fast.interpret.additive import AdditiveModel
from prada_fast.network import Array


def of_likeliest_output(
    model: AdditiveModel, terms: pd.DataFrame
) -> tuple[Array, Array, list[str]]:
    """From `contributions`, return each row's output, its terms there, and their names."""
    count = len(model.by_output)
    values = terms.to_numpy(float).reshape(len(terms), count, terms.shape[1] // count)
    outputs = (values.sum(axis=2) + [own.intercept for own in model.by_output]).argmax(axis=1)
    names = list(terms.columns.get_level_values(-1)[: values.shape[2]])
    return outputs, values[np.arange(len(terms)), outputs], names


def largest_terms(model: AdditiveModel, terms: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return names and effects, the largest in size first. They are empty past the last term."""
    _, values, names = of_likeliest_output(model, terms)
    order = np.argsort(-np.abs(values), axis=1, kind="stable")[:, :count]
    found: dict[str, object] = {}
    for rank in range(count):
        is_there = rank < len(names)
        own = order[:, rank] if is_there else None
        found[f"reason_{rank + 1}"] = np.array(names, object)[own] if is_there else None
        found[f"effect_{rank + 1}"] = values[np.arange(len(values)), own] if is_there else np.nan
    return pd.DataFrame(found, terms.index)
