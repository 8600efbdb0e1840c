"""Prints the figures of `pytest --benchmark --benchmark-json=FILE` as the table in the docs.

python -m bench.timings_table FILE...

Of several runs it gives the median, and the range in brackets.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path
from statistics import median

from bench.support.markdown import table


def summary(figure, values):
    spread = f" [{min(values):.3g}–{max(values):.3g}]" if len(values) > 1 else ""
    return f"{median(values):.3g} {figure}{spread}".replace(" %", "%")


if __name__ == "__main__":
    works = defaultdict(lambda: defaultdict(list))
    for name in sys.argv[1:]:
        for benchmark in json.loads(Path(name).read_text())["benchmarks"]:
            for work, figure, value in benchmark["extra_info"]["figures"]:
                works[work][figure].append(value)
    rows = ((work, "; ".join(map(summary, f, f.values()))) for work, f in works.items())
    table(["work", "measured"], rows)
