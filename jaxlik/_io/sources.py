"""From a source to its bytes, unpacked, and their format. A file's name never decides that."""

import bz2
import contextlib
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jaxlik._io.limits import MAX_BYTES, check_size
from jaxlik._text import listed

_PACKED: dict[str, Callable[[io.BytesIO], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_READ = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0|\x09[\0\x02\x04\x08].\0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,480}(ASCII SPSS PORT FILE|SPSSPORT)",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "parquet": rb"PAR1\x15",
}
_AS_CSV = "save the table as CSV"
_FROM_R = "in R, save the table with write.csv"
_UNREAD = {
    "R's RDS or RData format": (rb"RD[XAB][23]\n|X\n\0\0\0|A\n[23]\n\d{6}\n\d{6}\n", _FROM_R),
    "a Python pickle": (rb"\x80[\x02-\x05]", f"opening one could run code, so {_AS_CSV}"),
    "a NumPy array": (rb"\x93NUMPY", _AS_CSV),
    "Arrow's feather format": (rb"ARROW1\0|FEA1", "save the table as parquet"),
    "a SAS catalog of formats": (rb"\0{12}\xc2\xea\x81\x63", "give the sas7bdat file"),
    "SAS's CPORT format": (rb"\*\*COMPRESSED\*\*", "restore it with PROC CIMPORT"),
    "an SQLite database": (rb"SQLite format 3\0", _AS_CSV),
    "an Access database": (rb".{4}Standard (Jet|ACE) DB", _AS_CSV),
    "HDF5": (rb"\x89HDF", _AS_CSV),
    "a MATLAB file": (rb"MATLAB \d", _AS_CSV),
    "a PDF": (rb"%PDF-", _AS_CSV),
    "rich text": (rb"\{\\rtf", _AS_CSV),
    "a picture, not text": (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "give the table itself"),
    "a 7z, rar or zstd archive": (rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd", "unpack it"),
    "a tar archive": (rb".{257}ustar[ \0]", "unpack it"),
    "HTML or XML": (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", _AS_CSV),
    "JSON": (rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:', _AS_CSV),
}
# By a part that only such a zip file has.
_UNREAD_ZIPS = {
    "content.xml": "an OpenDocument file (ods)",
    "xl/workbook.bin": "a binary workbook (xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers file",
}


class Content(NamedTuple):
    """`format` is `"text"`, `"xlsx"` or a key of `_READ`."""

    data: bytes | str
    name: str
    format: str


def _raw(source: Any) -> tuple[bytes | str, str]:
    if isinstance(source, str) and source == "-":
        return sys.stdin.buffer.read(MAX_BYTES + 1), "standard input"
    if hasattr(source, "read"):
        return source.read(MAX_BYTES + 1), str(getattr(source, "name", "the file"))
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"expected a path, an open file or a data frame: got {type(source).__name__}"
        )
    from jaxlik import datasets

    path, name = Path(source), os.fspath(source)
    if not path.is_file() and name in datasets.names():
        path = datasets.path(name)
    if not path.exists() or path.is_dir():
        bundled = ", ".join(datasets.names())
        raise ValueError(f"{name} is neither a file nor a bundled data set ({bundled})")
    check_size(path.stat().st_size, name)
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1), name


@contextlib.contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """A library may answer a damaged file with any error at all. Ours begin with the name."""
    try:
        yield
    except (ImportError, Warning):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(name):
            raise
        reason = str(error)[:200] or type(error).__name__
        raise ValueError(f"{name} is not a readable {kind} ({reason})") from error


def optional(module: str, content: Content) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{content.name} is a {content.format} file, which needs a further library: "
            f'pip install {module.partition(".")[0]} (the "files" extra)'
        ) from None


def _format(data: bytes, name: str) -> str:
    head = data[:1024]
    for kind, (pattern, fix) in _UNREAD.items():
        if re.match(pattern, head, re.DOTALL):
            raise ValueError(f"{name} is {kind}, which jaxlik cannot read: {fix}")
    return next((k for k, pattern in _READ.items() if re.match(pattern, head, re.DOTALL)), "text")


def _only_member(data: bytes, name: str) -> bytes | None:
    """The one file in a zip archive; None for a workbook."""
    with reading(name, "xlsx workbook or zip file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(item.file_size for item in archive.infolist()), f"{name}, unpacked,")
        parts = [x for x in archive.namelist() if not re.search(r"/$|__MACOSX|\.DS_Store", x)]
        for part, kind in _UNREAD_ZIPS.items():
            if part in parts:
                raise ValueError(f"{name} is {kind}, which jaxlik cannot read: {_AS_CSV} or xlsx")
        if any(part == "[Content_Types].xml" or part.startswith("xl/") for part in parts):
            return None
        if len(parts) != 1:
            raise ValueError(f"{name} is a zip file of {listed(parts) or 'nothing'}: unpack it")
        with archive.open(parts[0]) as member:
            return member.read(MAX_BYTES + 1)


def load(source: Any) -> Content:
    """Of a path, an open file, `-` (standard input) or a bundled table."""
    data, name = _raw(source)
    check_size(len(data), name)
    if isinstance(data, str):
        return Content(data, name, "text")
    for _ in range(2):
        kind = _format(data, name)
        if kind in _PACKED:
            with reading(name, f"{kind} file"), _PACKED[kind](io.BytesIO(data)) as packed:
                inner = packed.read(MAX_BYTES + 1)
        elif kind != "zip":
            return Content(data, name, kind)
        elif (inner := _only_member(data, name)) is None:
            return Content(data, name, "xlsx")
        check_size(len(data := inner), f"{name}, unpacked,")
    raise ValueError(f"{name} is packed twice: unpack it")
