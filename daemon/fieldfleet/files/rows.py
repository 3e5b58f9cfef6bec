"""Delimited text, JSON Lines and workbooks as sheets, however they were saved."""

import codecs
import csv
import io
import json
import os
import re
import statistics
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from datetime import date, time
from itertools import chain, islice
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from fieldfleet.errors import InputError
from fieldfleet.files.formats import require_modest
from fieldfleet.files.plain_blocks import plain_chunk
from fieldfleet.files.sheet import CHUNK, MOST_COLUMNS, SAMPLE, Chunk, Row, Sheet, chunks_of
from fieldfleet.files.text import detect_encoding

IsHeader = Callable[[list[str]], bool]
Headers = Sequence[IsHeader]  # tests for the header's row, the surest first

MAX_LINE = 1_000_000  # characters
_HEADER_WITHIN = 1000  # rows
# A comma comes late, as it is found within numbers too.
_DELIMITERS = {";": "CSV", "\t": "TSV", "|": "CSV", ",": "CSV", " ": "text in columns"}
_BLOCK = 4_000_000  # characters
_ROWS_UNDER = 8  # a header, whose width it must match
_UNITS_ROWS = 3
_DATUM = re.compile(r"[-+−<>]?\s*[.,]?\d[\d.,:/TZ+ -]*(?:[eE][-+]?\d+)?[NSEW]?")


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """A file's first accent may come long after the part that was looked at."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("as_windows_text", _as_windows_text)


class Lines:
    """A text's lines, one at a time or in blocks, without the marks that editors leave."""

    def __init__(self, file: IO[bytes], encoding: str | None) -> None:
        detected = detect_encoding(file.read(1 << 16))
        file.seek(0)
        lenient = encoding is None and detected in ("utf-8", "cp1252")
        try:
            self._text = io.TextIOWrapper(
                file, encoding or detected, "as_windows_text" if lenient else "strict"
            )
        except LookupError:
            raise InputError(f"--encoding {encoding} is unknown; try cp1250 or latin-1") from None

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if not (line := self._line()):
            raise StopIteration
        return _cleaned(line)

    def _line(self) -> str:
        line = self._text.readline(MAX_LINE)
        if len(line) == MAX_LINE:
            raise InputError(f"has a line of over {MAX_LINE:,} characters; is it a table?")
        return line

    def block(self) -> str:
        """Whole lines; empty at the end."""
        return _cleaned(self._text.read(_BLOCK) + self._line())


def _cleaned(text: str) -> str:
    return text.replace("\ufeff", "").replace("\x1a", "").replace("\0", "")


def text_sheet(file: IO[bytes], headers: Headers, encoding: str | None) -> Sheet:
    size, lines = max(os.fstat(file.fileno()).st_size, 1), Lines(file, encoding)
    head = list(islice(lines, _HEADER_WITHIN))
    first = next((line.strip() for line in head if line.strip()), None)
    if first is None:
        raise InputError("is empty")
    if first.startswith(("{", "[")) and not re.match(r"\[\w", first):
        sheet = _json_sheet(chain(head, lines))
    else:
        sheet = _delimited_sheet(head, lines, headers)
    sheet.share_read = lambda: 1.0 if file.closed else file.tell() / size
    return sheet


def _delimited_sheet(head: list[str], lines: Lines, headers: Headers) -> Sheet:
    split = {
        each: [(n, _split(line, each)) for n, line in enumerate(head, 1)] for each in _DELIMITERS
    }
    data = sorted({index for rows in split.values() for index in _with_data(rows)})
    for delimiter in _likeliest_first(split, data[-_ROWS_UNDER:]):
        for is_header in headers:
            at = _header_in(split[delimiter], data, is_header, exact=delimiter == " ")
            if at is not None:
                return _from_header(head, at, delimiter, lines)
    at = next(index for index, line in enumerate(head) if line.strip())
    delimiter = max(list(_DELIMITERS)[:-1], key=head[at].count)
    return _from_header(head, at, delimiter, lines)


def _likeliest_first(split: dict[str, list[Row]], data: list[int]) -> list[str]:
    """By the numbers that each sets apart. Spaces part dates from times too, so count little."""

    def merit(delimiter: str) -> int:
        rows = [row for index in data if len(row := split[delimiter][index][1]) > 1]
        numbers = sum(bool(_DATUM.fullmatch(cell.strip())) for row in rows for cell in row)
        return min(numbers, 1) if delimiter == " " else numbers

    return sorted(split, key=merit, reverse=True)


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(InputError):
        return next(_Rows([line], delimiter, 1), (0, list[str]()))[1]
    return []


def _has_data(row: list[str]) -> bool:
    return any(_DATUM.fullmatch(cell.strip()) for cell in row)


