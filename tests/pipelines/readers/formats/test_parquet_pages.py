import io
import itertools
import pickle

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import corestream as cs
from corestream.kernels import pages
from corestream.pipelines.readers import Selection, plan, read
from corestream.pipelines.readers.formats import parquet_columns
from corestream.pipelines.readers.formats.parquet_pages import Chunks

ROWS = 20_001


def table_of(rng, dtype=np.float32, rows=ROWS):
    """Snappy finds short, long, far and overlapping matches in these, though too few to shrink them much."""
    values = rng.normal(size=(3, rows)).astype(dtype)
    values[1, 100:150], values[1, 300:340] = 1.5, values[1, :40]
    values[2, 1::9] = values[2, :-1:9]
    return pa.table(dict(zip("abc", values, strict=True)))


def written(table, **options):
    pq.write_table(table, sink := io.BytesIO(), **{"use_dictionary": False} | options)
    return sink.getvalue()


def copied(data, schema, rows):
    """The columns of the first row group that are copied without Arrow."""
    length, kind = int.from_bytes(data[-8:-4], "little"), schema.types[0]
    chunks = Chunks(pa.BufferReader(data), data[-8 - length :], schema, 1)
    out = np.zeros((len(schema), rows), kind.to_pandas_dtype())
    shape = rows, rows, len(schema), out.itemsize
    slots = chunks.copy(chunks.plain(0, rows, schema.names), shape, out.ravel().view(np.uint8))
    return {schema.names[slot]: out[slot] for slot in slots}


def assert_copied(data, table, names):
    found = copied(data, pq.read_schema(pa.BufferReader(data)), len(table))
    assert sorted(found) == list(names)
    for name in names:
        np.testing.assert_array_equal(found[name], table[name])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("nullable", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "none"},
        {"write_page_checksum": True},
        {"data_page_size": 999, "write_batch_size": 77},
    ],
)
def test_plain_floats_are_copied(rng, dtype, nullable, options):
    table = table_of(rng, dtype)
    table = table.cast(pa.schema([field.with_nullable(nullable) for field in table.schema]))
    assert_copied(written(table, **options), table, "abc")


@pytest.mark.parametrize(
    "options",
    [
        {"use_dictionary": True},
        {"compression": "zstd"},
        {"data_page_version": "2.0"},
        {"use_byte_stream_split": True},
    ],
)
def test_other_encodings_are_left_to_arrow(rng, options):
    assert_copied(written(table := table_of(rng), **options), table, "")


@pytest.mark.parametrize("place", [0, 9, ROWS - 1])
def test_a_column_with_one_null_is_left_to_arrow(rng, place):
    table = table_of(rng)
    table = table.set_column(1, "b", pa.array(table["b"].to_numpy(), mask=np.arange(ROWS) == place))
    assert_copied(written(table), table, "ac")


def test_files_of_duckdb_and_polars_are_copied(rng, tmp_path):
    table, path = table_of(rng), tmp_path / "t.parquet"
    duckdb.from_arrow(table).write_parquet(str(path))
    assert_copied(path.read_bytes(), table, "abc")
    pl.from_arrow(table).write_parquet(path, compression="snappy")
    assert_copied(path.read_bytes(), table, "abc")


@pytest.mark.parametrize("options", [{}, {"compression": "none"}, {"write_page_checksum": True}])
def test_a_damaged_byte_gives_no_wrong_value_that_arrow_would_have_caught(rng, options):
    table = table_of(rng, rows=400).select(["b"])
    whole, outcomes = written(table, write_statistics=False, store_schema=False, **options), set()
    for place in [*range(4, 80), *range(len(whole) - 140, len(whole) - 8), *range(400, 900, 5)]:
        for flip in (1, 0x80, int(rng.integers(1, 256))):
            data = whole[:place] + bytes([whole[place] ^ flip]) + whole[place + 1 :]
            found = copied(data, table.schema, len(table))
            outcomes.add(bool(found))
            if found and found["b"].tobytes() != table["b"].to_numpy().tobytes():
                read_by_arrow = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read()
                assert found["b"].tobytes() == read_by_arrow["b"].to_numpy().tobytes()
    assert outcomes == {True, False}


