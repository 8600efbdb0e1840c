"""prada-fast contrast"""

from argparse import Namespace

from prada_fast import load
from prada_fast.cli.common import source_of
from prada_fast.text import printable


def run(arguments: Namespace) -> None:
    model, rows = load(arguments.model), source_of(arguments) if arguments.data else None
    found = model.contrast(arguments.feature, arguments.start, arguments.end, rows, arguments.level)
    print("\n".join(map(printable, found.to_string(float_format="{:.6g}".format).splitlines())))
