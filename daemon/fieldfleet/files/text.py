"""Opening files the way people save them, with errors that name the file."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fieldfleet.errors import InputError

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turns a failure to open or write `path` into advice."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file or directory; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a directory; name a file") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def detect_encoding(head: bytes) -> str:
    """By byte-order mark, else by zero bytes, else UTF-8 if it is that, else Windows-1252."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    # One stray byte must not turn every accent of a UTF-8 file into two wrong letters.
    broken, beyond_ascii = text.count("\ufffd"), len(text) - len(text.encode("ascii", "ignore"))
    return "cp1252" if broken > beyond_ascii / 3 else "utf-8"


def read_text(path: Path, max_bytes: int) -> str:
    with naming(path), path.open("rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(f"{path}: is larger than {max_bytes:,} bytes; is it the right file?")
    try:
        text = data.decode(detect_encoding(data))
    except UnicodeError:
        raise InputError(f"{path}: is not text in a known encoding; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def as_text(cell: str) -> str:
    """With a leading apostrophe if a spreadsheet would take it for a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(tuple("=+-@'\t\r\n＝＋－＠")) else cell
