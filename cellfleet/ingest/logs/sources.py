"""Opens a file by what it holds, whatever its name, and gives the text tables inside."""

import gzip
import json
import os
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import unpack

# Real logs shrink 5 to 30 times, and a thousand idle cells about 250 times.
MAX_EXPANSION = 400
FREE_EXPANSION_BYTES = 16_000_000
TOO_EXPANSIVE = f"it expands to over {MAX_EXPANSION} times its size, which no real log does"

CHUNK_BYTES = 1 << 20
_PROBED_CHUNKS = 32

CAN_CONTAINERS = ("BLF", "MF4")  # unpacked as candump's text

# The library that a kind of file needs, and the extra that installs it.
_EXTRAS = {"nda": ("fastnda", "neware"), "ndax": ("fastnda", "neware"), "mf4": ("asammdf", "mf4")}
_OTHER_ARCHIVES = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xfd7zXZ": "xz",
    b"BZh9": "bzip2",
    b"7z\xbc\xaf": "7z",
    b"Rar!\x1a": "RAR",
}


@dataclass(frozen=True, slots=True)
class Source:
    """Delimited text: the file itself, or one table unpacked from it."""

    path: Path
    format: str
    sheet: str = ""

    @property
    def unpacked(self) -> bool:
        """It is UTF-8 with commas and decimal points, because we wrote it."""
        return self.format not in ("text", "gzip")

    def chunks(self) -> Iterator[tuple[bytes, float]]:
        """Each chunk of bytes, with the fraction of the file read so far."""
        size, expanded = max(1, self.path.stat().st_size), 0
        with self.path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if self.format == "gzip" else file
            try:
                while chunk := stream.read(CHUNK_BYTES):
                    expanded += len(chunk)
                    if expanded > expansion_limit(file.tell()):
                        raise InputError(TOO_EXPANSIVE)
                    yield chunk, file.tell() / size
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise InputError(f"the gzip file is damaged or cut short: {error}") from None


def expansion_limit(file_bytes: int) -> int:
    return max(FREE_EXPANSION_BYTES, MAX_EXPANSION * file_bytes)


def open_sources(path: Path, scratch: Path) -> list[Source]:
    with path.open("rb") as file:
        magic = file.read(1024)
    if not magic:
        raise InputError("the file is empty")
    for mark, name in _OTHER_ARCHIVES.items():
        if magic.startswith(mark):
            raise InputError(f"it is a {name} archive: unpack it first, or use gzip")
    if magic.startswith(b"PK\x03\x04"):
        return _unpack(path, scratch, _zip_format(path))
    if magic.startswith(b"NEWARE") and b"\0" in magic:
        return _unpack(path, scratch, "Neware .nda")
    if magic.startswith(b"LOGG") and b"\0" in magic:
        return _unpack(path, scratch, "BLF")
    if magic.startswith((b"MDF     ", b"UnFinMF ")):
        return _unpack(path, scratch, "MF4")
    if magic.startswith(b"BIO-LOGI"):
        raise InputError("it is BioLogic's binary .mpr: export it as text (.mpt) from EC-Lab or BT-Lab")
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        return _unpack(path, scratch, "XLS")
    if magic.startswith(b"PAR1"):
        return _unpack(path, scratch, "Parquet")
    source = Source(path, "gzip" if magic.startswith(b"\x1f\x8b") else "text")
    if source.format == "gzip":
        # Inflating is far quicker than parsing, so a bomb is best found before any parsing.
        for _ in zip(range(_PROBED_CHUNKS), source.chunks(), strict=False):
            pass
    return [source]


def _zip_format(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise InputError("the workbook or zip archive is damaged or cut short") from None
    if sum(member.file_size for member in members) > expansion_limit(path.stat().st_size):
        raise InputError(TOO_EXPANSIVE)
    if any(member.filename.lower().endswith(".ndc") for member in members):
        return "Neware .ndax"
    if not any(member.filename.startswith(("xl/", "xl\\", "content.xml")) for member in members):
        raise InputError("it is a zip archive and no workbook: unpack it first, or use gzip")
    return "XLSX"


def _unpack(path: Path, scratch: Path, format_name: str) -> list[Source]:
    kind = "excel" if format_name.startswith("XLS") else format_name.lower().rpartition(".")[2]
    if kind in _EXTRAS and not find_spec(_EXTRAS[kind][0]):
        raise InputError(f"to read {format_name} files, install cellfleet[{_EXTRAS[kind][1]}], or export it as text")
    limit = expansion_limit(path.stat().st_size)
    done = subprocess.run(
        [sys.executable, "-P", unpack.__file__, kind, path.absolute(), scratch, str(limit)],
        capture_output=True,
        stdin=subprocess.DEVNULL,
        env=os.environ | {"POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1", "RUST_BACKTRACE": "0"},
    )
    if done.returncode == unpack.TOO_LARGE or b"File too large" in done.stderr:
        raise InputError(TOO_EXPANSIVE)
    if done.returncode and kind.startswith("nda"):
        raise InputError(
            f"the {format_name} file is damaged, empty, or of an unknown version: export it as CSV or XLSX"
        )
    if done.returncode:
        raise InputError(f"the {format_name} file is damaged, locked by a password, or too large to open")
    if not (names := json.loads(done.stdout)):
        raise InputError("the workbook has no sheets")
    return [Source(scratch / f"{index}.csv", format_name, name) for index, name in enumerate(names)]
