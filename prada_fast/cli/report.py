"""prada-fast report"""

from argparse import Namespace

from prada_fast import InputError, compare, load
from prada_fast.cli.common import check_outputs, labels_of, say, source_of


def run(arguments: Namespace) -> None:
    source = source_of(arguments) if arguments.data else None
    out, weight, by, against = arguments.out, arguments.weight, arguments.by, arguments.against
    if source is None and (by is not None or against):
        raise InputError("--by and --against need rows: name the files right after MODEL")
    models = filter(None, [arguments.model, against])
    check_outputs([out], [*models, *(source.files if source else [])])
    encoder = (model := load(arguments.model)).model_.encoder
    labels = labels_of(arguments, [*encoder.columns, encoder.target.name, *(by or ())])
    page = {"title": arguments.title, "labels": labels}
    compared = compare(load(against), model, source, None, weight) if against else None
    checked = None if by is None else model.validate(source, None, weight, by)
    if checked:
        checked.report(out, comparison=compared, **page)
    elif compared:
        compared.report(out, **page)
    else:
        model.report(out, source, None, weight, **page)
    for found in filter(None, [checked, compared]):
        print(found.summary())
    say(f"Wrote {out}")
