"""From the bytes of a text file to UTF-8 with line feeds."""

import codecs
import gzip
import zlib
from pathlib import Path

from sojourn.data.readers.base import log
from sojourn.errors import DataError

CHUNK = 1 << 24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decoded(path: Path, encoding: str | None) -> Path | bytes:
    """The file itself if Polars can read it as it stands, or else its text in memory."""
    if encoding is None and path.is_file() and _is_plain(path):
        return path
    raw = path.read_bytes()
    if raw[:2] == b"\x1f\x8b":
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"The compressed file is damaged or cut short: {error}") from error
    text = _text(raw, encoding).removeprefix("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise DataError("This is not a text file. If its name misleads, say what it is with format=.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").encode()


def _is_plain(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        while chunk := file.read(CHUNK):
            chunk += file.read(1) if chunk.endswith(b"\r") else b""
            if (
                b"\x00" in chunk
                or b"\x1a" in chunk
                or (b"\r" in chunk and chunk.count(b"\r") != chunk.count(b"\r\n"))
            ):
                return False
            try:
                decoder.decode(chunk, final=not file.peek(1))
            except UnicodeDecodeError:
                return False
    return True


def _text(raw: bytes, encoding: str | None) -> str:
    start = raw[:4096]
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(candidate)
        except LookupError:
            raise DataError(
                f"There is no encoding {candidate!r}. Try encoding='utf-8' or 'cp1252'."
            ) from None
        except UnicodeError:
            continue
        if candidate == "cp1252" and encoding is None:
            _refuse_mixed(raw)
            log.warning(
                "The file is not UTF-8, and was read as Windows-1252. If labels look wrong, pass encoding=."
            )
        return text
    raise DataError(
        f"The file is not text in {encoding or 'UTF-8 or Windows-1252'}. Name its encoding with encoding=."
    )


def _refuse_mixed(raw: bytes) -> None:
    """A file that is mostly UTF-8 has a stray byte; read as Windows-1252, all its other accents would
    be wrong.
    """
    text = raw.decode(errors="replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * stray:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise DataError(
            f"The file is UTF-8 but for a byte in line {line}. Mend that line, or pass encoding=."
        )
