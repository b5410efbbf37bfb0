"""Arrays as a table: those of NumPy, MATLAB, pandas and Parquet."""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.envs.recordings.choices import ask_orientation
from delaypower.envs.recordings.table_layout import Parser
from delaypower.envs.recordings.tables import BLOCK_ROWS, SAMPLE_ROWS, Cells, Table

MAT_HEADER_BYTES, MAT_COMPRESSED = 128, 15


def as_cells(values: Any) -> Cells:
    """Dates and durations become seconds, and what is no number becomes text."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":
        elapsed: Any = values - np.zeros((), values.dtype)
        return elapsed / np.timedelta64(1, "s")
    if isinstance(values, np.ndarray) and values.dtype.kind in "biufc":
        return values
    texts = (value.decode(errors="replace") if isinstance(value, bytes) else value for value in values)
    return ["" if value is None else str(value) for value in texts]


def as_texts(values: Any) -> list[str]:
    return list(map(str, as_cells(values)))


class _OfWideMatrix(np.ndarray):
    """A column of a matrix that has more columns than rows."""

    matrix: str
    matrix_shape: tuple[int, ...]


class _Unreadable(_OfWideMatrix):
    """All values of an array that is no table. It is listed, or another would be read in its place."""


class Arrays(Table):
    """Columns held in memory. They may differ in length, as a MATLAB file's variables do."""

    def __init__(self, columns: list[tuple[str, Any]], parse: Parser) -> None:
        if not (columns := [(name, values) for name, values in columns if len(values)]):
            raise InputError("is empty, or holds no plain array of numbers")
        limits.refuse_above(limits.TRACE_COLUMNS, len(columns), "the number of columns")
        super().__init__([name for name, _ in columns], parse)
        self._columns = [values for _, values in columns]
        self.rough_rows = max(map(len, self._columns))

    def cells(self, position: int) -> list[str]:
        return as_texts(self._columns[position][:SAMPLE_ROWS])

    def beside(self, position: int) -> list[int]:
        return [k for k in super().beside(position) if len(self._columns[k]) == len(self._columns[position])]

    def rivals(self, position: int) -> list[int]:
        """A sweep of SNRs is short, and named more like a signal than the readings are."""
        return [k for k in self.numeric if len(self._columns[k]) > len(self._columns[position])]

    def describe(self, position: int) -> str:
        return f"{len(self._columns[position]):,} values"

    def _check_orientation(self, positions: list[int]) -> None:
        for column in (self._columns[k] for k in positions):
            if isinstance(column, _Unreadable):
                if len(positions) == 1:
                    raise InputError(
                        f"column: {column.matrix or 'the array'} has the shape {column.matrix_shape}; save a "
                        f"slice with a row for each slot, and at most {limits.TRACE_COLUMNS:,} columns"
                    )
            elif isinstance(column, _OfWideMatrix):
                raise ask_orientation(column.matrix or "the array", *column.matrix_shape)

    def blocks(self, positions: list[int]) -> Iterator[list[Cells]]:
        for first in range(0, len(self._columns[positions[0]]), BLOCK_ROWS):
            yield [as_cells(self._columns[k][first : first + BLOCK_ROWS]) for k in positions]


def columns_of(name: str, value: Any, transpose: bool | None = None) -> list[tuple[str, Any]]:
    """A matrix gives its columns, and a structure or cell array its parts. A lone number is a setting."""
    is_cell_array = isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O")
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        value = {key: [each.get(key) for each in value] for key in value[0]}
    elif is_cell_array and any(isinstance(each, np.ndarray) and each.size > 1 for each in _parts(value)):
        return [
            each
            for k, part in enumerate(_parts(value))
            for each in columns_of(f"{name}_{k}", part, transpose)
        ]
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, Mapping):
        return [
            each for key in value for each in columns_of(f"{name}.{key}".lstrip("."), value[key], transpose)
        ]
    if isinstance(value, list):
        return [(name, value)]
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value * 1.0, np.nan)
    if not isinstance(value, np.ndarray) or value.size <= bool(name):
        return []
    value = np.atleast_1d(value.squeeze())
    if value.ndim == 1:
        return [(name, value)]
    value = value.T if transpose else value
    is_wide = value.ndim == 2 and transpose is None and value.shape[1] > len(value)
    if value.ndim > 2 or (value.shape[1] > limits.TRACE_COLUMNS and not is_wide):
        whole = value.ravel().view(_Unreadable)
        whole.matrix, whole.matrix_shape = name, value.shape
        return [(name, whole)]
    columns = list(value.T[: 1 if value.shape[1] > limits.TRACE_COLUMNS else None])
    if is_wide:
        columns = [column.view(_OfWideMatrix) for column in columns]
        for column in columns:
            column.matrix, column.matrix_shape = name, value.shape
    return [(name and f"{name}_{k}", column) for k, column in enumerate(columns)]


def _parts(cells: Any) -> Any:
    return cells if isinstance(cells, list) else cells.ravel()


