"""From a model in memory to the file's schema."""

from typing import Any

import numpy as np

from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.purification import Terms
from prada_fast.network import Array, Network
from prada_fast.storage import schema
from prada_fast.storage.kinds import FEATURES, SCHEDULES, alike, kind_in
from prada_fast.training.problem import Submodel


def to_schema(model: AdditiveModel, settings: dict[str, Any]) -> schema.Model:
    encoder, profile, schedule = model.encoder, model.profile, settings["schedule"]
    if not isinstance(schedule, str):
        schedule = {"kind": kind_in(SCHEDULES, schedule), **schedule.get_params()}
    scale = encoder.target_scale
    return schema.Model(
        settings={**settings, "schedule": schedule},
        target=schema.Target(scale.center, scale.spread, encoder.target_name),
        named=encoder.named,
        na_values=encoder.na_values,
        headerless_widths=encoder.headerless_widths,
        features=[alike(feature, kind_in(FEATURES, feature)) for feature in encoder.features],
        sizes=list(map(_size, model.submodels, model.submodel_terms)),
        chosen=model.chosen,
        knots=[schema.Knots(column, at.tolist()) for column, at in model.knots.items()],
        axes=[
            schema.Axis(feature, axis.centers.tolist(), axis.shares.tolist(), axis.discrete)
            for feature, axis in profile.axes.items()
        ],
        occupied=[
            schema.Occupied(list(features), np.packbits(cells).tobytes().hex())
            for features, cells in profile.occupied.items()
        ],
        baseline=_network(model.baseline),
        evaluation=alike(model.evaluation, schema.Evaluation | None),
        n_rows=model.n_rows,
        lam=model.lam,
        history=[(r.stage, r.step, r.deviance, r.n_units, r.n_links) for r in model.history],
    )


def _size(submodel: Submodel, terms: Terms) -> schema.Size:
    return schema.Size(
        network=_network(terms.network),
        raw_means=terms.raw_means.tolist(),
        pair_transfers=[schema.PairTransfer(c, _network(n)) for c, n in terms.pair_transfers],
        transfers=[schema.Transfer(t.term, t.column, _weights(t.values)) for t in terms.transfers],
        variances=terms.variances.tolist(),
        training_mse=submodel.training_deviance,
        held_mse=submodel.held_deviance,
    )


def _network(network: Network) -> schema.Network:
    parts = zip(network.mask.T, network.w1.T, network.b1.tolist(), network.w2.tolist(), strict=True)
    units = [
        schema.Unit(np.flatnonzero(m).tolist(), _weights(w1[m]), b1, w2) for m, w1, b1, w2 in parts
    ]
    columns = np.flatnonzero(network.slope_mask)
    lines = schema.Lines(columns.tolist(), _weights(network.slopes[columns]))
    return schema.Network(units, lines, network.b2)


def _weights(values: Array) -> list[float]:
    return [float(f"{number:.9g}") for number in values.tolist()]  # enough for an exact float32
