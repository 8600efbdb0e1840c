import numpy as np
import pytest
import torch

from prada_fast import PradaRegressor
from prada_fast.datasets import make_legendre
from prada_fast.engine import Optimizer, Rule, make_engine
from prada_fast.torch import PradaNet, ProximalAdam, soft_threshold_, tanh_net
from tests.support.backends import emulated_cuda
from tests.support.cases import assert_close, make_case
from tests.support.emulated_torch import route_to_emulator


@pytest.fixture(params=["cpu", "emulated-cuda", "gpu"])
def device(request, monkeypatch):
    torch.manual_seed(0)
    if request.param == "gpu":
        if not torch.cuda.is_available():
            pytest.skip("torch sees no GPU")
        with torch.cuda.stream(torch.cuda.Stream()):
            yield "cuda"
    elif request.param == "cpu":
        yield "cpu"
    else:
        with emulated_cuda(asan=True, shuffle=1) as backend:
            route_to_emulator(backend, monkeypatch)
            yield "cpu"


def arguments(device, n=37, d=5, h=7):
    shapes = (n, d), (d, h), (h,), (h,), ()
    return [(torch.randn(shape, device=device) / 2).requires_grad_() for shape in shapes]


def plain(x, w1, b1, w2, b2):
    return torch.tanh(x @ w1 + b1) @ w2 + b2


def assert_matches_autograd(function, inputs, loss):
    doubles = [tensor.detach().cpu().double().requires_grad_() for tensor in inputs]
    ours, theirs = function(*inputs), plain(*doubles)
    assert_close(ours.detach().cpu(), theirs.detach())
    gradients = torch.autograd.grad(loss(ours), inputs), torch.autograd.grad(loss(theirs), doubles)
    for found, expected in zip(*gradients, strict=True):
        assert_close(found.cpu(), expected)


@pytest.mark.parametrize("shape", [(1, 1, 1), (0, 3, 2), (5, 3, 0), (257, 11, 53), (131, 127, 37)])
@pytest.mark.parametrize("loss", [torch.sum, lambda out: out.sin().sum()], ids=["sum", "sine"])
def test_tanh_net_matches_autograd(device, shape, loss):
    assert_matches_autograd(tanh_net, arguments(device, *shape), loss)


def test_strided_inputs(device):
    x, w1, *rest = arguments(device, 74, 10)
    assert_matches_autograd(tanh_net, [x[::2, ::2], w1[::2], *rest], torch.sum)
    assert_matches_autograd(tanh_net, [x.T.contiguous().T, w1, *rest], torch.sum)


def test_opcheck(device):
    ops, inputs = torch.ops.prada_fast, arguments(device)
    w, detached = inputs[1].detach().clone(), [tensor.detach() for tensor in inputs]
    for op, values in [
        (ops.tanh_net, inputs),
        (ops.tanh_net, [detached[0], *inputs[1:]]),
        (ops.tanh_net_backward, [detached[0][:, 0], *detached, True]),
        (ops.soft_threshold_, [w, w.abs() / 2, w > -0.5]),
    ]:
        assert set(torch.library.opcheck(op.default, tuple(values)).values()) == {"SUCCESS"}


def test_under_torch_compile(device):
    assert_matches_autograd(torch.compile(tanh_net, fullgraph=True), arguments(device), torch.sum)
    w = torch.tensor([-2, 0.5, 3], device=device)
    shrink = torch.compile(lambda w: soft_threshold_(w, 1.0, w < 3) + 1, fullgraph=True)
    assert (shrink(w).tolist(), w.tolist()) == ([0, 1, 1], [-1, 0, 0])


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("threshold_shape", [(), (13,), (23, 13)])
def test_soft_threshold(device, transposed, threshold_shape):
    w = torch.randn(13, 23, device=device).T if transposed else torch.randn(23, 13, device=device)
    threshold, mask = torch.rand(threshold_shape, device=device), torch.rand_like(w) < 0.7
    expected = w.sign() * (w.abs() - threshold).clamp(min=0) * mask
    assert soft_threshold_(w.requires_grad_(), threshold, mask) is w
    assert torch.equal(w, expected)


def test_wrong_tensors_are_named():
    x, w1, b1, w2, b2 = arguments("cpu")
    with pytest.raises(TypeError, match=r"w1 is torch\.float64"):
        tanh_net(x, w1.double(), b1, w2, b2)
    with pytest.raises(ValueError, match=r"\(37, 5\), \(5, 7\), \(6,\)"):
        tanh_net(x, w1, b1[1:], w2, b2)
    with pytest.raises(ValueError, match="negative"):
        soft_threshold_(w1, -1.0)


def test_a_fitted_network_converts_both_ways():
    X, y = make_legendre(500, random_state=0)
    model = PradaRegressor(random_state=0).fit(X, y)
    module = PradaNet.from_network(model.network_)
    output = module(torch.from_numpy(model.encode(X))).detach().numpy()
    assert_close(model.target_offset_ + model.target_scale_ * output, model.predict(X))
    assert np.array_equal(module.to_network().vector(), model.network_.vector())


def test_proximal_adam_takes_the_engines_steps():
    network, x, y, _ = make_case(0, 200, 4, 9, density=0.7)
    network, engine = network.compact(), make_engine("cpu")
    optimizer, penalty = Optimizer(Rule.PROXIMAL_ADAM, 200, 0.05), network.flatten(w1=0.3, w2=0.3)
    run = engine.start(network, engine.load(x, y), optimizer, penalty)
    engine.train([run], 10)

    net = PradaNet.from_network(network)
    groups = [
        {"params": [net.w1, net.w2], "penalty": 0.3},
        {"params": [net.b1, net.b2, net.slopes]},
    ]
    adam = ProximalAdam(groups, lr=0.05)
    for _ in range(10):
        adam.zero_grad()
        torch.nn.functional.mse_loss(net(torch.from_numpy(x)), torch.from_numpy(y)).backward()
        adam.step()
    assert net.to_network().n_links < network.n_links
    assert_close(net.to_network().vector(), run.network.compact().vector(), 1e-4)
