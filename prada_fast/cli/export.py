"""prada-fast export"""

import sys
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

from prada_fast import InputError, load
from prada_fast.cli.common import check_outputs, say
from prada_fast.files import replacing


def run(arguments: Namespace) -> None:
    for flag in ("table", "dialect", "contributions", "keep"):
        if getattr(arguments, flag) and arguments.to != "sql":
            raise InputError(f"--{flag} needs --to sql")
    out = arguments.out
    if arguments.to == "onnx" and out is None:
        out = str(Path(arguments.model).with_suffix(".onnx"))
    check_outputs([out], [arguments.model])
    model = load(arguments.model)
    if arguments.to == "onnx":
        try:
            model.to_onnx(out)
        except ModuleNotFoundError as error:
            raise InputError(str(error)) from None
    else:
        if arguments.to == "sql":
            table, dialect = arguments.table or "data", arguments.dialect or "duckdb"
            text = model.to_sql(table, dialect, terms=arguments.contributions, keep=arguments.keep)
        else:
            text = model.formula(full=True).rstrip()
        with replacing(out) if out else nullcontext(sys.stdout) as file:
            file.write(text + "\n")
    if out:
        say(f"Wrote {out}")
