"""A table file as rows of text, whatever it was saved as."""

import codecs
import csv
import gzip
import io
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import date, time
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from fieldfleet.errors import InputError
from fieldfleet.files.text import detect_encoding, naming

Row = tuple[int, list[str]]  # the line on which it starts, and its cells
IsHeader = Callable[[list[str]], bool]

MAX_LINE = 1_000_000  # characters
_HEADER_WITHIN = 100  # rows
_DELIMITERS = ",;\t| "


class Rows(NamedTuple):
    header: list[str]
    body: Iterator[Row]
    delimiter: str
    share_read: Callable[[], float]


@contextmanager
def open_rows(path: Path, is_header: IsHeader, encoding: str | None = None) -> Iterator[Rows]:
    """The header is the first row that `is_header` accepts, or else the first that is not empty."""
    with naming(path), ExitStack() as opened:
        raw = opened.enter_context(path.open("rb"))
        size, magic = max(path.stat().st_size, 1), raw.peek(8)

        def share_read() -> float:
            return 1.0 if raw.closed or not raw.seekable() else raw.tell() / size

        try:
            if magic.startswith(b"PK\x03\x04"):
                header, body, delimiter = *_sheet(raw, is_header, opened), ""
            elif magic.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError("is an old .xls workbook; save it as .xlsx or CSV")
            else:
                stream: Any = gzip.GzipFile(fileobj=raw) if magic.startswith(b"\x1f\x8b") else raw
                header, body, delimiter = _text(_lines(stream, encoding), is_header)
            yield Rows(header, body, delimiter, share_read)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except UnicodeError:
            raise InputError(
                f"{path}: has text in another encoding; name it with --encoding"
            ) from None
        except (EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{path}: is damaged or cut short ({error}); copy it again") from None


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """A file's first accent may come long after the part that was looked at."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("as_windows_text", _as_windows_text)


def _lines(stream: Any, encoding: str | None) -> Iterator[str]:
    buffered = io.BufferedReader(stream, 1 << 16)
    detected = detect_encoding(buffered.peek(1 << 16))
    errors = "as_windows_text" if encoding is None and detected in ("utf-8", "cp1252") else "strict"
    try:
        text = io.TextIOWrapper(buffered, encoding or detected, errors)
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown; try cp1250 or latin-1") from None
    while line := text.readline(MAX_LINE):
        if len(line) == MAX_LINE:
            raise InputError(f"has a line of over {MAX_LINE:,} characters; is it a table?")
        yield line.lstrip("\ufeff").replace("\x1a", "").replace("\0", "")


def _find_header(
    rows: Iterator[Row], is_header: IsHeader
) -> tuple[list[str], Iterator[Row]] | None:
    return next(((row, rows) for _, row in islice(rows, _HEADER_WITHIN) if is_header(row)), None)


def _text(lines: Iterator[str], is_header: IsHeader) -> tuple[list[str], Iterator[Row], str]:
    head = list(islice(lines, _HEADER_WITHIN))
    first = next((line.strip() for line in head if line.strip()), None)
    if first is None:
        raise InputError("is empty")
    if first.startswith(("{", "[")) and not re.match(r"\[\w", first):
        return *_json_rows(chain(head, lines)), ""
    for delimiter in _DELIMITERS:
        with suppress(InputError):
            if not _find_header(_delimited(head, delimiter, False), is_header):
                continue
            if found := _find_header(_delimited(chain(head, lines), delimiter), is_header):
                return *found, delimiter
    delimiter = max(_DELIMITERS[:-1], key=first.count)
    return next(_delimited([first], delimiter, False))[1], iter(()), delimiter


def _delimited(lines: Iterable[str], delimiter: str, whole: bool = True) -> Iterator[Row]:
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            # A quote that is never closed swallows the rows after it without a word.
            if whole and reader.line_num > start and _swallowed(row, delimiter):
                raise csv.Error("a quote is not closed")
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f'line {start}: {error}; look for a stray " there') from None


def _swallowed(row: list[str], delimiter: str) -> bool:
    records = re.compile(rf"\n[^\n]*\d[^\n]*{re.escape(delimiter)}-?\d[^\n]*{re.escape(delimiter)}")
    return any(records.search(cell) for cell in row if len(cell) < 200_000)


def _json_rows(lines: Iterator[str]) -> tuple[list[str], Iterator[Row]]:
    def records() -> Iterator[tuple[int, dict[str, Any]]]:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line.strip().rstrip(","), parse_float=str, parse_int=str)
            except (ValueError, RecursionError):
                record = None
            for each in record if isinstance(record, list) else [record]:
                if line.strip() not in ("[", "]"):
                    yield number, _flat(each) if isinstance(each, dict) else {"": line}

    remaining = records()
    head = list(islice(remaining, 1000))
    header = list(dict.fromkeys(key for _, record in head for key in record if key))
    if not header:
        raise InputError("is not JSON Lines; write one JSON object on each line")
    rows = (
        (number, [_cell(record.get(key)) for key in header] + [record.get("", "")])
        for number, record in chain(head, remaining)
    )
    return header, rows


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """One level of nesting, such as a position, is lifted."""
    nested = [each for each in record.values() if isinstance(each, dict)]
    return {key: value for each in (*nested, record) for key, value in each.items()}


def _cell(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)


def _sheet(
    file: IO[bytes], is_header: IsHeader, opened: ExitStack
) -> tuple[list[str], Iterator[Row]]:
    """The first sheet that has the header."""
    from openpyxl import load_workbook

    try:
        book = load_workbook(file, read_only=True, data_only=True)
    except (KeyError, ValueError, OSError):
        raise InputError("is a zip file and no .xlsx workbook; unpack it") from None
    opened.callback(book.close)
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        cells = enumerate(sheet.iter_rows(values_only=True), 1)
        if found := _find_header(((n, list(map(_cell, row))) for n, row in cells), is_header):
            return found
    return list(map(_cell, next(book.worksheets[0].iter_rows(values_only=True), ()))), iter(())