def holds_a_matrix(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(holds_a_matrix, value.values()))
    if isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        return any(map(holds_a_matrix, _parts(value)))
    return isinstance(value, np.ndarray) and value.squeeze().ndim == 2


def from_memory(source: Any, parse: Parser, transpose: bool | None) -> Table:
    if not hasattr(source, "iloc"):
        if not isinstance(source, np.ndarray | list | tuple | Mapping):
            raise InputError(f"path: must be a file, a pandas Series or an array, not {source!r:.60}")
        return Arrays(
            columns_of("", source if isinstance(source, Mapping) else np.asanyarray(source), transpose), parse
        )
    is_series, index = source.ndim == 1, source.index
    parts = [(source.name, source)] if is_series else list(source.items())
    for level, name in enumerate(index.names):
        values = index.get_level_values(level)
        if name is not None or values.dtype.kind in "mM":
            parts.append((name or "time", values))
    table = Arrays([("" if name is None else str(name), _from_pandas(part)) for name, part in parts], parse)
    table.preferred = [0] if is_series else []
    return table


def _from_pandas(column: Any) -> np.ndarray:
    if column.dtype.kind == "M":
        return column.to_numpy("datetime64[ns]")
    values = column.to_numpy()
    return column.to_numpy(object, na_value=None) if values.dtype.kind == "O" else values


def check_loaded(size: float) -> None:
    limits.refuse_above(limits.LOADED_BYTES, size, "the unpacked size in bytes")


def read_npy(file: Any) -> np.ndarray:
    """The header is checked first, since NumPy allocates whatever it claims."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("holds pickled Python objects, which are never opened; save an array of numbers")
    check_loaded(np.prod(shape, dtype=float) * max(dtype.itemsize, 1))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    return {name.removesuffix(".npy"): read_npy(archive.open(name)) for name in archive.namelist()}


def read_mat(file: Any) -> dict[str, Any]:
    from scipy.io import loadmat

    order, size = "<" if file.read(MAT_HEADER_BYTES).endswith(b"IM") else ">", 0
    while len(tag := file.read(8)) == 8:  # SciPy unpacks each variable whole, and has no limit
        kind, length = struct.unpack(f"{order}II", tag)
        check_loaded(size + length)
        data, unpacker = file.read(length), zlib.decompressobj()
        size += length * (kind != MAT_COMPRESSED)
        while kind == MAT_COMPRESSED and data and not unpacker.eof:
            check_loaded(size := size + len(unpacker.decompress(data, 1 << 24)))
            data = unpacker.unconsumed_tail
    file.seek(0)
    return {key: value for key, value in loadmat(file, simplify_cells=True).items() if key[:2] != "__"}


def read_hdf5(file: Any, is_matlab: bool) -> dict[str, np.ndarray]:
    require("logs", "Reading HDF5 or MATLAB 7.3", "h5py")
    import h5py

    found: dict[str, Any] = {}

    def collect(name: str, item: Any) -> None:
        is_own = isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual
        if is_own and name[0] != "#" and item.attrs.get("MATLAB_class") not in (b"char", b"cell", b"table"):
            found[name.replace("/", ".")] = item

    with h5py.File(file) as store:
        store.visititems(collect)
        if not found and "#refs#" in store:
            raise InputError(
                "holds only MATLAB 7.3 cell arrays or tables; save it with -v7, or as plain arrays"
            )
        check_loaded(sum(item.nbytes for item in found.values()))
        arrays = {name: np.asarray(item).T if is_matlab else np.asarray(item) for name, item in found.items()}
    return {
        name: each["real"] + 1j * each["imag"] if each.dtype.names == ("real", "imag") else each
        for name, each in arrays.items()
    }


class Parquet(Table):
    """Only the columns that are needed are unpacked, some rows at a time."""

    def __init__(self, file: Any, parse: Parser) -> None:
        require("logs", "Reading Parquet", "pyarrow")
        from pyarrow.parquet import ParquetFile

        self._file = ParquetFile(file)
        about = self._file.metadata
        limits.refuse_above(limits.TRACE_ROWS, about.num_rows, "the number of rows")
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        limits.refuse_above(limits.TRACE_BYTES, size, "the unpacked size in bytes")
        if not about.num_rows:
            raise InputError("is empty")
        super().__init__(self._file.schema_arrow.names, parse)
        self._first, self.rough_rows = next(self._file.iter_batches(SAMPLE_ROWS)), about.num_rows

    def cells(self, position: int) -> list[str]:
        return as_texts(self._first.column(position).to_numpy(zero_copy_only=False))

    def blocks(self, positions: list[int]) -> Iterator[list[Cells]]:
        names = [self.names[k] for k in positions]
        for batch in self._file.iter_batches(BLOCK_ROWS, columns=list(dict.fromkeys(names))):
            yield [as_cells(batch.column(name).to_numpy(zero_copy_only=False)) for name in names]