def test_a_damaged_column_spoils_no_other(rng):
    """A page is unpacked in place, with its levels over the last bytes of the column before."""
    table = table_of(rng, rows=400)
    whole, outcomes = written(table, write_statistics=False), set()
    start = pq.read_metadata(pa.BufferReader(whole)).row_group(0).column(1).data_page_offset
    for place, flip in itertools.product(range(start, start + 50), (1, 4, 0x80)):
        found = copied(whole[:place] + bytes([whole[place] ^ flip]) + whole[place + 1 :], table.schema, 400)
        outcomes.add("b" in found)
        for name in "ac":
            np.testing.assert_array_equal(found[name], table[name])
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("struct", "expected"),
    [(b"\x15\x02\x15\x04\x00", [[1, 2]]), (b"\x25\x04\x05\x02\x02\x00", None), (b"\x05\x03\x02\x00", None)],
    ids=["in order", "the first field last", "a negative field"],
)
def test_thrift_fields_out_of_order_are_left_to_arrow(struct, expected):
    data, found = np.frombuffer(struct, np.uint8).copy(), np.zeros((1, 2), np.int64)
    end, _ = pages.thrift_numbers(data, 0, len(data), np.array([1, 2]), found)
    assert (None if end == pages.FAILED else found.tolist()) == expected


def test_a_wrong_checksum_is_refused_by_name(rng, tmp_path):
    data = bytearray(written(table_of(rng), write_page_checksum=True))
    data[5000] ^= 1
    (tmp_path / "t.parquet").write_bytes(data)
    with pytest.raises(cs.Error, match="t.parquet.*checksum"):
        blocks_of(tmp_path / "t.parquet")


def blocks_of(path, **selection):
    source = plan([str(path)], Selection(**selection))
    return [batch.block for split in source.splits for batch in read(split, source.layout)]


def test_a_large_row_group_is_cut_into_batches(rng, tmp_path, monkeypatch):
    """Of its columns, one has a dictionary, one a null, and one is no float."""
    monkeypatch.setattr(parquet_columns, "_BATCH_BYTES", 400_000)
    rows, names = rng.normal(size=(ROWS, 6)).astype(np.float32), list("abcdef")
    columns = dict(zip(names, rows.T, strict=True)) | {"id": np.arange(ROWS)}
    columns["e"] = pa.array(columns["e"], mask=np.arange(ROWS) == 13_000)
    (tmp_path / "t.parquet").write_bytes(
        written(pa.table(columns), use_dictionary=["b"], data_page_size=9999)
    )
    blocks = blocks_of(tmp_path / "t.parquet", id="id")
    assert list(map(len, blocks)) == [6250, 6250, 6249, 1251]
    np.testing.assert_array_equal(cs.Block.concat(blocks).rows, np.delete(rows, 13_000, axis=0))
    np.testing.assert_array_equal(cs.Block.concat(blocks).ids, np.delete(np.arange(ROWS), 13_000))


def test_rows_that_a_reader_has_checked_are_checked_again_once_changed(rng, tmp_path):
    (tmp_path / "t.parquet").write_bytes(written(table_of(rng)))
    (block,) = blocks_of(tmp_path / "t.parquet")
    assert block._checked() is block
    copies = [pickle.loads(pickle.dumps(block, protocol)) for protocol in (0, 2, 4)]
    for changed in copies:
        changed.rows[5, 0] = np.nan
    block.rows = block.rows * np.nan
    for changed in (*copies, block):
        with pytest.raises(cs.Error, match="NaN"):
            changed._checked()


def test_tiny_float32_values_are_still_widened(rng, tmp_path):
    tiny = pa.table({"a": rng.normal(size=ROWS).astype(np.float32) * np.float32(1e-30)})
    (tmp_path / "t.parquet").write_bytes(written(tiny))
    assert blocks_of(tmp_path / "t.parquet")[0]._checked().rows.dtype == np.float64