def _width(row: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _with_data(rows: list[Row]) -> list[int]:
    return [index for index, (_, row) in enumerate(rows) if _has_data(row)]


def _header_in(
    rows: list[Row], data: list[int], is_header: IsHeader, exact: bool = False
) -> int | None:
    """A line of the preamble may name the same things, but is not as wide as the data."""
    for index, (_, row) in enumerate(rows):
        named = sum(not _DATUM.fullmatch(cell.strip()) for cell in row if cell.strip())
        if named < 2 or len(row) > MOST_COLUMNS or not is_header(row):
            continue
        if row[0].startswith("#") and len(set(row)) < 0.8 * len(row):
            continue  # it says what types the columns have
        under = [_width(rows[each][1]) for each in data if each > index][-_ROWS_UNDER:]
        usual = statistics.median_low(under) if under else len(row)
        too_narrow = len(row) < usual - 1 and len(under) >= _UNITS_ROWS
        too_wide = exact and len(row) > usual + 1
        if not (too_narrow or too_wide):
            return index
    return None


def _from_header(head: list[str], at: int, delimiter: str, lines: Lines) -> Sheet:
    # So that "# STN LAT" has no column for its mark.
    named = (
        re.sub(r"^(?:#+|%|//) *", "", head[at]) if re.match(r"[#%/]+ *\w", head[at]) else head[at]
    )
    waiting = iter([named, *head[at + 1 :]])
    reader = _Rows(chain(waiting, lines), delimiter, at + 1)
    header, sample = next(reader)[1], list(islice(reader, SAMPLE))
    sheet = Sheet(
        _DELIMITERS[delimiter], header, iter(()), _units(sample), "".join(head[:at]), delimiter
    )
    sheet.chunks = chain(
        chunks_of(sample, len(header)), _rest(sheet, lines, reader.next_line, "".join(waiting))
    )
    return sheet


def _units(sample: list[Row]) -> list[str]:
    """Takes the rows of words from between the header and the data. The first has the units."""
    filled = [row for row in sample[: 4 * _UNITS_ROWS] if "".join(row[1]).strip()]
    count = next((index for index, (_, row) in enumerate(filled) if _has_data(row)), 0)
    worded = filled[: min(count, _UNITS_ROWS)]
    sample[:] = [row for row in sample if row not in worded]
    return [cell.strip().lstrip("#") for cell in worded[0][1]] if worded else []


def _rest(sheet: Sheet, lines: Lines, number: int, waiting: str) -> Iterator[Chunk]:
    """pandas takes each block that is plain, which is many times quicker."""
    width, delimiter = len(sheet.header), sheet.delimiter
    while block := waiting + lines.block():
        waiting = ""
        if (chunk := plain_chunk(block, number, width, delimiter, sheet.numeric)) is not None:
            yield chunk
            number += len(chunk.lines)
            continue
        own = io.StringIO(block)
        # A quoted cell may run on into the next block.
        reader, rows = _Rows(chain(own, lines), delimiter, number), []
        while own.tell() < len(block):
            rows.append(next(reader))
        yield from chunks_of(rows, width, CHUNK)
        number = reader.next_line


class _Rows:
    def __init__(self, lines: Iterable[str], delimiter: str, first: int) -> None:
        if delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        self._reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        self._delimiter, self._first, self.next_line = delimiter, first, first

    def __iter__(self) -> "_Rows":
        return self

    def __next__(self) -> Row:
        start = self.next_line
        try:
            row = next(self._reader)
            self.next_line = self._first + self._reader.line_num
            # A quote that is never closed swallows the rows after it without a word.
            if self.next_line > start + 1 and _swallowed(row, self._delimiter):
                raise csv.Error("a quote is not closed")
        except csv.Error as error:
            raise InputError(f'line {start}: {error}; look for a stray " there') from None
        return start, row


def _swallowed(row: list[str], delimiter: str) -> bool:
    records = re.compile(rf"\n[^\n]*\d[^\n]*{re.escape(delimiter)}-?\d[^\n]*{re.escape(delimiter)}")
    return any(records.search(cell[:2000]) for cell in row)


def _json_sheet(lines: Iterator[str]) -> Sheet:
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
                    yield number, flat(each) if isinstance(each, dict) else {"": line}

    remaining = records()
    head = list(islice(remaining, SAMPLE))
    header = list(dict.fromkeys(key for _, record in head for key in record if key))
    if not header or len(header) > MOST_COLUMNS:
        raise InputError("is not JSON Lines; write one JSON object on each line")
    rows = (
        (number, [cell_of(record.get(key)) for key in header] + [record.get("", "")])
        for number, record in chain(head, remaining)
    )
    return Sheet("JSON Lines", header, chunks_of(rows, len(header)))


def flat(record: dict[str, Any]) -> dict[str, Any]:
    """One level of nesting, such as a position, is lifted."""
    nested = [each for each in record.values() if isinstance(each, dict)]
    return {key: value for each in (*nested, record) for key, value in each.items()}


def cell_of(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)


def workbook_sheet(file: IO[bytes], headers: Headers, opened: ExitStack) -> Sheet:
    """The first sheet that has the header."""
    from openpyxl import load_workbook

    def rows_of(page: Any) -> Iterator[Row]:
        page.reset_dimensions()
        try:
            for number, row in enumerate(page.iter_rows(values_only=True), 1):
                yield number, list(map(cell_of, row))
        except damage as error:
            raise InputError(f"is a damaged workbook ({error}); save it again") from None

    damage = KeyError, ValueError, OSError, TypeError, IndexError, ParseError, SyntaxError
    try:
        with zipfile.ZipFile(file) as archive:
            size = os.fstat(file.fileno()).st_size
            require_modest(sum(each.file_size for each in archive.infolist()), size)
        book = load_workbook(file, read_only=True, data_only=True)
    except InputError:
        raise
    except (*damage, RuntimeError) as error:
        raise InputError(
            f"is no .xlsx workbook that can be read ({error}); save it as CSV"
        ) from None
    opened.callback(book.close)
    for is_header in (*headers, lambda row: True):
        for page in book.worksheets:
            rows = rows_of(page)
            head = list(islice(rows, _HEADER_WITHIN))
            if (at := _header_in(head, _with_data(head), is_header)) is not None:
                header, sample = head[at][1], head[at + 1 :]
                units, preamble = _units(sample), "\n".join(",".join(r) for _, r in head[:at])
                chunks = chunks_of(chain(sample, rows), len(header))
                return Sheet("xlsx", header, chunks, units, preamble)
    raise InputError("has no sheet with a row of column names")
