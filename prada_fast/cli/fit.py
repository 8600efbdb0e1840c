"""prada-fast fit"""

import os
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from prada_fast.cli.common import check_outputs, say, say_what_was_read, source_of
from prada_fast.data.notices import DataWarning
from prada_fast.engine.cluster import Cluster, TorchCluster
from prada_fast.estimators.regressor import PradaRegressor
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.summary import describe_features
from prada_fast.training.checks import check_count
from prada_fast.training.data import TrainingData

HELD_SHARE, MAX_HELD, MIN_HELD = 0.2, 10_000, 2
SPARE_SHARE = 0.05  # a model that has missed fewer of the rows is not worth fitting again


def run(arguments: Namespace) -> None:
    source, model = source_of(arguments), _model(arguments)
    check_count("--stability", arguments.stability, 2, None)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        cluster = Cluster()
    else:
        cluster = TorchCluster(on_gpu=arguments.device != "cpu")
        if cluster.rank:
            cluster.serve(
                model._request().shard(source, arguments.target, arguments.weight, cluster)
            )
            return
    check_outputs([arguments.out, arguments.report], source.files)
    dataset = model._request().gather(source, arguments.target, arguments.weight, cluster)
    say_what_was_read(dataset.n_rows, dataset.notes)
    evaluation = _fit_and_score(model, dataset, arguments)
    if isinstance(cluster, TorchCluster):
        cluster.dismiss()
    for line in describe_features(model._fitted().encoder):
        say(line)
    model._adopt(model._fitted().evaluated(evaluation))
    model.save(arguments.out)
    print(model.summary())
    say(f"Saved {arguments.out}")
    if evaluation is None:
        print("\nHeld-out R²: too few rows to hold any out")
    _study_and_report(model, dataset, arguments)


def _model(arguments: Namespace) -> PradaRegressor:
    model = PradaRegressor(
        schedule=arguments.schedule,
        max_order="auto" if arguments.max_order is None else arguments.max_order,
        max_components=arguments.max_components,
        categorical=arguments.categorical or None,
        random_effect=arguments.random_effect,
        ar_start=arguments.ar_start,
        device=arguments.device,
        n_jobs=arguments.jobs,
        random_state=arguments.seed,
        verbose=True,
    )
    if arguments.sparsity is not None:
        if arguments.schedule != "auto":
            raise ValueError("--sparsity belongs to the auto schedule")
        model.set_params(schedule__sparsity=arguments.sparsity)
    return model


def _fit_and_score(
    model: PradaRegressor, dataset: TrainingData, arguments: Namespace
) -> Evaluation | None:
    """Fit `model`, and score it, or a twin that missed more rows, on rows that it never saw."""

    def fit(rows: TrainingData, name: str) -> None:
        model.set_params(checkpoint=arguments.checkpoint and Path(arguments.checkpoint) / name)
        model._fit(model._request(), rows)

    count = min(int(HELD_SHARE * dataset.n_rows), MAX_HELD)
    rest, held = dataset.hold_out(count, np.random.default_rng([arguments.seed, 1]))
    if len(held) < MIN_HELD:
        fit(dataset, "all-rows")
        return None
    fit(rest, "held-out")
    with warnings.catch_warnings():
        # Rare levels can all fall in the held-out rows, and other doubts have been voiced by now.
        warnings.simplefilter("ignore", DataWarning)
        evaluation = model._fitted().evaluate(model._engine(), held)
        if len(held) > SPARE_SHARE * dataset.n_rows:
            fit(dataset, "all-rows")
    return evaluation


def _study_and_report(model: PradaRegressor, dataset: TrainingData, arguments: Namespace) -> None:
    study = None
    if arguments.stability:
        from prada_fast.studies.resampling import stability_of

        study = stability_of(
            model, dataset.sample, arguments.stability, arguments.jobs, arguments.seed
        )
        print(f"\n{study.summary()}")
    if arguments.report:
        model.report(arguments.report, stability=study)
        say(f"Wrote {arguments.report}")
