"""Runs exported SQL and ONNX in the real programs."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import numpy as np
import onnxruntime
import pandas as pd
import psycopg

from prada_fast import Source
from tests.support.remote import need

_ONNX = onnxruntime.capi.onnxruntime_pybind11_state
ERRORS = duckdb.Error, sqlite3.Error, psycopg.Error, _ONNX.InvalidArgument, _ONNX.RuntimeException


def fit_declaring(estimator, X, y, na_values):
    """Only a file can come with values that mean missing."""
    with tempfile.TemporaryDirectory() as folder:
        X.assign(y=y).to_parquet(path := Path(folder, "rows.parquet"))
        return estimator.fit(Source(path, na_values=list(na_values)), "y")


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


def fetched(cursor):
    return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])


def in_duckdb(query, table, frame):
    with duckdb.connect(config={"threads": 1}) as database:
        database.execute("SET TimeZone = 'America/Denver'")  # the result must not depend on it
        database.register("given", frame)
        database.execute(f"CREATE TABLE {quoted(table)} AS FROM given")
        assert len(database.extract_statements(query)) == 1
        return fetched(database.execute(query))


def in_sqlite(query, table, frame):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE {quoted(table)} ({', '.join(map(quoted, frame))})")
        plain = int | float | str | None
        rows = [[c if isinstance(c, plain) else str(c) for c in row] for row in cells(frame)]
        marks = ", ".join("?" * frame.shape[1])
        database.executemany(f"INSERT INTO {quoted(table)} VALUES ({marks})", rows)
        return fetched(database.execute(query))


def postgres_type(column):
    if column.dtype.kind == "M":
        return "timestamptz" if column.dt.tz else "timestamp"
    kinds = {"f": "float8", "i": "bigint", "b": "boolean", "m": "interval"}
    objects = {"time": "time", "date": "date", "decimal": "numeric", "boolean": "boolean"}
    kind = "float4" if column.dtype == np.float32 else kinds.get(column.dtype.kind)
    return kind or objects.get(pd.api.types.infer_dtype(column), "text")


@contextmanager
def postgres_server():
    """Yield a function like `in_duckdb`. The server listens only in a folder of its own."""
    folders = [*sorted(Path("/usr/lib/postgresql").glob("*/bin")), *os.get_exec_path()]
    initdb = shutil.which("initdb", path=os.pathsep.join(map(str, folders)))
    need(initdb, "PostgreSQL")
    user = "postgres" if os.geteuid() == 0 else None  # it will not run as root

    def run(*line):
        subprocess.run(line, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    def in_postgres(query, table, frame, name="postgres", session=()):
        """`session` has statements to run once the table is filled."""
        how = {"host": folder, "user": "tester", "dbname": name, "client_encoding": "UTF8"}
        with psycopg.connect(**how, autocommit=True) as database:
            database.execute("SET TimeZone = 'America/Denver'")
            columns = ", ".join(f"{quoted(name)} {postgres_type(frame[name])}" for name in frame)
            database.execute(f"CREATE TEMPORARY TABLE {quoted(table)} ({columns})")
            with database.cursor().copy(f"COPY {quoted(table)} FROM STDIN") as copy:
                for row in cells(frame):
                    copy.write_row(row)
            for statement in session:
                database.execute(statement)
            return fetched(database.execute(query))

    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        control = Path(initdb).with_name("pg_ctl"), "-D", "data"
        run(initdb, "-D", "data", "-U", "tester", "-A", "trust", "-E", "UTF8", "--no-sync")
        run(*control, "-l", "log", "-o", f"-k {folder} -h ''", "start")
        try:
            yield in_postgres
        finally:
            run(*control, "-m", "immediate", "stop")


def onnx_session(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(str(path), options)


def in_onnxruntime(path, frame):
    return in_session(onnx_session(path), frame)


def in_session(session, frame):
    inputs = {}
    for wanted in session.get_inputs():
        column = frame[wanted.name]
        if wanted.type == "tensor(double)":
            inputs[wanted.name] = column.to_numpy(float, na_value=np.nan)
        else:
            inputs[wanted.name] = np.array(["" if pd.isna(c) else str(c) for c in column], object)
    return session.run(None, inputs)
