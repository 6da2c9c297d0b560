"""The files of statistical packages, whose columns have types, value labels and missing codes."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from jaxlik._io.cells import encoding_of
from jaxlik._io.columns import Column, of_series, with_value_labels
from jaxlik._io.limits import MAX_BYTES, MAX_CELLS, check_cells, check_size
from jaxlik._io.sources import Content, optional, reading

# For each column that has them, the labels by value.
Labels = Mapping[str, Mapping[Any, str]]
Labelled = tuple[pd.DataFrame, Labels]

_READSTAT = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}


def _decoded(
    frame: pd.DataFrame, labels: Labels, name: str, encoding: str | None, *, unicode: bool = False
) -> Labelled:
    """All the text came as Latin-1, which keeps its bytes. `unicode` is what the file claims."""
    texts = [j for j, kind in enumerate(frame.dtypes) if kind.kind == "O"]
    found = [*frame.columns, *(x for own in labels.values() for x in (*own, *own.values()))]
    found += [x for j in texts for x in frame.iloc[:, j].unique()]
    raw = {x: x.encode("latin-1") for x in found if isinstance(x, str) and not x.isascii()}
    right = {x: content.decode(errors="replace") for x, content in raw.items()}
    legacy = {x: content for x, content in raw.items() if not unicode or "\ufffd" in right[x]}
    encoding = encoding_of(b"\n".join(legacy.values()), name, encoding, usual="cp1252")
    right |= {x: content.decode(encoding) for x, content in legacy.items()}
    for j in texts if right else ():
        frame.isetitem(j, frame.iloc[:, j].map(lambda x: right.get(x, x)))
    return frame.rename(columns=right), {
        right.get(header, header): {right.get(k, k): right.get(x, x) for k, x in own.items()}
        for header, own in labels.items()
    }


class _Stata(StataReader):
    """Only from Stata 14 on does a file say its encoding, and one that was converted may lie."""

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


def _stata(data: bytes, content: Content, encoding: str | None) -> Labelled:
    with _Stata(io.BytesIO(data), convert_categoricals=False) as reader:
        check_cells(len(reader.variable_labels()) * reader._nobs, content.name)
        frame, sets = reader.read(), reader.value_labels()
        # Only this list says which set of labels is whose. pandas's own use of it refuses a set
        # that repeats a label, and loses the codes.
        pairs = zip(frame.columns, reader._lbllist, strict=True)
        labels = {column: sets[name] for column, name in pairs if name in sets}
    return _decoded(frame, labels, content.name, encoding, unicode=reader._format_version > 117)


def _readstat(data: bytes, content: Content, encoding: str | None) -> Labelled:
    """These files say their encoding, but for transport files. The library knows fewer names."""
    if encoding is None and content.format != "SAS transport":
        return _as_encoded(data, content, {})
    frame, labels = _as_encoded(data, content, {"encoding": "ISO-8859-1"})
    return _decoded(frame, labels, content.name, encoding)


def _as_encoded(data: bytes, content: Content, options: Mapping[str, str]) -> Labelled:
    read = getattr(optional("pyreadstat", content), _READSTAT[content.format])
    about = read(io.BytesIO(data), metadataonly=True, **options)[1]
    # These formats compress, and some do not say how many rows they hold.
    width, row_bytes = about.number_columns or 1, sum(about.variable_storage_width.values()) or 1
    most = min(MAX_CELLS // width, MAX_BYTES // row_bytes)

    def check(rows: int) -> None:
        check_cells(rows * width, content.name)
        check_size(rows * row_bytes, f"{content.name}, unpacked,")

    check(about.number_rows or 0)
    if content.format == "SAS transport" and data.count(b"HEADER RECORD*******MEMB") > 1:
        raise ValueError(f"{content.name} holds several data sets: export the one that you want")
    if content.format == "SAS transport" and len(data) % 80:
        raise ValueError(f"{content.name} is cut short: a transport file has records of 80 bytes")
    frame, about = read(io.BytesIO(data), row_limit=0 if about.number_rows else most + 1, **options)
    check(len(frame))
    return frame, about.variable_value_labels


def _parquet(data: bytes, content: Content, encoding: str | None) -> Labelled:
    parquet = optional("pyarrow.parquet", content)
    about = parquet.read_metadata(io.BytesIO(data))
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    check_cells(sum(chunk.num_values for chunk in chunks), content.name)
    check_size(sum(chunk.total_uncompressed_size for chunk in chunks), f"{content.name}, unpacked,")
    # A long text that repeats may be stored once, so only the rows themselves show their size.
    file, batches, size = parquet.ParquetFile(io.BytesIO(data)), [], 0
    widest = max(
        [x.total_uncompressed_size for x in chunks if x.physical_type == "BYTE_ARRAY"] or [0]
    )
    for batch in file.iter_batches(batch_size=max(16, min(1 << 16, 4 * MAX_BYTES // (widest + 1)))):
        check_size(size := size + batch.nbytes, f"{content.name}, unpacked,")
        batches.append(batch)
    table = optional("pyarrow", content).Table.from_batches(batches, file.schema_arrow)
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    frame = frame.loc[:, ~frame.columns.str.startswith("__index_level_")]
    binary = [x for x in frame.columns if "binary" in str(table.schema.field(x).type)]
    if binary:  # as older writers keep text
        raw = frame[binary].map(lambda x: x.decode("latin-1"), na_action="ignore")
        text = _decoded(raw.set_axis(range(len(binary)), axis=1), {}, content.name, encoding)[0]
        frame[binary] = text.set_axis(binary, axis=1)
    return frame, {}


def _as_typed(series: pd.Series) -> pd.Series:
    """A single-precision 0.1 is the 0.1 that was typed, not 0.100000001."""
    if series.dtype != np.float32:
        return series
    index, distinct = pd.factorize(series.to_numpy(), use_na_sentinel=False)
    return pd.Series(distinct.astype(str).astype(float)[index])


def columns(content: Content, encoding: str | None) -> list[Column]:
    """A value that the file declares missing, in any of its ways, is missing."""
    assert isinstance(content.data, bytes)
    read = {"Stata": _stata, "parquet": _parquet}.get(content.format, _readstat)
    with reading(content.name, f"{content.format} file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Leaving in Stata Internal Format")
        frame, labels = read(content.data, content, encoding)
        if frame.empty:
            raise ValueError(f"{content.name} has no rows")
        found = [of_series(str(header), _as_typed(series)) for header, series in frame.items()]
        return [with_value_labels(x, labels[x.header]) if x.header in labels else x for x in found]
