"""Blank states for packs that are alike: quick to make, and no larger in memory than what has been written to them."""

import mmap

import numpy as np

from cellfleet.estimators.tracker import Tracker, TrackerState

_LINE_BYTES = 64  # the filter's lanes are quickest where they begin on a cache line


class Template:
    """A tracker holds only constants, so all packs of one model and one set of settings share it."""

    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        state = tracker.start() | {"on_board": {"last_s": np.array([-np.inf])}}
        arrays = [(part, name, array) for part in state for name, array in state[part].items()]
        # Large arrays of zeros go last. The system gives a page of them memory only when it is first written to.
        arrays.sort(key=lambda each: each[2].nbytes > mmap.PAGESIZE // 2 and not each[2].any())
        pieces = [array.tobytes() + bytes(-array.nbytes % _LINE_BYTES) for *_, array in arrays]
        ends = np.cumsum([0, *map(len, pieces)]).tolist()
        self._places = [(*each[:2], each[2].shape, each[2].dtype, at) for each, at in zip(arrays, ends, strict=False)]
        self._size, self._start = ends[-1], b"".join(pieces).rstrip(b"\0")

    def start(self) -> TrackerState:
        memory, state = mmap.mmap(-1, self._size, access=mmap.ACCESS_COPY), TrackerState()
        memory.write(self._start)
        whole = np.frombuffer(memory, np.uint8)
        for part, name, shape, dtype, offset in self._places:
            state.setdefault(part, {})[name] = np.ndarray(shape, dtype, whole, offset)
        return state
