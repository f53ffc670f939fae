"""Where results go."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sojourn as sj
from sojourn.cli.console import Messages, show_result
from sojourn.cli.flags import Flag
from sojourn.cli.values import Accepts
from sojourn.errors import DataError, unknown
from sojourn.files import find_files

OUTPUT = [
    Flag("out", "output", "files", "Write a .csv or .parquet file.", "FILE", Accepts.of(str)),
    Flag(
        "table", "output", "table", "Give one of the result's further tables, such as sojourn_times.", "NAME"
    ),
]


@dataclass(frozen=True)
class Output:
    files: list[Path]
    table: str | None

    @classmethod
    def of(cls, settings: Mapping[str, Any], inputs: Sequence[Path]) -> "Output":
        files = [Path(settings["files"])] if "files" in settings else []
        for file in files:
            if file.suffix not in (".csv", ".parquet"):
                raise unknown("output format", file.suffix, [".csv", ".parquet"])
            if file.exists() and any(
                os.path.samefile(file, own) for path in inputs for own in find_files(path)
            ):
                raise DataError(f"{file} is the input, and will not be written over.")
        return cls(files, settings.get("table"))

    def deliver(self, results: Mapping[str, sj.Result], said: Messages, settings: Mapping[str, Any]) -> None:
        for result in results.values():
            said.note(*result.notes)
            for file in self.files:
                result.table.write_csv(file) if file.suffix == ".csv" else result.table.write_parquet(file)
            if not self.files:
                show_result(result, self.table)
