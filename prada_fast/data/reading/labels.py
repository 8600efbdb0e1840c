"""Turns a column of text into labels."""

from collections.abc import Collection

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prada_fast.data.reading.cells import MISSING_LABELS
from prada_fast.data.reading.options import Reading


def read_labels(name: str, raw: pa.Array, declared: Collection[str], reading: Reading) -> pd.Series:
    """NA is missing to R, but among codes such as EU and SA it is a place."""
    coded = raw.dictionary_encode()
    texts, own = pc.utf8_trim_whitespace(coded.dictionary), reading.own_name(name)
    lower = pc.utf8_lower(texts)
    is_gap = pc.is_in(lower, pa.array(sorted({*MISSING_LABELS, *declared}), texts.type))
    gaps = set(texts.filter(is_gap).to_pylist())
    if doubtful := {gap for gap in gaps if gap and gap.casefold() not in declared}:
        real = doubtful.intersection(reading.hints.labels.get(own, ()))
        codes = pc.match_substring_regex(texts.filter(pc.invert(is_gap)), "^[A-Z]{2,5}$")
        if "NA" in doubtful - real and own not in reading.hints.labels:
            if pc.all(codes).as_py() and own != reading.hints.target:
                real.add("NA")
            elif pc.all(codes).as_py() or "" in gaps:
                reading.notes.warn(
                    f"{name!r} has the label NA, which is read as missing; if it is a level, "
                    "rename it, and if not, add it to --na-values"
                )
        is_gap = pc.and_not(is_gap, pc.is_in(texts, pa.array(sorted(real), texts.type)))
    for word in ("True", "False"):  # as Python spells them, however the file does
        texts = pc.if_else(pc.equal(lower, word.lower()), word, texts)
    labels = pc.if_else(is_gap, pa.scalar(None, texts.type), texts).dictionary_encode()
    return labels.take(coded.indices).to_pandas()
