"""Test replays of logs that record each request's byte range, as LanCache's logs do."""

import io
import json
import random
from dataclasses import replace

import numpy as np
import pytest

from codedcast.replay.comparison import compare
from codedcast.replay.workload import prepare
from codedcast_coding.formats.popularity import read_trace

from ..log_lines import FORMATS, Request

MIB = 1 << 20


def line(second, client, asked, sent, kind="lancache", path="/data/a"):
    text = FORMATS[kind](Request(second, f"10.0.0.{client}", path, sent, 206))
    if kind == "lancache":
        return text.removesuffix('"-"') + f'"bytes={asked}"\n'
    return json.dumps(json.loads(text) | {"http_range": f"bytes={asked}"}) + "\n"


def workload(lines, cache=0):
    return prepare(read_trace(io.BytesIO("".join(lines).encode())), np.full(2, cache), None)


@pytest.mark.parametrize("kind", ["lancache", "nginx-json"])
def test_each_form_of_range_is_the_bytes_that_were_sent(kind):
    ranges = ("500-599", 100), ("600-", 50), ("100-199", 30), ("-20", 20), ("0-9,900-999", 300)
    work = workload(line(second, 1, *each, kind) for second, each in enumerate(ranges))
    assert work.sizes.tolist() == [1000]
    spans = [(500, 650), (100, 130), (980, 1000), (0, 10), (900, 1000)]
    assert [each.span(1000) for each in work] == [range(*each) for each in spans]
    assert [each.follows for each in work] == [0, 1, 1, 1, 1]


@pytest.mark.parametrize("asked", ["9-3", "-", "x", "9" * 30 + "-", "1-2-3", "-0"])
def test_a_range_that_makes_no_sense_counts_as_one_without_an_offset(asked):
    assert workload([line(0, 1, asked, 700)]).read.tolist() == [700]


@pytest.mark.parametrize("scale", [1, 4])
def test_ranges_at_different_offsets_are_not_hits_for_each_other(scale):
    pick = random.Random(0)
    starts = pick.sample(range(0, 1000 * MIB, 5 * MIB), 120)
    lines = [line(9 * n, n % 6, f"{at}-{at + 3 * MIB - 1}", 3 * MIB) for n, at in enumerate(starts)]
    work = replace(workload(lines, 2000 * MIB), given_scale=scale)
    outcomes = compare(work, 0, None, lambda progress: None)
    assert outcomes["lru"].size == 360 * MIB
    assert 0.95 < outcomes["codedcast"].size / (360 * MIB) < 1.02


def test_the_same_range_again_is_a_hit():
    lines = [line(4000 * n, 1, f"{40 * MIB}-{43 * MIB - 1}", 3 * MIB) for n in range(5)]
    outcomes = compare(workload(lines, 100 * MIB), 0, None, lambda progress: None)
    assert outcomes["lru"].size == outcomes["codedcast"].size == 3 * MIB
