"""Each kind of CUDA kernel, checked against the CPU and timed beside torch on the same GPU."""

import numpy as np
import pytest
import torch

from bench.support.steps import ROWS, SHAPES, our_epoch, problem
from prada_fast import _native
from prada_fast.engine import make_engine


@pytest.fixture(scope="module", params=["cuda"], ids=["gpu"])
def device(request):
    if _native.cuda_status()[0] != "ready":
        pytest.skip("needs a GPU")
    assert torch.cuda.is_available(), "this needs a CUDA build of torch"
    return request.param


def as_tensors(device, network, x, y):
    arrays = network.w1, network.b1, network.w2, np.float32(network.b2), x, y
    return [torch.tensor(own, device=device).contiguous() for own in arrays]


@pytest.mark.parametrize(("inputs", "units", "batch"), [*SHAPES, (100, 100, 8192)])
def test_step(race, report, device, inputs, units, batch):
    data = problem(inputs, units, ROWS // batch * batch)
    ours, (*start, x, y) = our_epoch(*data, batch, device=device), as_tensors(device, *data)

    def in_torch():
        w1, b1, w2, b2 = weights = [own.clone().requires_grad_() for own in start]
        adam, total = torch.optim.Adam(weights, 1e-3, fused=True), 0
        for rows, target in zip(x.split(batch), y.split(batch), strict=True):
            adam.zero_grad()
            loss = torch.nn.functional.mse_loss(torch.addmm(b1, rows, w1).tanh() @ w2 + b2, target)
            loss.backward()
            adam.step()
            total += loss.detach()
        return total.item() * batch / len(x)

    peers = {"torch": [in_torch], "all cores": [our_epoch(*data, batch, threads=None)]}
    for (peer,) in peers.values():
        assert ours() == pytest.approx(peer(), rel=1e-3)
    for name, ratio in race(ours, peers)[1].items():
        report(f"GPU step, {inputs} inputs, {units} units, batch {batch:,}", f"times {name}", ratio)


def passes(engine, network, candidates, x, y):
    rows = engine.load(x, y)
    return {
        "predict": lambda: engine.predict(network, rows),
        "gradient": lambda: engine.loss_and_gradient(network, rows)[1],
        "input gradients": lambda: engine.input_gradients(network, rows),
        "normal equations": lambda: engine.normal_equations(network, rows),
        "candidate products": lambda: engine.candidate_products(network, rows, candidates, False)[
            0
        ],
    }


def passes_in_torch(device, network, candidates, x, y):
    w1, b1, w2, b2, x, y = as_tensors(device, network, x, y)
    c1, c0 = (torch.tensor(own, device=device) for own in (candidates.w1, candidates.b1))

    def parts():
        a = torch.addmm(b1, x, w1).tanh()
        return a, (1 - a * a) * w2, y - a @ w2 - b2

    def jacobian():
        a, slopes, residual = parts()
        links = (slopes[:, :, None] * x[:, None]).flatten(1)
        return torch.column_stack([links, slopes, a, torch.ones_like(y), residual])

    def gradient():
        a, slopes, r = parts()
        sums = [((slopes.T * r) @ x).flatten(), r @ slopes, r @ a, r.sum()[None]]
        return torch.cat(sums) * (-2 / len(x))

    return {
        "predict": lambda: torch.addmm(b1, x, w1).tanh() @ w2 + b2,
        "gradient": gradient,
        "input gradients": lambda: w1 @ parts()[1].T,
        "normal equations": lambda: (columns := jacobian()).T @ columns / len(x),
        "candidate products": lambda: torch.addmm(c0, x, c1).tanh().T @ jacobian() / len(x),
    }


@pytest.mark.parametrize(
    "name", ["predict", "gradient", "input gradients", "normal equations", "candidate products"]
)
def test_pass(race, report, device, name):
    network, x, y = problem(11, 20)
    data = network, problem(11, 300, 1)[0], x, y
    ours, on_cpu = (passes(make_engine(own), *data)[name] for own in (device, "cpu"))
    work = passes_in_torch(device, *data)[name]
    peers = {"torch": [lambda: work().cpu().numpy()], "all cores": [on_cpu]}
    for (peer,) in peers.values():
        np.testing.assert_allclose(ours(), peer(), rtol=1e-2, atol=1e-3)
    for peer, ratio in race(ours, peers)[1].items():
        report(f"GPU {name}", f"times {peer}", ratio)
