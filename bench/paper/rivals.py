"""Two related methods that the paper discusses. Each returns predictions for `X_test`."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

PROJECTION_PURSUIT = """
train <- read.csv("train.csv")
model <- ppr(y ~ ., data = train, nterms = 4, max.terms = 8, sm.method = "gcvspline")
write(predict(model, read.csv("test.csv")), "predictions", ncolumns = 1)
"""


def xnn(X, y, X_test, seed, ridges=8, width=12, steps=3000, penalty=1e-3):
    """Parallel subnetworks of one projection each, with a lasso on projections and outputs."""
    generator = torch.Generator().manual_seed(seed)
    torch.set_num_threads(1)

    def weights(scale, *shape):
        return (scale * torch.randn(shape, generator=generator)).requires_grad_()

    projection, mix, intercept = (
        weights(0.4, X.shape[1], ridges),
        weights(0.5, ridges),
        weights(0, 1),
    )
    first, bias, second = (weights(scale, ridges, width) for scale in (2, 1, 0.3))

    def predict(x):
        return (
            (((x @ projection)[..., None] * first + bias).tanh() * second).sum(-1)
        ) @ mix + intercept

    x, target = torch.tensor(X.to_numpy("float32")), torch.tensor(y, dtype=torch.float32)
    adam = torch.optim.Adam([projection, mix, intercept, first, bias, second], 0.03, fused=True)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    for _ in range(steps):
        adam.zero_grad()
        lasso = projection.abs().sum() + mix.abs().sum()
        ((predict(x) - target).square().mean() + penalty * lasso).backward()
        adam.step()
        decay.step()
    return predict(torch.tensor(X_test.to_numpy("float32"))).detach().numpy()


def projection_pursuit(X, y, X_test, seed):
    """R's ppr, told the true number of terms."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        X.assign(y=y).to_csv(folder / "train.csv", index=False)
        X_test.to_csv(folder / "test.csv", index=False)
        (folder / "fit.R").write_text(PROJECTION_PURSUIT)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True)
        return np.loadtxt(folder / "predictions")
