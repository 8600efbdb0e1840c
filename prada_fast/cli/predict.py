"""prada-fast predict"""

import re
import sys
from argparse import Namespace
from contextlib import nullcontext

import pandas as pd

from prada_fast import ReadingNotes, load
from prada_fast.cli.common import check_outputs, say_what_was_read, source_of
from prada_fast.files import replacing
from prada_fast.text import printable


def run(arguments: Namespace) -> None:
    source = source_of(arguments)
    check_outputs([arguments.out], [arguments.model, *source.files])
    model = load(arguments.model).set_params(device=arguments.device, n_jobs=arguments.jobs)
    notes, n_rows = ReadingNotes(), 0
    with replacing(arguments.out) if arguments.out else nullcontext(sys.stdout) as file:
        for frame in model.predict_batches(source, arguments.contributions, notes):
            file.write(_csv(frame, header=not n_rows))
            n_rows += len(frame)
    say_what_was_read(n_rows, notes)


def _csv(frame: pd.DataFrame, header: bool) -> str:
    """A term's name begins with a letter, so a spreadsheet takes it for text. Semicolons, tabs and
    line ends inside it are spelled out, since some spreadsheets would start a new cell there."""
    names = [printable(name).replace(";", r"\x3b") for name in frame.columns]
    if frame["prediction"].dtype.kind in "OU":
        labels = frame["prediction"].astype(str)
        frame = frame.assign(prediction=labels.map({own: _as_text(own) for own in labels.unique()}))
    return frame.to_csv(index=False, header=header and names, lineterminator="\n")


def _as_text(label: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    if re.fullmatch(r"[+-][\d.]*", label):
        return label
    return re.sub(r"(^|;)(?=[\s\"]*[=+@-])", r"\1'", printable(label))
