"""Test `replay --prefetch`."""

import io

import numpy as np
import pytest

from codedcast.replay.prefetching import Prefetch
from codedcast.replay.workload import prepare
from codedcast_coding.formats.popularity import Counts, read_counts
from codedcast_host.timetable import parse_hours
from tests.traces import DAY, Demand, as_trace, replay, series

NIGHTS = Prefetch(parse_hours("01:00-12:00"))


def test_prefetch_lowers_the_peak_and_coding_lowers_it_further():
    rows, sizes, _ = series(60, 30, 5, size=8_000_000, seconds=900)
    setting = rows, 6, sum(sizes.values()) // 3, Counts(dict.fromkeys(sizes, 1), sizes), 2 * DAY
    plain, ours = replay(*setting), replay(*setting, prefetch=NIGHTS)
    assert list(ours) == ["lru", "hpf", "hpf-prefetch", "static", "codedcast"]
    assert "hpf-prefetch" not in plain and plain["hpf"].size == ours["hpf"].size

    def evenings(outcome):
        return outcome.load(60, 5 * DAY)[: 3 * 1440].reshape(3, 1440)[:, 14 * 60 :].sum()

    assert evenings(ours["hpf-prefetch"]) < 0.8 * evenings(plain["hpf"])
    assert evenings(ours["codedcast"]) < 0.7 * evenings(plain["codedcast"])
    assert ours["codedcast"].size < ours["hpf-prefetch"].size
    sent, used = ours["codedcast"].prefetched
    assert 0.3 * sent < used < sent
    assert sum(ours["codedcast"].causes.values()) == pytest.approx(ours["codedcast"].size, rel=0.01)


def test_prefetch_costs_nothing_much_where_there_is_nothing_to_foresee():
    demand = Demand(3000, 1500, 6, size=1_500_000)
    setting = demand.lone(), 6, demand.sizes.sum() // 10
    plain, ours = (replay(*setting, policies=["codedcast"], prefetch=p) for p in (None, NIGHTS))
    assert ours["codedcast"].size <= 1.03 * plain["codedcast"].size


@pytest.mark.parametrize(("released", "sent"), [("", 1), ("90000", 1), ("400000", 0), (None, 0)])
def test_only_what_is_known_to_be_out_is_prefetched(released, sent):
    """Without a row in the table, the third episode is unknown until it is asked for."""
    size = 4_000_000
    third = "" if released is None else f"E3.mp4,1,{size},{released}\n"
    text = f"name,count,size,released\nbig,99,{20 * size},\nE1.mp4,1,{size},-5\nE2.mp4,1,{size},\n"
    table = read_counts(io.BytesIO((text + third).encode()))
    rows = [(t, "a", f"E{n}.mp4", size, 600) for n, t in ((1, 70_000), (2, 71_000), (3, 160_000))]
    ours = replay(rows, 1, 20 * size, table, policies=["codedcast"], prefetch=NIGHTS)["codedcast"]
    assert ours.prefetched == (sent * size, sent * size)


def test_releases_may_have_thousands_marks_and_must_be_of_the_traces_kind():
    table = read_counts(io.BytesIO(b"name;count;released\na;3;86.400\nb;2;1.772.323.200\n"))
    assert table.released == {"a": 86_400, "b": 1_772_323_200}
    prepare(trace := as_trace([(5, "u", "a", 100)]), np.array([1000]), table)
    assert any("not both dates or both seconds" in note for note in trace.notes)


def test_a_release_that_is_no_time_is_noted_and_does_not_refuse_the_table():
    text = "name;count;Released\na;3;soon\nb;2;2026-03-01\nc;1;n/a\n"
    table = read_counts(io.BytesIO(text.encode()))
    assert table.released == {"b": 1_772_323_200}
    assert any("line 2" in note for note in table.notes)
