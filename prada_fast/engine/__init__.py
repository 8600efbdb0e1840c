"""One small interface over the native back ends."""

from prada_fast.engine.devices import make_engine, show_config
from prada_fast.engine.interface import Engine, Rows
from prada_fast.engine.runs import Optimizer, Rule, Run

__all__ = ["Engine", "Optimizer", "Rows", "Rule", "Run", "make_engine", "show_config"]
