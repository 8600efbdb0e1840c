"""Fits a softmax with a schedule that trains one network at a time."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from prada_fast.losses import Logistic
from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.refitting import Output, Refitter
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.problem import FitResult, Problem, Submodel
from prada_fast.training.sharing import with_shared_units

RIDGE = 0.1  # a weight's prior has a deviation of about 3
TOLERANCE = 1e-5  # of the mean deviance


@one_blas_thread()
def fit_by_class(problem: Problem, schedule: Callable[[Problem], FitResult]) -> FitResult:
    """The schedule finds units that tell each class from the rest. Their output weights are then
    fitted together, under the softmax."""
    engine, rows, layout = problem.engine, problem.rows, problem.layout
    fits = [schedule(problem.with_loss(Logistic(), k)) for k in range(engine.loss.n_outputs)]
    readouts = [Readout.free(fit.network, len(rows), RIDGE) for fit in fits]
    refitter = Refitter(engine, rows)
    outputs = [Output.about(r, centre=np.zeros(len(r.weights) + 1)) for r in readouts]
    readouts = [output.readout for output in refitter.fitted(outputs, TOLERANCE)]
    deviance = engine.deviance([readout.network for readout in readouts], rows)
    if problem.is_sample:
        share = len(rows) / problem.all_rows.n_rows
        readouts = refitter.on_all_rows(readouts, layout, problem.all_rows, share, deviance)[0]
    limit = problem.max_components
    for size in chain([readouts], refitter.smaller(readouts, layout, limit, deviance)):
        if limit is None or len({term for r in size for term in r.places(layout)}) <= limit:
            break
    shared = with_shared_units([Submodel(r.network.compact(), np.nan) for r in size], layout)
    fits = [replace(fit, network=own.network) for fit, own in zip(fits, shared, strict=True)]
    fits[0].record("softmax", 1, engine.deviance([fit.network for fit in fits], rows))
    return FitResult.of_outputs(fits)
