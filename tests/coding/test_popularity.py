import csv
import gzip
import io
from contextlib import suppress

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from codedcast import InputError
from codedcast_coding.formats.popularity import NamedColumns, identify, match, read_counts, table

COUNTS = {"café.mp4": 1234, "b c.mp4": 56, "d/e.mp4": 7}
PLAIN = "name,count\ncafé.mp4,1234\nb c.mp4,56\nd/e.mp4,7\n"


def read(text, encoding="utf-8"):
    return read_counts(io.BytesIO(text if isinstance(text, bytes) else text.encode(encoding)))


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.partition("\n")[2],
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", ",,\n\n,,\n"),
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("count\n", "count\n,(a month)\n"),
        "# exported,2024\n" + PLAIN.partition("\n")[2],
        "Top files,by downloads\n" + PLAIN + ",1297\n",
        PLAIN.replace("d/e", "Subtotal,1290\nd/e") + "Subtotal,7\nTotal (3 files),1297\n",
        "File ID,Document,File type,Error count,Total requests\n"
        "5,café.mp4,a,1,1234\n9,b c.mp4,b,0,56\n2,d/e.mp4,c,4,7\n",
        "   1234 café.mp4\n     56 b c.mp4\n      7 d/e.mp4\n",
        "|name|count|\n|:---|---|\n|café.mp4|1234|\n|b c.mp4|56|\n|d/e.mp4|7|\n",
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Top files, March\n\n" + PLAIN + "Total,1297\n",
        "# exported\n" + PLAIN + "\nMade by the stats page\n",
        PLAIN.replace("1234", '"1,234"'),
        PLAIN.replace("1234", "1\u202f234"),
        PLAIN.replace("1234", "1.234E+03"),
        PLAIN.replace(",", ";").replace("1234", "1.234"),
        PLAIN.replace("1234", "1000") + "name,count\ncafé.mp4,234\n",
        "Rank;Hits;File Name\n1;1'234;café.mp4\n2;56;b c.mp4\n3;7;d/e.mp4\n",
        "1234,café.mp4\n56,b c.mp4\n7,d/e.mp4\n",
        "Titel,Abrufe\ncafé.mp4,1234\nb c.mp4,56\nd/e.mp4,7",
        *(PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(PLAIN.encode(), mtime=0),
    ],
)
def test_tables_as_people_save_them(text):
    assert read(text).counts == COUNTS


