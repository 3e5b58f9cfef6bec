"""What kind of file this is, by its content, with archives opened within a limit."""

import gzip
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from fieldfleet.errors import InputError
from fieldfleet.files.text import detect_encoding, naming

MOST_UNPACKED = 4_000_000_000  # bytes
_ANY_RATIO_UP_TO, _MOST_RATIO = 100_000_000, 200  # bytes, and times the archive's size beyond them
_MOST_MEMBERS = 1000
_HEAD = 1 << 16


class Format(StrEnum):
    TEXT = "text"
    XLSX = "xlsx"
    GPX = "GPX"
    KML = "KML"
    GEOJSON = "GeoJSON"
    PLAN = "a QGroundControl plan"
    NMEA = "NMEA"
    PARQUET = "Parquet"
    NETCDF = "NetCDF"
    GEOTIFF = "GeoTIFF"
    SHAPEFILE = "Shapefile"
    GEOPACKAGE = "GeoPackage"
    SQLITE = "an SQLite database"
    ZIP = "zip"
    GZIP = "gzip"


_MARKS = {
    Format.ZIP: (b"PK\x03\x04", b"PK\x05\x06"),
    Format.GZIP: (b"\x1f\x8b",),
    Format.PARQUET: (b"PAR1",),
    Format.NETCDF: (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    Format.GEOTIFF: (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    Format.SHAPEFILE: (b"\0\0\x27\x0a",),
    Format.SQLITE: (b"SQLite format 3",),
}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook; save it as .xlsx or CSV",
    b"GRIB": "GRIB; convert it to NetCDF, as with cdo or grib_to_netcdf",
    b"%PDF": "a PDF; export the table as CSV",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"\xfd7zXZ": "an xz archive; unpack it",
    b"BZh91AY": "a bzip2 archive; unpack it",
    b"\x0e\x03\x13\x01": "HDF4; convert it to NetCDF",
    b"ULog\x01": "a PX4 log; export it with ulog2csv",
}
_SIDE_FILES = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qmd")
_XML_ROOT = re.compile(r"<(?![?!])(?:[\w.-]+:)?([\w.-]+)")
_GEOJSON = re.compile(r'"type"\s*:\s*"(Feature(Collection)?|(Multi)?Polygon|GeometryCollection)"')
_SENTENCE = re.compile(r"\$(?:[A-Z]{2}(?:RMC|GGA|GLL)|B[A-Z]{1,2}RDD),")


def format_of(path: Path) -> Format:
    with naming(path), path.open("rb") as file:
        head = file.read(_HEAD)
    for mark, what in _REFUSED.items():
        if head.startswith(mark):
            raise InputError(f"{path}: is {what}")
    found = next((kind for kind, marks in _MARKS.items() if head.startswith(marks)), None)
    if found == Format.SQLITE and head[68:70] == b"GP":
        return Format.GEOPACKAGE
    if found == Format.ZIP and b"[Content_Types].xml" in head + _tail(path):
        return Format.XLSX
    return found or _kind_of_text(path, head.decode(detect_encoding(head), "ignore"))


def _tail(path: Path) -> bytes:
    with naming(path), path.open("rb") as file:
        file.seek(max(path.stat().st_size - _HEAD, 0))
        return file.read()


def _kind_of_text(path: Path, text: str) -> Format:
    text = text.lstrip("\ufeff \t\r\n")
    if text.startswith("<") and (root := _XML_ROOT.search(re.sub(r"(?s)<!--.*?-->", "", text))):
        name = root[1].lower()
        if name in ("gpx", "kml"):
            return Format(name.upper())
        if text.startswith("<?xml") or name == "html":
            what = "a web page, perhaps of an error" if name == "html" else f"XML of <{root[1]}>"
            raise InputError(f"{path}: is {what}; give CSV, GPX or KML")
    if text.startswith(("{", "[")):
        if re.search(r'"geoFence"|"fileType"\s*:\s*"Plan"', text):
            return Format.PLAN
        if _GEOJSON.search(text):
            return Format.GEOJSON
    lines = text.splitlines()[:200]
    sentences = sum(bool(_SENTENCE.search(line[:60])) for line in lines)
    if sentences and sum("$" in line for line in lines) > len(lines) / 4:
        return Format.NMEA
    return Format.TEXT


def require_extra(module: str, extra: str, what: str) -> None:
    if not find_spec(module):
        raise InputError(missing_extra(what, extra))


def missing_extra(what: str, extra: str) -> str:
    return f"is {what}; install the {extra} extra: pip install '.[{extra}]'"


def require_modest(unpacked: int, packed: int) -> None:
    if unpacked > min(max(_ANY_RATIO_UP_TO, _MOST_RATIO * packed), MOST_UNPACKED):
        raise InputError(
            f"unpacks to over {_MOST_RATIO} times its size, or {MOST_UNPACKED / 1e9:g} GB; "
            "if that is right, unpack it yourself"
        )


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, Format]]:
    """The file itself, or the one that an archive holds. Errors within come to name `path`."""
    inner, kind = path, format_of(path)
    with TemporaryDirectory(prefix="fieldfleet-") as directory, naming(path):
        try:
            if kind in (Format.ZIP, Format.GZIP):
                unpack = _from_zip if kind == Format.ZIP else _from_gzip
                inner = unpack(path, Path(directory))
                if (kind := format_of(inner)) in (Format.ZIP, Format.GZIP):
                    raise InputError("holds another archive; unpack it")
            yield inner, kind
        except InputError as error:
            cause = str(error).removeprefix(f"{inner}: ").removeprefix(f"{path}: ")
            raise InputError(f"{path}: {cause}") from None
        except (EOFError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path}: is damaged or cut short ({error}); copy it again") from None


