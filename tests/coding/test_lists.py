"""Test reading lists of files to push, in the forms that people and spreadsheets save."""

import csv
import gzip
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_coding.errors import InputError
from codedcast_coding.formats.lists import read_list

TABLE = [("007", "maths/a, b.pdf"), ("école", "http://x.example/a?b=1")]
LINES = [(None, path) for _, path in TABLE]
ROWS = '007{0}"maths/a, b.pdf"\nécole{0}http://x.example/a?b=1\n'
PATHS = "maths/a, b.pdf\nhttp://x.example/a?b=1\n"


def read(data, most=100):
    return read_list(io.BytesIO(data if isinstance(data, bytes) else data.encode()), None, most)[0]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("site,path\n" + ROWS.format(","), TABLE),
        ("sep=;\r\nSite name; Path \r\n\r\n" + ROWS.format(";"), TABLE),
        (("Term 1, all schools\n\nclient\tURL\n" + ROWS.format("\t")).encode("utf-16"), TABLE),
        (gzip.compress(("# A comment\nsite|file\n" + ROWS.format("|")).encode(), mtime=0), TABLE),
        ('note,path,site\n,"maths/a, b.pdf",007\nx,http://x.example/a?b=1,école,,\n', TABLE),
        (PATHS, LINES),
        ("\ufeff# Lessons\r\n\r\n" + PATHS.replace("\n", " \r\n"), LINES),
        ('"maths/a, b.pdf"\nhttp://x.example/a?b=1', LINES),
        ("Path\n" + PATHS, LINES),
        ('path,size\n"maths/a, b.pdf",3\nhttp://x.example/a?b=1,4', LINES),
        (
            'my file\n#1.pdf\n5" disk\nfiles',
            [(None, p) for p in ("my file", "#1.pdf", '5" disk', "files")],
        ),
    ],
)
def test_each_form_gives_the_same_rows(data, expected):
    assert read(data) == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "names no file"),
        ("site,path\n", "names no file"),
        ("site,path\na,x\nb\n", "line 3: it has no path"),
        ("site,path\n,x\n", "line 2: it has no site"),
        ("site,path\na,x, y\n", "line 2: it has more cells"),
        ('site,path\na,"x\nb,y\n', "line 2: a quote is opened"),
        ("site,path,url\na,x,y\n", "line 1: several columns"),
        ("x\n" * 101, "limited to 100 rows"),
        (b"PK\x03\x04", "save the table as CSV"),
    ],
)
def test_a_bad_list_is_refused_with_its_line(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


CELLS = st.text('ab ,;|"/é1', max_size=6).map("x{}y".format)


@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=8), st.sampled_from(",;\t|"))
def test_whatever_a_csv_writer_writes_is_read_back(rows, separator):
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([("site", "path"), *rows])
    assert read(text.getvalue()) == rows
