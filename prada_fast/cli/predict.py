"""prada-fast predict"""

import re
import sys
from argparse import Namespace
from contextlib import nullcontext

import pandas as pd

from prada_fast import ReadingNotes, load
from prada_fast.cli.common import check_outputs, say_what_was_read, source_of
from prada_fast.files import replacing
from prada_fast.text import one_line


def run(arguments: Namespace) -> None:
    source = source_of(arguments)
    check_outputs([arguments.out], [arguments.model, *source.files])
    model = load(arguments.model).set_params(device=arguments.device, n_jobs=arguments.jobs)
    notes, n_rows = ReadingNotes(), 0
    extras = {name: getattr(arguments, name) for name in ("interval", "reasons", "toward", "keep")}
    frames = model.predict_batches(source, arguments.contributions, notes, **extras)
    with replacing(arguments.out) if arguments.out else nullcontext(sys.stdout) as file:
        for frame in frames:
            file.write(_csv(frame, header=not n_rows))
            n_rows += len(frame)
    say_what_was_read(n_rows, notes)


def _csv(frame: pd.DataFrame, header: bool) -> str:
    """Semicolons, tabs and line ends inside a name are spelled out, since some spreadsheets would
    start a new cell there."""
    names = [_as_text(one_line(name).replace(";", r"\x3b")) for name in frame.columns]
    for name, column in frame.items():
        if column.dtype.kind in "OU":
            texts = {own: _as_text(str(own)) for own in column.dropna().unique()}
            frame[name] = column.astype(object).map(texts)
    return frame.to_csv(index=False, header=header and names, lineterminator="\n")


def _as_text(label: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    if re.fullmatch(r"[+-][\d.]*([eE][+-]?\d+)?", label):
        return label
    return re.sub(r"(^|;)(?=[\s\"]*[=+@-])", r"\1'", one_line(label))
