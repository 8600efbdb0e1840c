"""The command's default fit on two ranks of one core each, beside one process on one core.

python -m bench.ranks --rows 8000000
python -m bench.ranks FOLDER --target y

The times are of whole processes, so the ranks' include the import of torch. The ranks share the
reading by files, so a folder should have several.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from bench.support.markdown import table
from bench.support.stations import write_stations


def environments(size):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    shared = {"WORLD_SIZE": size, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    shared |= {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": 1}
    return [
        os.environ | {k: str(v) for k, v in (shared | {"RANK": r}).items()} for r in range(size)
    ]


def measure(folder, target, size, out):
    """Return the seconds, each rank's use of the machine, and the held-out figures."""
    command = [sys.executable, "-m", "prada_fast", "fit", folder, "--target", target]
    command += ["--jobs", "1", "--device", "cpu", "--out", out.with_suffix(".json")]
    cores, start = sorted(os.sched_getaffinity(0))[:size], time.perf_counter()
    with out.open("w") as log:
        ranks = [
            subprocess.Popen(
                command,
                env=env,
                stdout=log,
                stderr=log,
                preexec_fn=partial(os.sched_setaffinity, 0, [core]),
            )
            for env, core in zip(environments(size), cores, strict=True)
        ]
        _, codes, uses = zip(*(os.wait4(rank.pid, 0) for rank in ranks), strict=True)
    if any(codes):
        sys.exit(out.read_text())
    held = [line for line in out.read_text().splitlines() if line.startswith("Held-out")]
    return time.perf_counter() - start, uses, " ".join(held)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", nargs="?", help="of Parquet files; or else generated stations")
    parser.add_argument("--target", default="y")
    parser.add_argument("--rows", type=int, default=8_000_000, help="to generate")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if (folder := arguments.folder) is None:
            (folder := Path(scratch, "rows")).mkdir()
            write_stations(folder, arguments.rows)
        found = [measure(folder, arguments.target, n, Path(scratch, f"{n}.log")) for n in (1, 2)]
    table(
        ["ranks", "seconds", "times one", "CPU seconds by rank", "peak MB by rank", "it printed"],
        (
            [
                str(len(uses)),
                f"{seconds:.1f}",
                f"{found[0][0] / seconds:.2f}",
                ", ".join(f"{use.ru_utime + use.ru_stime:.1f}" for use in uses),
                ", ".join(f"{use.ru_maxrss / 1024:,.0f}" for use in uses),
                held,
            ]
            for seconds, uses, held in found
        ),
    )


if __name__ == "__main__":
    main()
