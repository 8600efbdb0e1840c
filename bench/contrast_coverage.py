"""How often the 95% interval of a required term's `contrast` holds the truth, and its width.

python -m bench.contrast_coverage --sets 200

The width is over that of a GLM which is given the true terms. For the counts, its sandwich errors
take four weeks as a cluster.
"""

import argparse
import warnings

import numpy as np

from bench.support.markdown import table
from bench.support.studies import daily_counts, plain_glm, weak_confounder
from prada_fast import PradaClassifier, PradaRegressor

SETTINGS = {"terms": {"exposure": "linear"}, "n_jobs": 1, "verbose": False}
STUDIES = {
    "counts": (daily_counts, PradaRegressor(loss="poisson", **SETTINGS), 1.0, (0.0, 0.005)),
    "logistic": (weak_confounder, PradaClassifier(**SETTINGS), "binomial", (0.0, 0.1)),
}


def one_set(name, seed, effect):
    """Return each side's error and standard error."""
    draw, model, family, _ = STUDIES[name]
    X, y, terms, clusters = draw(seed, effect)
    ours = model.fit(X, y).contrast("exposure", 0, 10)
    columns = np.column_stack([X.exposure / 10, terms])
    estimates, errors = plain_glm(columns, y, family, clusters=clusters)
    return (ours.estimate - effect, ours.se), (estimates[0] - effect, errors[0])


def rows(names, seeds):
    for name in names:
        for place, effect in enumerate(STUDIES[name][-1]):
            found = np.array([one_set(name, 10**6 * place + seed, effect) for seed in seeds])
            misses, errors = found.T
            covered = np.mean(np.abs(misses) < 1.96 * errors, axis=1)
            bias, width = misses[0].mean() / errors[0].mean(), errors[0].mean() / errors[1].mean()
            yield (
                name,
                effect,
                f"{covered[0]:.1%}",
                f"{covered[1]:.1%}",
                f"{bias:.2f}",
                f"{width:.2f}",
            )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    headings = [
        "study",
        "effect",
        "covered",
        "by the GLM",
        "bias, in errors",
        "width over the GLM's",
    ]
    seeds = range(options.first_seed, options.first_seed + options.sets)
    table(headings, list(rows(options.studies, seeds)))


if __name__ == "__main__":
    main()
