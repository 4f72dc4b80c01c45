"""Test traces in tables, which are read like popularity tables and take the same options."""

import io
import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_coding.formats.popularity import read_trace

EXPECTED = [(1.5, 0, "a", 1_200_000), (2, 1, "b", 300)]


def requests(text):
    trace = read_trace(io.BytesIO(text.encode()))
    names = list(trace.names)
    rows = zip(trace.times, trace.clients, trace.files, strict=True)
    return [(time, client, names[file], trace.sizes[file]) for time, client, file in rows]


def replayed(folder, text, *options):
    (trace := folder / "trace.csv").write_text(text)
    command = "codedcast", "replay", trace, "--cache-size", "0", "--json", *options
    done = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
    return done.stderr if done.returncode else json.loads(done.stdout)["requested_bytes"]


@pytest.mark.parametrize(
    "text",
    [
        "Requests, March\n\ntime,client,name,size\n1.5,u,a,1200000\n2,v,b,300\n",
        "time,client,name,size\n1.5,u,a,1200000\n2,v,b,300\nTotal,,,1200300\nMade on Monday\n",
        "time,client,name,size\n1.5,u,a,1200000\n,,Subtotal,1200000\n2,v,b,300\n,,,1200300\n",
        'time,client,name,size\n1.5,u,a,"1,200,000"\n2,v,b,300\n',
        "time;client;name;size\n1,5;u;a;1.200.000\n2;v;b;300\n",
        "Timestamp\tUser\tURL\tBytes\n1.5\tu\ta\t1.2 MB\n2\tv\tb\t300\n",
        "| Size (kB) | File | Time | Client |\n|---|---|---|---|\n|1200|a|1.5|u|\n|0.3|b|2|v|\n",
    ],
)
def test_a_trace_may_have_all_that_a_table_of_popularity_may(text):
    assert requests(text) == EXPECTED


def test_options_name_the_columns_of_whichever_table_has_them(tmp_path):
    text, options = "time,client,key,len\n1,u,a,500\n2,v,b,70\n", ("--clients", "2")
    assert "--name-column names a column" in replayed(tmp_path, text, *options)
    options += "--name-column", "key", "--size-column", "len"
    assert replayed(tmp_path, text, *options) == 570
    (table := tmp_path / "p.csv").write_text("name,count\na,5\nb,1\n")
    assert replayed(tmp_path, text, *options, "--popularity", table) == 570
    table.write_text("key,x,len\na,5,600\nb,1,70\n")
    usual = text.replace("key,len", "name,size")
    assert replayed(tmp_path, usual, *options, "--popularity", table) == 670
    assert "lacks 'key'" in replayed(tmp_path, usual, *options)


def test_one_cache_needs_no_clients_and_numbered_columns_no_header(tmp_path):
    text = "time,name,size\n1,a,500\n2,b,70\n"
    assert replayed(tmp_path, text, "--clients", "1") == 570
    assert "give --clients 1" in replayed(tmp_path, text, "--clients", "2")
    numbered = "--time-column", "1", "--name-column", "2", "--size-column", "3"
    assert replayed(tmp_path, "1 41 500\n2 42 70\n", "--clients", "1", *numbered) == 570


@given(
    st.lists(st.tuples(st.integers(0, 9999), st.integers(1, 10**12)), min_size=1, max_size=5),
    st.sampled_from([(";", "."), (";", " "), ("\t", ","), (",", ","), ("|", "'")]),
    st.permutations(range(4)),
)
def test_columns_in_any_order_and_sizes_with_any_thousands_mark(rows, marks, order):
    separator, mark = marks
    table = [("time", "client", "name", "size")]
    table += [(t, "u", f"f{n}", f'"{s:_}"'.replace("_", mark)) for n, (t, s) in enumerate(rows)]
    text = "\n".join(separator.join(str(row[n]) for n in order) for row in table)
    assert requests(text) == [(t, 0, f"f{n}", size) for n, (t, size) in enumerate(rows)]
