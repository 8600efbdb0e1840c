"""prada-fast export"""

import sys
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from prada_fast import InputError, load
from prada_fast.cli.common import check_outputs, say, source_of
from prada_fast.files import replacing

_ENDINGS = {"onnx": ".onnx", "tables": ".xlsx"}
_SCALE = "points", "odds", "pdo", "good"


def run(arguments: Namespace) -> None:
    out = arguments.out
    if arguments.to in _ENDINGS and out is None:
        out = str(Path(arguments.model).with_suffix(_ENDINGS[arguments.to]))
    is_tables, ending = arguments.to == "tables", Path(out or "").suffix.lower()
    is_sql = arguments.to == "sql" or (is_tables and ending == ".sql")
    _check_flags(arguments, is_sql)
    if is_tables and ending not in (".xlsx", ".sql"):
        raise InputError(f"--to tables writes a file that ends in .xlsx or .sql, not {out}")
    source = source_of(arguments) if is_tables else None
    check_outputs([out], [arguments.model, *(source.files if source else [])])
    model: Any = load(arguments.model)
    if is_tables:
        model = _tables(model, source, arguments)
    if is_sql or arguments.to == "python":
        if is_sql:
            table, dialect = arguments.table or "data", arguments.dialect or "duckdb"
            terms = {"terms": True} if arguments.contributions else {}
            text = model.to_sql(table, dialect, keep=arguments.keep, **terms)
        else:
            text = model.formula(full=True).rstrip()
        with replacing(out) if out else nullcontext(sys.stdout) as file:
            file.write(text + "\n")
    else:
        try:
            (model.to_excel if is_tables else model.to_onnx)(out)
        except ModuleNotFoundError as error:
            raise InputError(str(error)) from None
    if out:
        say(f"Wrote {out}")


def _check_flags(arguments: Namespace, is_sql: bool) -> None:
    is_tables = arguments.to == "tables"
    needs = [
        (("table", "dialect", "keep"), is_sql, "an --out that ends in .sql" * is_tables),
        (("contributions",), arguments.to == "sql", ""),
        (("data", "bins", "zones", "scorecard"), is_tables, "--to tables"),
        (_SCALE, arguments.scorecard, "--scorecard"),
    ]
    for flags, is_met, need in needs:
        for flag in flags:
            if getattr(arguments, flag) and not is_met:
                raise InputError(f"--{flag} needs {need or '--to sql'}")
    if is_tables and not arguments.data:
        raise InputError("--to tables needs --data: the rows that place the bins, and are counted")


def _tables(model: Any, source: Any, arguments: Namespace) -> Any:
    tables = model.to_tables(source, dict(arguments.bins), arguments.zones)
    for line in tables.summary().splitlines():
        say(line)
    scale = {name: value for name in _SCALE if (value := getattr(arguments, name)) is not None}
    return tables.scorecard(**scale) if arguments.scorecard else tables
