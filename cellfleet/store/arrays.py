"""Compact encodings of arrays, for frames and for the database alike. docs/reference/frames.md has the layout."""

import contextlib
import struct
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.compression import quickly_decompressed, zstd
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Floats

# Above this a double no longer holds every whole number, so readings would not come back exactly.
_MAX_UNITS = 2**50
_FIXED_HEADER = struct.Struct("<IIqqBB")
# A zigzag code's lowest byte gives the sign and seven bits. Each higher byte flips eight more.
_UNZIGZAG = (np.arange(256) >> 1) ^ -(np.arange(256) & 1)
_PLANE_UNITS = (256 ** np.arange(8) // 2)[:, None, None]
_FLOAT_FRACTION_BITS = 23
_ROWS_AT_ONCE = 32
# In sensor noise a short repeat is chance, and takes more bits to point to than to spell out.
_FOR_NOISE: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 1,
    zstd.CompressionParameter.min_match: 7,
    zstd.CompressionParameter.hash_log: 6,
}
_codecs = threading.local()


class UnknownFormatError(Exception):
    """A stored payload that this version must not try to read."""


def sum_up(planes: NDArray[np.uint8], origin: int, step: int, scale: float) -> Floats:
    """The readings that (bytes, rows, columns) of zigzag differences stand for."""
    units = _UNZIGZAG.take(planes[0])
    for place in range(1, len(planes)):
        units ^= planes[place] * _PLANE_UNITS[place]
    if planes.shape[2] > 1:
        np.add.accumulate(units, axis=1, out=units)
    np.add.accumulate(units, axis=0, out=units)
    values: Floats = (units * step + origin) / scale
    return values


# A worker brings a compiled one, and a receiver one that skips what it does not look at.
SumUp: TypeAlias = Callable[[NDArray[np.uint8], int, int, float], Floats]


class Reader:
    """Takes consecutive pieces from bytes that may be cut short."""

    def __init__(self, data: bytes, most_values: int, summing: SumUp = sum_up) -> None:
        self._data, self._offset, self._values_left = memoryview(data), 0, most_values
        self._most_values, self.sum_up = most_values, summing

    def take(self, size: int) -> memoryview:
        if size > len(self._data) - self._offset:
            raise InputError("the frame is cut short")
        self._offset += size
        return self._data[self._offset - size : self._offset]

    def spend(self, values: int) -> None:
        self._values_left -= values
        if self._values_left < 0:
            raise InputError(f"a frame may hold at most {self._most_values:,} values")

    def finish(self) -> None:
        if self._offset != len(self._data):
            raise InputError("the frame has bytes after its last array")


def compress(data: bytes, readings: bool = False) -> bytes:
    # A context is costly to make, and may not be shared between threads.
    if not hasattr(_codecs, "compressors"):
        _codecs.compressors = zstd.ZstdCompressor(level=1), zstd.ZstdCompressor(options=_FOR_NOISE)
    compressor: zstd.ZstdCompressor = _codecs.compressors[readings]
    return compressor.compress(data, compressor.FLUSH_FRAME)


def decompress(data: bytes, most_bytes: int) -> bytes:
    body = quickly_decompressed(data, most_bytes)
    if body is not None:
        return body
    decompressor = zstd.ZstdDecompressor()
    with contextlib.suppress(zstd.ZstdError):
        if len(body := decompressor.decompress(data, most_bytes + 1)) > most_bytes:
            raise InputError(f"a frame may unpack to at most {most_bytes:,} bytes")
        if decompressor.eof and not decompressor.unused_data:
            return body
    raise InputError(f"the body is not whole zstd data of at most {most_bytes:,} bytes")


def open_versioned(payload: bytes, version: bytes, what: str, most_bytes: int) -> bytes:
    """The body of a stored payload, which is a version byte and then zstd."""
    if not payload.startswith(version):
        found = int.from_bytes(payload[:1])
        raise UnknownFormatError(f"{what} is stored in format {found}, and this cellfleet reads format {version[0]}")
    return decompress(payload[1:], most_bytes)


