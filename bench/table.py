"""Prints the figures of `pytest --benchmark --benchmark-json=FILE` as the table in the docs.

python -m bench.table FILE
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

from bench.yardstick import table

if __name__ == "__main__":
    figures = defaultdict(list)
    for benchmark in json.loads(Path(sys.argv[1]).read_text())["benchmarks"]:
        for work, figure, value in benchmark["extra_info"]["figures"]:
            figures[work].append(f"{value:.3g} {figure}".replace(" %", "%"))
    table(["work", "measured"], ((work, "; ".join(values)) for work, values in figures.items()))
