"""One small interface over the native back ends."""

from prada_fast.engine.devices import make_engine, show_config
from prada_fast.engine.interface import DeviceRows, Engine
from prada_fast.engine.runs import Optimizer, Rule, Run

__all__ = ["DeviceRows", "Engine", "Optimizer", "Rule", "Run", "make_engine", "show_config"]
