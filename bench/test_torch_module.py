"""Someone's own training loop, on PradaNet and on nn.Sequential."""

import pytest
import torch
from torch import nn

from bench.conftest import cores
from prada_fast.torch import PradaNet, ProximalAdam

INPUTS, UNITS, BATCH, STEPS = 11, 100, 8192, 20


def loop(net, optimizer, x, y, fused=False):
    def run():
        for rows, target in zip(x, y, strict=True):
            optimizer.zero_grad()
            loss = net.loss(rows, target) if fused else nn.functional.mse_loss(net(rows), target)
            loss.backward()
            optimizer.step()
        return loss.item()

    return run


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", id="gpu")])
@pytest.mark.parametrize("fused", [False, True], ids=["forward", "loss"])
def test_own_loop(race, report, device, fused):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("torch sees no GPU")
    torch.manual_seed(0)
    torch.set_num_threads(1)
    x = torch.randn(STEPS, BATCH, INPUTS, device=device)
    y = x[..., 0].sin()
    ours = PradaNet(INPUTS, UNITS).to(device)
    hidden, output = nn.Linear(INPUTS, UNITS), nn.Linear(UNITS, 1)
    theirs = nn.Sequential(hidden, nn.Tanh(), output, nn.Flatten(0)).to(device)
    starts = ours.w1.T, ours.b1, ours.w2, ours.b2
    for parameter, start in zip(theirs.parameters(), starts, strict=True):
        parameter.data.copy_(start)
    with cores(1):
        our_loop = loop(ours, ProximalAdam(ours.parameters()), x, y, fused)
        their_loop = loop(theirs, torch.optim.Adam(theirs.parameters(), fused=True), x, y)
        assert our_loop() == pytest.approx(their_loop(), rel=1e-2)
        _, ratios = race(our_loop, {"nn.Sequential": [their_loop]})
    report(
        f"own torch loop on {device}" + ", with PradaNet.loss" * fused,
        "times nn.Sequential",
        ratios["nn.Sequential"],
    )
