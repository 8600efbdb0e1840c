"""The newest format of a model file, as docs/model-format.md describes it.

These are not the classes in memory, which may change. A change here that older files do not
satisfy needs a step in `migrations`.
"""

import sys
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct

from prada_fast.data.features.categories import MAX_FLAGS
from prada_fast.data.limits import MAX_CLASSES
from prada_fast.errors import InputError

Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Positive = Annotated[float, Meta(gt=0, le=sys.float_info.max)]
Variance = Annotated[float, Meta(ge=0, le=sys.float_info.max)]
Weight = Annotated[float, Meta(ge=-3.4028235e38, le=3.4028235e38)]  # fits a float32
Index = Annotated[int, Meta(ge=0)]


def require(condition: object, problem: str) -> None:
    if not condition:
        raise InputError(problem)


class Scale(Struct):
    center: Finite
    spread: Positive


class Classes(Struct):
    values: Annotated[list[bool | int | float | str], Meta(min_length=2, max_length=MAX_CLASSES)]
    dtype: Annotated[str, Meta(pattern=r"^(object|bool|u?int\d+|float\d+|str|datetime64\[\w+\])$")]


class Target(Scale):
    name: str
    loss: Literal["squared_error", "logistic", "tweedie", "quantile"]
    shape: Finite  # the power, or the quantile
    classes: Classes | None
    floor: Finite | None

    def __post_init__(self) -> None:
        require((self.loss == "logistic") == bool(self.classes), "the classes do not suit the loss")
        low, high = {"tweedie": (1, 2), "quantile": (0, 1)}.get(self.loss, (0, 0))
        require(low <= self.shape <= high, "the loss's parameter is out of range")


class Warp(Struct):
    inner: Scale
    outer: Scale


class Coding(Struct):
    name: str
    low: Finite
    high: Finite
    scale: Scale
    fill: Finite
    missing_share: Finite
    warp: Warp | None

    def __post_init__(self) -> None:
        require(self.low < self.high if self.warp else self.low <= self.high, "a range is reversed")


class CommonValue(Struct):
    value: Finite
    share: Finite
    reach: Variance


class Number(Coding, tag_field="kind", tag="number"):
    common: Annotated[list[CommonValue], Meta(max_length=MAX_FLAGS)]


class Cyclic(Coding, tag_field="kind", tag="cyclic"):
    def __post_init__(self) -> None:
        require(self.low < self.high and not self.warp, "a cycle has no length")


class Trend(Struct, tag_field="kind", tag="trend"):
    name: str
    zone: str | None
    source: str
    time: Coding
    daily: bool

    def __post_init__(self) -> None:
        require(self.time.name == "day", "a date has an unknown part")


class _Calendar(Coding, tag_field="kind"):
    source: str
    zone: str | None

    def __post_init__(self) -> None:
        is_plain = self.low < self.high and not (self.warp or self.missing_share)
        require(is_plain and self.low >= 0 and self.high <= 367, "a date's cycle is out of range")


class Season(_Calendar, tag="season"):
    pass


class Weekday(_Calendar, tag="weekday"):
    pass


class Hour(_Calendar, tag="hour"):
    pass


DatePart = Trend | Season | Weekday | Hour


class WholeDate(Struct, tag_field="kind", tag="whole date"):
    name: str
    zone: str | None
    parts: Annotated[list[Coding], Meta(min_length=1)]

    def __post_init__(self) -> None:
        time, *cycles = self.parts
        plain = all(c.low < c.high and not (c.warp or c.missing_share) for c in cycles)
        names = {"day of year", "day of week", "hour of day"}
        known = time.name == "day" and all(cycle.name in names for cycle in cycles)
        require(plain and known, "a date has an unknown part")


class _Levels(Struct, tag_field="kind"):
    name: str
    levels: list[str | None]

    def __post_init__(self) -> None:
        field = self.__struct_fields__[2]  # each kind adds a number for each level
        require(len(getattr(self, field)) == len(self.levels), f"{field} do not match the levels")


class Category(_Levels, tag="category"):
    shares: Annotated[list[Finite], Meta(max_length=MAX_FLAGS)]
    ordered: bool


class Scored(_Levels, tag="scored"):
    scores: list[Finite]
    ordered: bool
    is_coded: bool