def _from_gzip(path: Path, directory: Path) -> Path:
    packed = path.stat().st_size
    with gzip.open(path) as source, (directory / "unpacked").open("wb") as copy:
        while block := source.read(1 << 22):
            require_modest(copy.tell() + len(block), packed)
            copy.write(block)
    return directory / "unpacked"


def _from_zip(path: Path, directory: Path) -> Path:
    """A KMZ's document, a Shapefile with its side files, or else the only file."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [
                each
                for each in archive.infolist()
                if not each.is_dir() and not re.search(r"(^|/)(\.|__MACOSX)", each.filename)
            ]
            wanted = _wanted(members)
            require_modest(sum(each.file_size for each in wanted), path.stat().st_size)
            # Under names of our own, so that none can lead out of the directory.
            names = [directory / f"unpacked{_suffix(each)}" for each in wanted]
            for member, name in zip(wanted, names, strict=True):
                with archive.open(member) as source, name.open("wb") as copy:
                    shutil.copyfileobj(source, copy)
    except (RuntimeError, NotImplementedError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot be unpacked ({error}); unpack it yourself") from None
    return names[0]


def _suffix(member: zipfile.ZipInfo) -> str:
    suffix = PurePosixPath(member.filename).suffix.lower()
    return suffix if re.fullmatch(r"\.\w{1,10}", suffix) else ""


def _wanted(members: list[zipfile.ZipInfo]) -> list[zipfile.ZipInfo]:
    main = [each for each in members if _suffix(each) in (".kml", ".shp")] or members
    if len(main) != 1 or len(members) > _MOST_MEMBERS:
        names = ", ".join(repr(each.filename) for each in main[:5]) or "nothing"
        raise InputError(f"is an archive of {names}; unpack it, and name the files")
    stem = PurePosixPath(main[0].filename).with_suffix("")
    sides = (e for e in members if _suffix(e) in _SIDE_FILES and e is not main[0])
    return [main[0], *(e for e in sides if PurePosixPath(e.filename).with_suffix("") == stem)]
