"""A model as plain values and arrays."""

from dataclasses import asdict
from typing import Any

import numpy as np

from prada_fast.interpret.additive import AdditiveModel, Size
from prada_fast.network import Network
from prada_fast.storage.kinds import FEATURES, SCHEDULES, kind_name

Json = dict[str, Any]


def model_json(model: AdditiveModel, settings: Json) -> Json:
    encoder, profile, schedule = model.encoder, model.profile, settings["schedule"]
    if not isinstance(schedule, str):
        schedule = {"kind": kind_name(schedule, SCHEDULES), **schedule.get_params()}
    return {
        "settings": {**settings, "schedule": schedule},
        "target": {"name": encoder.target_name, **asdict(encoder.target_scale)},
        "named": encoder.named,
        "na_values": encoder.na_values,
        "headerless_widths": encoder.headerless_widths,
        "features": [{"kind": kind_name(f, FEATURES), **asdict(f)} for f in encoder.features],
        "sizes": [_size_json(size) for size in model.sizes],
        "chosen": model.chosen,
        "knots": [{"column": column, "at": knots} for column, knots in model.knots.items()],
        "axes": [{"feature": feature, **vars(axis)} for feature, axis in profile.axes.items()],
        "occupied": [
            {"features": features, "bits": np.packbits(cells).tobytes().hex()}
            for features, cells in profile.occupied.items()
        ],
        "baseline": _network_json(model.baseline),
        "evaluation": model.evaluation and vars(model.evaluation),
        "n_rows": model.n_rows,
        "lam": model.lam,
        "history": model.history,
    }


def _size_json(size: Size) -> Json:
    terms = size.terms
    return {
        "network": _network_json(terms.network),
        "raw_means": terms.raw_means,
        "pair_transfers": [
            {"component": c, "network": _network_json(n)} for c, n in terms.pair_transfers
        ],
        "transfers": [transfer._asdict() for transfer in terms.transfers],
        "variances": terms.variances,
        "training_mse": size.training_deviance,
        "held_mse": size.held_deviance,
    }


def _network_json(network: Network) -> Json:
    parts = zip(network.mask.T, network.w1.T, network.b1, network.w2, strict=True)
    units = [
        {"columns": np.flatnonzero(m), "w1": w1[m], "b1": b1, "w2": w2} for m, w1, b1, w2 in parts
    ]
    lines = {
        "columns": np.flatnonzero(network.slope_mask),
        "slopes": network.slopes[network.slope_mask],
    }
    return {"units": units, "lines": lines, "b2": network.b2}
