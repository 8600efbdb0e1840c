"""No call from Python can take a kernel outside its arrays."""

from dataclasses import replace

import numpy as np
import pytest

from prada_fast import _native
from prada_fast.engine import Engine, Optimizer, Rule
from prada_fast.engine.packing import pack
from tests.support.cases import assert_close, make_case

BACKEND = _native.cpu_backend("portable", 2)
NETWORK, X, Y, _ = make_case(0, 20, 3, 4, lines=1.0)
NET, ROWS = pack(NETWORK), BACKEND.load(X, Y, None, "squared_error")
JOB = (
    Engine(BACKEND)
    .start(NETWORK, Engine(BACKEND).load(X, Y), Optimizer(Rule.ADAM, 5, 0.1))
    .next_job(1)
)


def ints(*values):
    return np.array(values, np.int32)


BAD_NETS = [
    None,
    NET[:3],
    NET._replace(theta=NET.theta[:-1]),
    NET._replace(theta=NET.theta.astype(float)),
    NET._replace(theta=np.repeat(NET.theta, 2)[::2]),
    NET._replace(link_input=NET.link_input + 1),
    NET._replace(link_input=NET.link_input - 1),
    NET._replace(linear_input=ints(0, 1, 3)),
    NET._replace(link_start=ints()),
    NET._replace(link_start=ints(0, 6, 3, 9, 12)),
    NET._replace(link_start=ints(0, 3, 6, 9, 13)),
    NET._replace(link_start=NET.link_start.astype(np.int64)),
]
UNALIGNED = np.zeros(241, np.uint8)[1:].view(np.float32).reshape(20, 3)
BAD_CALLS = [
    *(
        lambda x=x: BACKEND.load(x, Y, None, "squared_error")
        for x in (None, X[0], X.astype(float), X.astype(">f4"), UNALIGNED)
    ),
    lambda: BACKEND.load(X, Y[1:], None, "squared_error"),
    lambda: BACKEND.load(X, Y, Y[1:], "squared_error"),
    lambda: BACKEND.load(X, None, None, "linear"),
    lambda: BACKEND.load(X, Y, None, "logistic", 0, 0, Y[1:]),
    lambda: BACKEND.load(X, Y, None, "tweedie", 3),
    lambda: BACKEND.load(X, Y, None, "quantile", 0.5, 0),
    lambda: BACKEND.load(X, Y, None, "absent"),
    lambda: BACKEND.normal_equations(BACKEND.load(X, Y, None, "linear"), NET),
    lambda: BACKEND.gradient(None, NET),
    lambda: BACKEND.gradient(BACKEND.load(X, None, None, "squared_error"), NET),
    lambda: BACKEND.gradient(BACKEND.load(X[:0], Y[:0], None, "squared_error"), NET),
    lambda: _native.cpu_backend("portable", 1).gradient(ROWS, NET),
    lambda: BACKEND.predict(ROWS, NET, None, 2),
    lambda: BACKEND.predict(ROWS, NET, ints(0), 1),
    lambda: BACKEND.predict(ROWS, NET, ints(*range(7)), 6),
    lambda: BACKEND.train([None]),
    *(
        lambda change=change: BACKEND.train([replace(JOB, **change)])
        for change in (
            {"batch": 0},
            {"first": -1},
            {"rule": 7},
            {"rows": X},
            {"m": JOB.m[1:]},
            {"count": 2**70},
        )
    ),
    lambda: BACKEND.train([replace(JOB, v=np.frombuffer(JOB.v.tobytes(), np.float32))]),
    lambda: _native.cpu_backend("portable", 0),
    lambda: _native.Backend(),
    lambda: _native.Backend.__new__(_native.Backend).load(X, Y, None, "squared_error"),
    lambda: BACKEND.gradient(_native.LoadedRows.__new__(_native.LoadedRows), NET),
    *(
        lambda source=source, place=place: _native.scale_columns(
            [source], np.ones(4), ints(place), X.T.copy(), 1
        )
        for source, place in [
            (Y[1:], 0),
            (Y, 3),
            (Y.astype(np.float16), 0),
            (X, 0),
            (UNALIGNED[:, 0], 0),
        ]
    ),
    lambda: _native.soft_threshold(Y.copy(), Y[:3], None),
    lambda: _native.soft_threshold(Y.copy(), Y, np.ones(3, np.uint8)),
    lambda: _native.cuda_forward((0, 0), (0, -1, 1, 1, 1, 0, 1, 0), 0),
]
REFUSALS = TypeError, ValueError, AttributeError, RuntimeError


@pytest.mark.parametrize("net", BAD_NETS, ids=range(len(BAD_NETS)))
def test_every_function_refuses_a_bad_net(net):
    for call in (
        lambda: BACKEND.gradient(ROWS, net),
        lambda: BACKEND.predict(ROWS, net, None, 1),
        lambda: BACKEND.input_gradients(ROWS, net),
        lambda: BACKEND.normal_equations(ROWS, net),
        lambda: BACKEND.candidate_products(ROWS, NET, net, True),
        lambda: BACKEND.train([replace(JOB, net=net)]),
    ):
        with pytest.raises(REFUSALS):
            call()


@pytest.mark.parametrize("call", BAD_CALLS, ids=range(len(BAD_CALLS)))
def test_bad_calls_are_refused(call):
    with pytest.raises(REFUSALS):
        call()


def test_negative_and_zero_strides_are_read_rightly():
    for x in (X[::-1, ::-1], np.broadcast_to(X[0], X.shape)):
        results = (
            BACKEND.predict(BACKEND.load(a, None, None, "squared_error"), NET, None, 1)
            for a in (x, x.copy())
        )
        assert_close(*results, tolerance=0)
