"""The readers that every model shares."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqvi import InputError
from seqvi.io.reference import open_reference
from seqvi.io.regions import Region, read_bed, select_regions, tile
from seqvi.io.tables import MAX_ROW_LENGTH, read_table

LENGTHS = {"chr1": 1000, "chr2": 500}
FRAGMENTS = st.lists(st.sampled_from([*b'\t\n\r,; "#-.>\0\xff\xfe\x1f\x8b', *b"0159eNAcgt"]), max_size=60).map(bytes)


def column(path):
    table = read_table(path, lambda names: "x" in names)
    return np.concatenate([block.numbers(table.require("x")) for block in table.blocks()])


@pytest.mark.parametrize(
    "text",
    [
        "name\tx\na\t0.5\nb\tNA\nc\t1234.5\n",
        "Results of May\n\nNAME;X\na;0,5\nb;\n;\nc;1.234,5\n",
        'name,x\n"a, the first",0.5\nb,#N/A\nc,"1,234.5"\n',
        "name  x\na  5e-1\nb  nan\nc  1234.5  \n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "t").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode(encoding)))
    np.testing.assert_array_equal(column(tmp_path / "t"), [0.5, np.nan, 1234.5])


def test_a_decimal_comma_still_counts_many_rows_later(tmp_path):
    (tmp_path / "t").write_text("name\tx\na\t0,5\n" + "b\t1\n" * 60_000 + "c\t1,234\n")
    assert column(tmp_path / "t")[[0, -1]].tolist() == [0.5, 1.234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"name\tx\na\t1\nb\tlots\n", "line 3: 'lots'"),
        (b"name\tx\na\t1\t2\n", "line 2: the row has 3 cells"),
        (b"name\tx\na\t1,234\n", "line 2.*thousands separator"),
        (b"name\tx\n" + b"1" * (MAX_ROW_LENGTH + 1), "line 2.*limit"),
        (gzip.compress(b"name\tx\na\t1\n" * 50)[:-9], "truncated"),
        (b"\n\n", "empty"),
        (b"x\tname\n1\ta\n#DIV/0!\tb\n", "line 3.*not a number"),
        (b"name\tx\na\t1\nTotal\t1\n", "line 3.*totals"),
    ],
    ids=range(8),
)
def test_a_bad_table_names_its_fault(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        column(tmp_path / "t")


def test_regions_are_merged_clipped_and_ordered_with_one_warning(tmp_path, caplog):
    (tmp_path / "r.bed").write_text("track name=x\nchr2\t400\t900\nchr1\t5\t20\nchr1\t10\t30\nchrU\t0\t9\nchrV\t0\t9\n")
    assert select_regions(str(tmp_path / "r.bed"), LENGTHS) == [Region("chr1", 5, 30), Region("chr2", 400, 500)]
    assert len(caplog.records) == 1
    assert list(tile(select_regions("chr1:96-210", LENGTHS), 100))[1] == Region("chr1", 100, 200)


def test_a_contig_spelt_otherwise_shows_both_spellings():
    with pytest.raises(InputError, match=r"names '2', but the input has 'chr2'"):
        select_regions("2:1-5", LENGTHS)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(st.sampled_from([b"", b"chr1\t0\t5\n", b">a\nACGT\n"]), FRAGMENTS | st.binary(max_size=40))
def test_any_bytes_give_regions_and_a_reference_or_a_clear_error(tmp_path_factory, start, rest):
    path = tmp_path_factory.mktemp("bytes") / "file"
    path.write_bytes(start + rest)
    for read in (read_bed, lambda path: open_reference(path, path.parent).lengths):
        try:
            assert len(read(path)) > 0
        except InputError as error:
            assert str(path) in str(error)
