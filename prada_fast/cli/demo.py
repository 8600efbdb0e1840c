"""prada-fast demo"""

from argparse import Namespace

from prada_fast import PradaRegressor
from prada_fast.cli.common import check_outputs, say
from prada_fast.datasets import make_legendre


def run(arguments: Namespace) -> None:
    check_outputs([arguments.report], [])
    print("Truth: y = P1(x1) + P2(x2) + P3(x3) + P4(x4) + noise, with Legendre polynomials.")
    print("x5 has no effect, and P1 is a line of slope 1.\n")
    model = PradaRegressor(random_state=0).fit(*make_legendre(1000, random_state=0))
    fresh = make_legendre(10_000, random_state=1)
    print(f"{model.summary()}\n\nR² on 10,000 fresh rows: {model.score(*fresh):.4f}")
    if arguments.report:
        model.report(arguments.report, *fresh)
        say(f"Wrote {arguments.report}")
