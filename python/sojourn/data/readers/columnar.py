"""Parquet and Arrow files, which carry their own types."""

from pathlib import Path

import polars as pl

from sojourn.data.readers.base import Reader


class Parquet(Reader):
    """Parquet files."""

    suffixes = (".parquet", ".pq")

    def scan(self, path: Path) -> pl.LazyFrame:
        return pl.scan_parquet(path, glob=False, hive_partitioning=False)


class Arrow(Reader):
    """Arrow files and streams, also known as Feather or IPC."""

    suffixes = (".arrow", ".feather", ".ipc", ".arrows")

    def scan(self, path: Path) -> pl.LazyFrame:
        with path.open("rb") as file:
            seekable = file.read(6) == b"ARROW1"
        return (
            pl.scan_ipc(path, glob=False, hive_partitioning=False)
            if seekable
            else pl.read_ipc_stream(path).lazy()
        )
