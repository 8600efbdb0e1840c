"""prada-fast fit"""

from argparse import Namespace

from prada_fast import PradaRegressor, fit_and_evaluate, join_cluster, stability
from prada_fast.cli.common import check_outputs, say, say_what_was_read, source_of


def run(arguments: Namespace) -> None:
    source, model = source_of(arguments), _model(arguments)
    if arguments.stability is not None and arguments.stability < 2:
        raise ValueError(f"--stability must be at least 2, not {arguments.stability}")
    cluster = join_cluster(arguments.device)
    if cluster.rank:
        model.serve(source, arguments.target, arguments.weight, cluster)
        return
    check_outputs([arguments.out, arguments.report], source.files)
    data = model.read(source, arguments.target, arguments.weight, cluster)
    say_what_was_read(data.n_rows, data.notes)
    evaluation = fit_and_evaluate(model, data, arguments.seed)
    cluster.dismiss()
    for line in model.describe_features():
        say(line)
    model.save(arguments.out)
    print(model.summary())
    say(f"Saved {arguments.out}")
    if evaluation is None:
        print("\nHeld-out R²: too few rows to hold any out")
    study = None
    if count := arguments.stability:
        study = stability(
            data, None, model, n_resamples=count, n_jobs=arguments.jobs, random_state=arguments.seed
        )
        print(f"\n{study.summary()}")
    if arguments.report:
        model.report(arguments.report, stability=study)
        say(f"Wrote {arguments.report}")


def _model(arguments: Namespace) -> PradaRegressor:
    model = PradaRegressor(
        schedule=arguments.schedule,
        max_order="auto" if arguments.max_order is None else arguments.max_order,
        max_components=arguments.max_components,
        categorical=arguments.categorical or None,
        random_effect=arguments.random_effect,
        ar_start=arguments.ar_start,
        checkpoint=arguments.checkpoint or None,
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
