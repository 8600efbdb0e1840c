"""prada-fast report"""

from argparse import Namespace

from prada_fast import load
from prada_fast.cli.common import check_outputs, labels_of, say, source_of


def run(arguments: Namespace) -> None:
    source = source_of(arguments) if arguments.data else None
    check_outputs([arguments.out], [arguments.model, *(source.files if source else [])])
    encoder = (model := load(arguments.model)).model_.encoder
    labels = labels_of(arguments, [*encoder.columns, encoder.target.name])
    model.report(
        arguments.out, source, None, arguments.weight, title=arguments.title, labels=labels
    )
    say(f"Wrote {arguments.out}")
