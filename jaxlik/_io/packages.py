"""The files of statistical packages, whose columns have types, value labels and missing codes."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._io.columns import Column, of_series, with_value_labels
from jaxlik._io.limits import MAX_BYTES, MAX_CELLS, check_cells, check_size
from jaxlik._io.sources import Content, optional, reading

# A data frame, and for each column that has them the labels by value.
Labelled = tuple[pd.DataFrame, Mapping[str, Mapping[Any, str]]]

_READSTAT = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}


def _stata(data: bytes, content: Content, encoding: str | None) -> Labelled:
    options = {"convert_categoricals": False, "iterator": True}
    with pd.read_stata(io.BytesIO(data), **options) as reader:
        check_cells(len(reader.variable_labels()) * reader._nobs, content.name)
        frame, sets = reader.read(), reader.value_labels()
        # Only this list says which set of labels is whose. pandas's own use of it refuses a set
        # that repeats a label, and loses the codes.
        pairs = zip(frame.columns, reader._lbllist, strict=True)
        return frame, {column: sets[name] for column, name in pairs if name in sets}


def _readstat(data: bytes, content: Content, encoding: str | None) -> Labelled:
    read = getattr(optional("pyreadstat", content), _READSTAT[content.format])
    options = {"encoding": encoding} if encoding else {}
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
    # As a dictionary, a long text that repeats is held once.
    texts = sorted({x.path_in_schema for x in chunks if x.physical_type == "BYTE_ARRAY"})
    ordered = parquet.ParquetFile(io.BytesIO(data)).schema_arrow
    texts = [
        x for x in texts if not (x in ordered.names and hasattr(ordered.field(x).type, "ordered"))
    ]
    table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read()
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return frame.loc[:, ~frame.columns.str.startswith("__index_level_")], {}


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
