"""The names under which classes are saved."""

from typing import Any

from prada_fast.data.features.categories import CategoryFeature
from prada_fast.data.features.dates import DateFeature
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.features.scores import ScoredFeature
from prada_fast.data.features.sites import RunFeature, SiteFeature
from prada_fast.training.auto import AutoSchedule
from prada_fast.training.paper.dgr import DGRSchedule
from prada_fast.training.paper.schedule import PaperSchedule

SCHEDULES: dict[str, Any] = {"auto": AutoSchedule, "paper": PaperSchedule, "dgr": DGRSchedule}
FEATURES: dict[str, Any] = {
    "number": NumberFeature,
    "category": CategoryFeature,
    "scored": ScoredFeature,
    "date": DateFeature,
    "site": SiteFeature,
    "runs": RunFeature,
}


def kind_name(value: object, kinds: dict[str, Any]) -> str:
    return next(name for name, kind in kinds.items() if isinstance(value, kind))