def test_sizes_and_their_units():
    assert read("size,name,count\n5,a,1\n2 KiB,b,2\n,c,3\n").sizes == {"a": 5, "b": 2048}
    assert read("name;count;Size (MB)\na;1;1,5\n").sizes == {"a": 1_500_000}
    assert read("name,count,Size (MBytes)\na,1,2\nb,1,3 kbytes\n").sizes == {"a": 2e6, "b": 3000}
    assert read("url,hits,bytes sent\na,1,2\n").sizes == {}
    assert read("a,1,5\nb,2,6\n").sizes == {"a": 5, "b": 6}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,count\na,1.234\nb,5\n", "line 2.*thousands mark or a decimal"),
        ("name;count\na;1,5\nb;2.5\n", "line 3.*another decimal mark"),
        ("name,count\na,1,234\nb,5\n", "line 2: 3 cells"),
        ("name,count\na,3\nb,many\n", "line 3.*'many' is not a number"),
        ("a.mp4,many\nb.mp4,3\n", "line 1.*'many' is not a number"),
        ("name,count\na,3\nb,-1\n", "line 3.*negative"),
        ("9 1041\n4 77\n4 5120\n", "line 1: either number could be the count; give --name-column"),
        ("name,march,april\na,1,2\n", "line 1: columns 2 and 3 could each be the count"),
        ('name,count\nz,1\n"a,1\nb,2\nc,3\n', "line 3: a quote"),
        ("name,count\na,0\nb,0\n", "all counts are zero"),
        ("name,popularity rank\na,1\nb,2\n", "line 1: no column can be the count"),
        ("1,a\n2,b\n3,c\n", "line 1: no column can be the count"),
        ("a,1,234\nb,12,000\n", "line 1: the last number could be"),
        ("name,count\na,3\n,9\n", "line 3: the name is missing"),
        ("name,count\n", "no row"),
        ("", "no row"),
        (b"PK\x03\x04rest", "spreadsheet"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "gzip data is damaged"),
    ],
)
def test_doubtful_tables_are_refused_with_the_line(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(
    st.dictionaries(
        st.from_regex(r'[a-zé][a-z ,;"|.]{0,8}\.bin', fullmatch=True),
        st.integers(1, 10**9),
        min_size=1,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["{}", "{:,}"]),
)
def test_what_a_spreadsheet_writes_is_read_back(counts, separator, encoding, form):
    text = io.StringIO()
    rows = [("name", "count"), *((name, form.format(count)) for name, count in counts.items())]
    csv.writer(text, delimiter=separator).writerows(rows)
    assert read(text.getvalue(), encoding).counts == counts


@given(st.binary() | st.text('ab1.,;"\t\n -%').map(str.encode))
@example(b"\x1f     91\n 104 8\n")
def test_any_input_gives_counts_or_a_message(data):
    with suppress(InputError):
        assert max(read(data).counts.values()) > 0


def test_names_are_matched_to_the_library():
    counts = {"/files/b%20c": 10, "cafe\u0301": 30, "d\\e": 20, "/docs/": 8, "absent": 99}
    chances, unmatched = match(counts, ["b c", "café", "d/e", "docs/index.html", "unnamed"])
    assert unmatched == ["absent"]
    assert chances / chances[0] * 10 == pytest.approx([10, 30, 20, 8, 4])
    assert match({"/media/d/e": 3, "/media/f": 1}, ["d/e", "f"])[0] == pytest.approx([0.75, 0.25])
    with pytest.raises(InputError, match="none of the 1 names"):
        match({"absent": 1}, ["a"])


def test_the_prefix_that_matches_most_requests_is_taken():
    paths = ["index.html", "z.mp4", "y.mp4"]
    assert identify({"/library/z.mp4": 10, "/": 1}, paths) == ({"z.mp4": 10}, ["/"])
    counts = {"http://h/a/b/z.mp4": 5, "/a/b/y.mp4": 4, "/old/y.mp4": 6, "/x/y/z.mp4": 1}
    assert identify(counts, paths)[0] == {"z.mp4": 5, "y.mp4": 4}
    assert identify({"/z.mp4": 10, "/blog/": 40}, paths)[0] == {"z.mp4": 10}
    assert identify({"z.mp4": 3, "/a/y.mp4": 9}, paths)[0] == {"z.mp4": 3, "y.mp4": 9}
    assert len(identify({"/a/z.mp4": 60, "/b/y.mp4": 50}, paths)[0]) == 2
    assert len(identify({"/a/z.mp4": 60, "/b/y.mp4": 5}, paths)[0]) == 1
    blog = {f"/blog/{n}/": 2 for n in range(20)}
    assert identify({"/z.mp4": 3, **blog}, paths)[0] == {"z.mp4": 3}
    assert identify({f"/token{n}/z.mp4": 1 for n in range(9)}, paths)[0] == {"z.mp4": 9}
    assert identify({"/a+b": 1, "/c+d": 2}, ["a b", "c+d", "c d"])[0] == {"a b": 1, "c+d": 2}


@given(st.dictionaries(st.integers(0, 10**9).map(str), st.integers(1, 99_999), min_size=1))
def test_what_uniq_counts_of_numeric_names_has_its_counts_on_the_left(counts):
    assert read("".join(f"{n:7} {name}\n" for name, n in counts.items())).counts == counts


def test_other_padded_numbers_keep_the_documented_order():
    assert read("    1041     900\n    2050      31\n").counts == {"1041": 900, "2050": 31}


WIDE = "gone\nv1\tann\t730\tMusic\t215\t9000\t4.5\tv7\tv8\nv2\nv3\tbo\t612\tNews\t80\t41\t3.0\n"


def test_a_wide_table_needs_only_the_options_that_its_refusal_names():
    with pytest.raises(InputError, match="give --name-column and --count-column"):
        read(WIDE)
    counts = read_counts(io.BytesIO(WIDE.encode()), None, NamedColumns("1", "6"))
    assert counts.counts == {"v1": 9000, "v3": 41}
    assert counts.notes == ["skipped 2 rows without a count, the first at line 1"]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (("film", "APRIL"), {"a": 2, "b": 4}),
        ((None, "3"), {"a": 2, "b": 4}),
        (("1", "2", "3"), {"a": 1, "c": 5}),
        (("film", "may"), "no header has the titles"),
        (("1", "9"), "no row has a number in column 9"),
        (("0", "2"), "numbered from 1"),
        (("film", "1"), "the same column"),
    ],
)
def test_options_name_columns_by_title_or_by_number(columns, expected):
    text = io.BytesIO(b"Film,March,April\na,1,2\nb,n/a,4\nc,5,\n")
    if isinstance(expected, dict):
        assert read_counts(text, None, NamedColumns(*columns)).counts == expected
    else:
        with pytest.raises(InputError, match=expected):
            read_counts(text, None, NamedColumns(*columns))


def test_a_table_past_its_limit_is_refused(monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limited to 3 rows"):
        read(PLAIN)