class Site(_Levels, tag="site"):
    offsets: list[list[Finite]]  # by output
    sds: list[Finite]

    def __post_init__(self) -> None:
        shape = len(self.sds), len(self.levels)
        require(np.shape(self.offsets) == shape, "offsets do not match the levels")


class Exposure(Struct, tag_field="kind", tag="exposure"):
    name: str
    mean: Positive


class Offset(Struct, tag_field="kind", tag="offset"):
    name: str
    level: Finite


class Outlier(Struct):
    row: Index
    column: str
    value: float | str
    taken_as: float | str
    is_target: bool
    predicted: Finite | None


class Runs(Struct, tag_field="kind", tag="runs"):
    name: str
    rho: Finite


class Groups(Struct, tag_field="kind", tag="groups"):
    name: str


Unread = Site | Runs | Groups | Exposure | Offset


class Folds(Struct):
    groups: str | None
    time: str | None
    length: Variance
    stretch: str
    in_runs: bool
    n_copies: Index


class Required(Struct):
    features: Annotated[list[Index], Meta(min_length=1)]
    shape: Literal["linear", "smooth"] | Index


class Constraints(Struct):
    increasing: list[Index]
    decreasing: list[Index]
    groups: list[list[Index]] | None
    required: list[Required]


class Conventions(Struct):
    header: bool | None
    encoding: str | None
    delimiter: Annotated[str, Meta(pattern=r"^[\x01-\x7f]$")] | None
    decimal: Literal[".", ","] | None
    date_order: Literal["dmy", "mdy"] | None
    sheet: str | None
    units: dict[str, Literal["percent", "seconds", "hours"]]
    percent_as_written: bool

    def __post_init__(self) -> None:
        "a".encode(self.encoding or "utf-8")  # refuses one that does not exist


class Units(Struct):
    columns: list[list[Index]]
    w1: bytes
    b1: bytes
    tables: list[bytes]  # each with a weight for every code of a column
    by_level: list[tuple[Index, Index, Index]]  # a link's unit, its column and its table


class Network(Struct):
    units: list[tuple[Index, Index]]  # runs in the table of units: the first, and how many
    w2: bytes
    lines: list[Index]
    slopes: bytes
    b2: Weight


class MovedPart(Struct):
    term: Index
    network: Network


class Transfer(Struct):
    term: Index
    column: Index
    values: bytes


class JointEffect(Struct):
    features: tuple[Index, Index]
    means: bytes
    slopes: list[tuple[Index, Finite]]


class CancellingGroup(Struct):
    terms: Annotated[list[Index], Meta(min_length=2)]
    variance: Variance
    joint: JointEffect | None


class Terms(Struct):
    network: Network
    raw_means: list[Finite]
    parts: list[MovedPart]
    transfers: list[Transfer]
    variances: list[Variance]
    cancelling: list[CancellingGroup]


class Size(Struct):
    outputs: list[Terms]
    training_deviance: Finite
    held_deviance: Finite | None


class Knots(Struct):
    column: Index
    at: Annotated[list[Finite], Meta(min_length=1)]


class Axis(Struct):
    feature: Index
    centers: Annotated[list[Finite], Meta(min_length=1, max_length=64)]
    shares: list[Finite]
    discrete: bool
    has_missing: bool
    sliced: list[Index]
    is_whole: bool
    common: list[Finite]
    codes: list[Finite]
    quantiles: list[Finite]
    points: bytes  # float64


class Sites(Struct):
    features: tuple[Index, Index]
    places: bytes  # float64, by site and feature


class Places(Struct):
    features: Annotated[list[Index], Meta(min_length=2)]
    points: bytes  # float64, by site and feature


class Occupied(Struct):
    features: list[Index]
    bits: str


class Histogram(Struct):
    features: Annotated[list[Index], Meta(min_length=1)]
    cells: bytes  # uint32, by cell and feature
    shares: bytes


class Backgrounds(Struct):
    bins: list[tuple[Index, bytes]]  # a feature, and its encoded columns by bin
    histograms: list[Histogram]


class Distribution(Struct):
    feature: Index
    edges: Annotated[list[Finite], Meta(max_length=64)]
    shares: bytes
    noise: Variance
    freedom: Positive


class Distributions(Struct):
    features: list[Distribution]
    n_folds: Variance


