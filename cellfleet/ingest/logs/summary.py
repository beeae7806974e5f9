"""What the reader understood of a log, what it assumed, and what it left out."""

from pydantic import BaseModel, Field


class Skipped(BaseModel):
    reason: str
    count: int
    first_row: int
    example: str

    def __str__(self) -> str:
        return f"{self.reason}: {self.count:,}, the first in row {self.first_row} ({self.example!r})"


class ColumnsRead(BaseModel):
    role: str
    names: list[str]
    unit: str


class LogSummary(BaseModel):
    format: str = ""
    sheets: list[str] = []
    layout: str = ""
    positive: str = Field("", description="What a positive current in the file means.")
    columns: list[ColumnsRead] = []
    ignored_columns: list[str] = []
    cells: int = Field(0, description="In series; 0 if the log has only totals, and they do not show the count.")
    totals_only: bool = Field(False, description="It has the pack's voltage or its extreme cells, and not every cell.")
    probes: int = 0
    rows: int = Field(0, description="Rows with a time. Those that share one become one sample.")
    dated: bool = Field(False, description="Its times are dates, and not counted from a start.")
    skipped: list[Skipped] = []
    assumptions: list[str] = Field([], description="Each names the setting that overrides it.")
    implausible: list[str] = Field([], description="Why the readings are not to be trusted. Only shown by `inspect`.")

    def skip(self, reason: str, count: int, row: int, example: str) -> None:
        for earlier in self.skipped:
            if earlier.reason == reason:
                earlier.count += count
                return
        self.skipped.append(Skipped(reason=reason, count=count, first_row=row, example=example[:60]))

    def assume(self, text: str) -> None:
        if text not in self.assumptions:
            self.assumptions.append(text)

    def warnings(self) -> list[str]:
        return self.assumptions + [str(each) for each in self.skipped]
