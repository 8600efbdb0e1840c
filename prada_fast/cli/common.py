"""What the subcommands share."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from prada_fast import InputError, ReadingNotes, Source
from prada_fast.files import check_writable
from prada_fast.text import counted, printable


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def labels_of(arguments: Namespace, columns: Sequence[str]) -> dict[str, str]:
    """A name and a label may both hold "=", so the longest name that fits is taken."""
    labels = {}
    for given in arguments.label:
        if not (fitting := [name for name in columns if given.startswith(f"{name}=")]):
            raise InputError(f"--label needs COL=TEXT for a column of the model, not {given!r}")
        name = max(fitting, key=len)
        labels[name] = given[len(name) + 1 :]
    return labels


def source_of(arguments: Namespace) -> Source:
    return Source(
        arguments.data,
        drop=getattr(arguments, "drop", ()),
        na_values=arguments.na_values,
        header=arguments.header,
        encoding=arguments.encoding,
        delimiter="\t" if arguments.delimiter == "\\t" else arguments.delimiter,
        decimal=arguments.decimal,
        date_order=arguments.date_order,
        sheet=arguments.sheet,
        skip_lines=arguments.skip_lines,
    )


def say_what_was_read(n_rows: int, notes: ReadingNotes) -> None:
    for remark in notes.remarks:
        say(remark)
    left_out = [f"{count:,} that {reason}" for reason, count in notes.left_out.items() if count]
    rest = f"; left out {' and '.join(left_out)}" if left_out else ""
    say(f"Read {counted(n_rows, 'row')}{rest}")


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | Path]) -> None:
    """Find out before the work, not after it."""
    taken = {os.path.realpath(path) for path in inputs}
    for output in filter(None, outputs):
        target = Path(output)
        if target.is_dir():
            raise InputError(f"cannot write {output}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {output}: there is no writable folder {target.parent}")
        if os.path.realpath(target) in taken:
            raise InputError(
                f"cannot write {output}: that would overwrite an input or another output"
            )
        check_writable(target)
        taken.add(os.path.realpath(target))