def pack_fixed(values: Floats, decimals: int) -> bytes:
    """Encode a table of readings exactly to `decimals`, as small differences over time and cells."""
    scaled = np.clip(np.rint(values * 10.0**decimals), -_MAX_UNITS, _MAX_UNITS)
    missing = np.isnan(scaled)
    any_missing = bool(missing.any())
    if any_missing:
        scaled[missing] = 0 if missing.all() else scaled.flat[np.argmin(missing)]
    units = scaled.astype(np.int64)
    origin = int(units.flat[0]) if units.size else 0
    units -= origin
    step = int(np.gcd.reduce(units, axis=None)) or 1  # 100 for whole millivolts
    units //= step
    units[1:] -= units[:-1].copy()
    units[:, 1:] -= units[:, :-1].copy()
    zigzag = ((units << 1) ^ (units >> 63)).astype("<u8").reshape(-1, 1)
    width = max(1, (int(zigzag.max(initial=0)).bit_length() + 7) // 8)
    header = _FIXED_HEADER.pack(*values.shape, origin, step, width, any_missing)
    bitmap = np.packbits(missing, axis=None, bitorder="little").tobytes() if any_missing else b""
    return header + bitmap + zigzag.view(np.uint8)[:, :width].T.tobytes()


def unpack_fixed(reader: Reader, decimals: int) -> Floats:
    rows, columns, origin, step, width, any_missing = _FIXED_HEADER.unpack(reader.take(_FIXED_HEADER.size))
    if not 1 <= width <= 8:
        raise InputError(f"an array's values take 1 to 8 bytes each, not {width}")
    count = rows * columns
    reader.spend(max(count, rows, columns))
    bitmap = reader.take((count + 7) // 8) if any_missing else b""
    planes = np.ndarray((width, rows, columns), np.uint8, reader.take(count * width))
    values = reader.sum_up(planes, origin, step, 10.0**decimals)
    if any_missing:
        missing = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=count, bitorder="little")
        values[missing.reshape(rows, columns).view(np.bool_)] = np.nan
    return values


def kept_bits(field: str) -> int:
    """How many bits of an estimate's fraction are worth storing."""
    if "_sd" in field:
        return 7  # 0.4 % of a standard deviation
    if field.startswith(("soc", "capacity", "soh_c")) or field.endswith("_v"):
        return 14  # 0.003 points, 0.1 mV
    return 10  # 0.05 %


@lru_cache(maxsize=64)
def _dropped_bits(fields: tuple[str, ...]) -> NDArray[np.uint32]:
    return np.array([[_FLOAT_FRACTION_BITS - kept_bits(field)] for field in fields], np.uint32)


def shorten(values: NDArray[np.floating], fields: tuple[str, ...]) -> NDArray[np.uint32]:
    """Round (rows, fields, cells) estimates to float32 without its lowest bits."""
    dropped = _dropped_bits(fields)
    with np.errstate(over="ignore"):
        bits = values.astype("<f4", copy=False).view("<u4")
    short: NDArray[np.uint32] = (bits + (np.uint32(1) << (dropped - 1))) >> dropped
    return short


def lengthen(short: NDArray[np.uint32], fields: tuple[str, ...]) -> Floats:
    with np.errstate(invalid="ignore"):
        values: Floats = (short << _dropped_bits(fields)).view("<f4").astype(np.float64)
    values[np.isinf(values)] = np.nan
    return values


def pack_rounded(values: NDArray[np.floating], fields: tuple[str, ...]) -> list[bytes]:
    """Encode each row of (rows, fields, cells) estimates: shortened floats, less each field's lowest."""
    short = shorten(values, fields)
    lowest = short.min(axis=2, keepdims=True)
    table = np.concatenate((lowest, short - lowest), axis=2)
    planes = np.empty((len(table), 4, *table.shape[1:]), np.uint8)
    for place in range(4):
        planes[:, place] = table >> 8 * place
    return [row.tobytes() for row in planes]


def alike(keys: Sequence[Hashable]) -> Iterator[list[int]]:
    """The places of equal keys, in runs that fit the processor's cache. One NumPy call then serves many packs."""
    groups = defaultdict[Hashable, list[int]](list)
    for place, key in enumerate(keys):
        groups[key].append(place)
    for places in groups.values():
        yield from (places[first : first + _ROWS_AT_ONCE] for first in range(0, len(places), _ROWS_AT_ONCE))


def rounded_size(fields: int, cells: int) -> int:
    return 4 * fields * (cells + 1)


def unpack_rounded(rows: Sequence[bytes | memoryview], fields: tuple[str, ...], cells: int) -> Floats:
    """Decode to (rows, fields, cells)."""
    planes = np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), 4, len(fields), cells + 1)
    table = np.ascontiguousarray(planes.transpose(0, 2, 3, 1)).view("<u4")[..., 0]
    return lengthen(table[..., 1:] + table[..., :1], fields)
