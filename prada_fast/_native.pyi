from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float32]
_Doubles = NDArray[np.float64]
_Indices = NDArray[np.int32]
_Net = tuple[_Indices, _Indices, _Indices, _Floats, tuple[_Indices, _Indices, _Floats] | None]

_Queue = tuple[int, int]

class DeviceError(RuntimeError):
    """The GPU or its driver failed."""

class LoadedRows: ...

class KeptStore:
    def reweigh(self, loss: str, shape: float, width: float, /) -> _Doubles: ...
    def sum_by_cell(
        self, sides: _Sides, cells: int, parts: int, holds_out: bool, scales: tuple[float, float], /
    ) -> NDArray[np.int64]: ...
    def add_table(self, sides: _Sides, table: _Floats, /) -> None: ...
    def scores(self) -> _Floats: ...
    def twin(self) -> KeptStore: ...

class Backend:
    def keep(
        self, store: object, codes: Sequence[NDArray[np.unsignedinteger]], /
    ) -> KeptStore | None: ...
    def load(
        self,
        x: _Floats,
        y: _Floats | None,
        weight: _Floats | None,
        loss: str,
        shape: float = 0,
        width: float = 0,
        offset: _Floats | None = None,
        keep: bool = True,
        /,
    ) -> LoadedRows: ...
    def room(self) -> int: ...
    def train(self, jobs: Sequence[object], /) -> list[float]: ...
    def gradient(self, rows: LoadedRows, net: _Net, /) -> _Doubles: ...
    def predict(
        self, rows: LoadedRows, net: _Net, output_of: _Indices | None, outputs: int, /
    ) -> _Doubles: ...
    def input_gradients(self, rows: LoadedRows, net: _Net, /) -> _Floats: ...
    def normal_equations(self, rows: LoadedRows, net: _Net, /) -> _Doubles: ...
    def candidate_products(
        self, rows: LoadedRows, net: _Net, candidates: _Net, pairs: bool, /
    ) -> _Doubles: ...
    def train_bundles(self, rows: LoadedRows, job: object, /) -> None: ...
    def bundle_scores(self, rows: LoadedRows, bundles: object, /) -> _Floats: ...

LEAST_UPPER_SINE: float
UPPER_HALF: float

_Sides = Sequence[tuple[NDArray[np.unsignedinteger], _Indices]]

def find_codes(instruction_set: str, threads: int, x: _Floats, axis: object, /) -> _Indices: ...
def reweigh(
    instruction_set: str, threads: int, store: object, loss: str, shape: float, width: float, /
) -> _Doubles: ...
def sum_by_cell(
    instruction_set: str,
    threads: int,
    store: object,
    sides: _Sides,
    cells: int,
    parts: int,
    holds_out: bool,
    scales: tuple[float, float],
    /,
) -> NDArray[np.int64]: ...
def add_table(
    instruction_set: str, threads: int, store: object, sides: _Sides, table: _Floats, /
) -> None: ...
def smooth(
    instruction_set: str,
    sides: Sequence[tuple[int, int, int, bool, bool]],
    sums: NDArray[np.int64],
    parts: int,
    scales: tuple[float, float],
    present: _Floats | None,
    dispersion: float,
    /,
) -> tuple[_Floats, _Floats, _Floats, float, float, float, float, int]: ...
def release_free_memory() -> None: ...
def instruction_sets() -> list[str]: ...
def cpu_backend(instruction_set: str, threads: int, /) -> Backend: ...
def scale_columns(
    sources: Sequence[_Floats | _Doubles],
    settings: _Doubles,
    places: _Indices,
    out: _Floats,
    threads: int,
    /,
) -> bool: ...
def weighted_outputs(
    instruction_set: str, x: _Floats, weight: _Floats | None, net: _Net, out: _Floats, /
) -> None: ...
def run_blocks(
    instruction_set: str,
    x: _Floats,
    weight: _Floats | None,
    summed: int,
    tasks: Sequence[object],
    threads: int,
    /,
) -> list[_Doubles]: ...
def cuda_status() -> tuple[str, str]: ...
def cuda_architectures() -> str: ...
def cuda_backend(budget: int, rank: int = -1, /) -> Backend: ...
def soft_threshold(w: _Floats, threshold: _Floats, mask: NDArray[np.uint8] | None, /) -> None: ...
def cuda_workspace_bytes(rows: int, columns: int, units: int, backward: bool, /) -> int: ...
def cuda_forward(queue: _Queue, call: tuple[int, ...], out: int, /) -> None: ...
def cuda_backward(
    queue: _Queue, call: tuple[int, ...], incoming: int, for_theta: int, for_x: int, /
) -> None: ...
def cuda_loss(
    queue: _Queue, call: tuple[int, ...], y: int, weight: int, is_logistic: bool, out: int, /
) -> None: ...
def cuda_soft_threshold(
    queue: _Queue, w: int, threshold: int, threshold_stride: int, mask: int, count: int, /
) -> None: ...
