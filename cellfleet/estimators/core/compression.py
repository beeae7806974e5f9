"""Zstandard, which the standard library has from Python 3.14 on."""

import sys
import threading

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

try:
    import zstandard
except ImportError:  # the small unit does without, as it takes 22 MB
    zstandard = None  # type: ignore[assignment]

__all__ = ["quickly_decompressed", "zstd"]

_kept = threading.local()


def quickly_decompressed(data: bytes, most_bytes: int) -> bytes | None:
    """With a context that is kept, since making one takes ten times as long as a small frame. None if in any doubt."""
    if zstandard is None:
        return None
    if not hasattr(_kept, "decompressor"):
        _kept.decompressor = zstandard.ZstdDecompressor()
    decompressor: zstandard.ZstdDecompressor = _kept.decompressor
    try:
        is_sized = 0 < zstandard.frame_content_size(data) <= most_bytes
        return decompressor.decompress(data, allow_extra_data=False) if is_sized else None
    except zstandard.ZstdError:
        return None