class Edit(Struct):
    features: Annotated[list[Index], Meta(min_length=1)]
    kind: Literal["dropped", "scaled", "redrawn"]
    detail: str
    note: str
    curves: bytes | None  # before and after, by output and point


class Calibration(Struct):
    expected: Annotated[list[Finite], Meta(min_length=1)]
    observed: list[Finite]
    shares: list[Finite]
    errors: list[Variance] = []

    def __post_init__(self) -> None:
        lists = self.expected, self.observed, self.shares, self.errors or self.shares
        require(len(set(map(len, lists))) == 1, "a list has the wrong length")


class Breakdown(Struct):
    column: str
    times: list[Finite]
    levels: list[str]
    rows: Annotated[list[Annotated[int, Meta(ge=1)]], Meta(min_length=1)]
    expected: list[Finite]
    residuals: list[Finite]
    errors: list[Variance]
    north: str | None = None

    def __post_init__(self) -> None:
        lists = self.times or self.levels, self.expected, self.residuals, self.errors or self.rows
        require(set(map(len, lists)) == {len(self.rows)}, "a list has the wrong length")


class Evaluation(Struct):
    rows: Literal["training", "held-out", "given"]
    n_rows: int
    sd: Finite
    rmse: Finite
    linear_rmse: Finite
    prediction_edges: list[Finite]
    residual_edges: list[Finite]
    counts: list[list[int]]
    deviances: list[Finite]
    aucs: list[Finite]
    coverages: list[Finite]
    calibrations: list[Calibration]
    confusion: list[list[Finite]]
    held: str
    n_clipped: Index | None = None
    worst: Finite = 0.0
    breakdowns: list[Breakdown] = []

    def __post_init__(self) -> None:
        shape = len(self.prediction_edges) - 1, len(self.residual_edges) - 1
        require(np.shape(self.counts) == shape, "the residuals' counts do not match their edges")
        lengths = set(map(len, (self.deviances, self.aucs, self.coverages)))
        require(lengths <= {0, 3}, "a list has the wrong length")


class Factor(Struct):
    column: Annotated[int, Meta(ge=-1)]
    at: Annotated[list[Finite], Meta(min_length=1)]
    values: list[Positive]

    def __post_init__(self) -> None:
        require(len(self.at) == len(self.values), "a list has the wrong length")


class Drift(Struct):
    feature: Index
    horizon: Positive
    variance: Variance


class Noise(Struct):
    factors: list[Factor]
    edges: list[Finite]
    quantiles: list[Annotated[list[Finite], Meta(min_length=73, max_length=73)]]
    zeros: list[Finite]
    n_rows: Index
    has_new_sites: bool
    drifts: list[Drift]

    def __post_init__(self) -> None:
        groups = {len(self.edges) + 1, len(self.quantiles), len(self.zeros or self.quantiles)}
        require(len(groups) == 1, "a list has the wrong length")


class Model(Struct):
    settings: dict[str, Any]
    target: Target
    named: bool
    constraints: Constraints
    na_values: list[str]
    headerless_widths: list[int]
    conventions: Conventions
    features: list[Number | Cyclic | Category | Scored | DatePart | WholeDate | Unread]
    outliers: list[Outlier]
    units: Units
    sizes: Annotated[list[Size], Meta(min_length=1)]
    chosen: Index
    knots: list[Knots]
    axes: list[Axis]
    occupied: list[Occupied]
    sites: list[Sites]
    baselines: list[Network]
    baseline_offsets: list[list[Finite]] | None  # by output and site
    evaluation: Evaluation | None
    standard_errors: list[bytes] | None  # by term: float16, by output and point
    loadings: list[bytes] | None  # by term: int8, by point and factor
    line_covariances: list[tuple[Index, list[list[list[Finite]]]]]  # a feature, and by output
    backgrounds: Backgrounds
    edits: list[Edit]
    noise: Noise | None
    n_rows: int
    folds: Folds
    endings: list[tuple[str, str, bool]]  # stage, reason, whether a limit cut it short
    lam: Finite | None
    history: list[tuple[str, int, Finite, int, int]]  # stage, step, deviance, units, links
    distributions: Distributions | None = None
    product_share: Finite | None = None
    places: Places | None = None
