"""Generated data with a known structure, and the black smoke file."""

from prada_fast.datasets.black_smoke import load_black_smoke, make_black_smoke
from prada_fast.datasets.legendre import make_legendre

__all__ = ["load_black_smoke", "make_black_smoke", "make_legendre"]
