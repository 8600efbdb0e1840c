"""Which class in memory each kind in a file stands for."""

from collections.abc import Sequence
from typing import Any

import msgspec

from prada_fast.data.features.calendar import HourFeature, SeasonFeature, WeekdayFeature
from prada_fast.data.features.categories import CategoryFeature
from prada_fast.data.features.cycles import CyclicFeature
from prada_fast.data.features.dates import TrendFeature, WholeDateFeature
from prada_fast.data.features.exposure import ExposureFeature, OffsetFeature
from prada_fast.data.features.groups import GroupFeature
from prada_fast.data.features.holidays import HolidayFeature
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.features.runs import RunFeature
from prada_fast.data.features.scores import ScoredFeature
from prada_fast.data.features.sites import SiteFeature
from prada_fast.storage import encoder_schema
from prada_fast.storage.encoder_schema import require
from prada_fast.training.auto.schedule import AutoSchedule
from prada_fast.training.paper.dgr import DGRSchedule
from prada_fast.training.paper.schedule import PaperSchedule

SCHEDULES: dict[str, Any] = {"auto": AutoSchedule, "paper": PaperSchedule, "dgr": DGRSchedule}
FEATURES: dict[Any, Any] = {
    encoder_schema.Number: NumberFeature,
    encoder_schema.Cyclic: CyclicFeature,
    encoder_schema.Holiday: HolidayFeature,
    encoder_schema.Category: CategoryFeature,
    encoder_schema.Scored: ScoredFeature,
    encoder_schema.Trend: TrendFeature,
    encoder_schema.Season: SeasonFeature,
    encoder_schema.Weekday: WeekdayFeature,
    encoder_schema.Hour: HourFeature,
    encoder_schema.WholeDate: WholeDateFeature,
    encoder_schema.Site: SiteFeature,
    encoder_schema.Runs: RunFeature,
    encoder_schema.Groups: GroupFeature,
    encoder_schema.Exposure: ExposureFeature,
    encoder_schema.Offset: OffsetFeature,
}


def check_date_parts(features: Sequence[Any]) -> None:
    """A trend's column is no other feature's, and its cycles come right after it."""
    taken, source = {feature.name for feature in features}, None
    for feature in features:
        if isinstance(feature, encoder_schema.Trend):
            require(feature.source not in taken, "the names are not distinct")
            taken.add(source := feature.source)
        elif isinstance(feature, encoder_schema.DatePart):
            require(feature.source == source, "a date's cycle has no trend")
        else:
            source = None


def kind_in(kinds: dict[Any, Any], value: object) -> Any:
    return next(kind for base in type(value).__mro__ for kind in kinds if kinds[kind] is base)


def alike(value: object, kind: Any) -> Any:
    """Convert between a class in memory and the schema's, while their fields have the same names.
    Once one is renamed this fails, instead of changing the file."""
    return msgspec.convert(value, kind, from_attributes=True)
