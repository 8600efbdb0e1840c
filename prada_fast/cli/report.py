"""prada-fast report"""

from argparse import Namespace

from prada_fast import load
from prada_fast.cli.common import check_outputs, say, source_of


def run(arguments: Namespace) -> None:
    source = source_of(arguments) if arguments.data else None
    check_outputs([arguments.out], [arguments.model, *(source.files if source else [])])
    load(arguments.model).report(arguments.out, source, sample_weight=arguments.weight)
    say(f"Wrote {arguments.out}")
