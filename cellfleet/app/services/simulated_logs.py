"""Writes what simulated packs log, and their truth, as files that the other commands read."""

from pathlib import Path

import numpy as np
import polars as pl
from pydantic_core import to_json

from cellfleet.estimators.core.samples import Capture, Samples
from cellfleet.vehicle.plant import Recording


def log_table(samples: Samples) -> pl.DataFrame:
    if samples.cells == 1:
        names = ["voltage_v", "temperature_c"]
    else:
        names = [f"cell_{cell:03}_v" for cell in range(1, samples.cells + 1)]
        names += [f"temp_{probe}_c" for probe in range(1, samples.temperature_c.shape[1] + 1)]
    values = np.column_stack([samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c])
    return pl.DataFrame(values, schema=["time_s", "current_a", *names], orient="row").with_columns(
        pl.Series(name, column) for name, column in samples.whole.items()
    )


class LogWriter:
    """Makes `PACK.csv`, `truth/PACK.csv` and, if there are cranks, `PACK.captures.jsonl`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._begun = folder, set[Path]()
        (folder / "truth").mkdir(parents=True, exist_ok=True)

    def write(self, pack: str, recording: Recording) -> None:
        if len(recording.samples):
            self._append_table(self._folder / f"{pack}.csv", log_table(recording.samples))
            self._append_table(self._folder / "truth" / f"{pack}.csv", _truth_table(recording))
        if recording.captures:
            lines = b"".join(_capture_line(capture) for capture in recording.captures)
            self._append(self._folder / f"{pack}.captures.jsonl", lines)

    def _append_table(self, path: Path, table: pl.DataFrame) -> None:
        self._append(path, table.write_csv(include_header=path not in self._begun).encode())

    def _append(self, path: Path, content: bytes) -> None:
        with path.open("ab" if path in self._begun else "wb") as file:
            file.write(content)
        self._begun.add(path)


def _truth_table(recording: Recording) -> pl.DataFrame:
    """A row per sample and cell, as `cellfleet estimate` writes."""
    time_s, cells = recording.samples.time_s, list(range(1, recording.samples.cells + 1)) or [0]
    places = {"time_s": np.repeat(time_s, len(cells)), "cell": np.tile(cells, len(time_s))}
    return pl.DataFrame(places | {name: each.ravel().round(5) for name, each in recording.truth.values.items()})


def _capture_line(capture: Capture) -> bytes:
    waveform = {
        "time": capture.time_s,
        "rate_hz": capture.rate_hz,
        "current_a": capture.current_a.tolist(),
        "voltage_v": capture.voltage_v.tolist(),
        "temperature_c": capture.temperature_c,
    }
    return to_json({"capture": waveform}) + b"\n"
