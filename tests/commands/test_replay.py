"""Test `replay`, and through it the cache policy on whole traces."""

import io
import json
import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast import InputError
from codedcast.processes import alongside
from codedcast.replay import comparison
from codedcast.replay.summary import Outcome, verdict
from codedcast_coding.formats.popularity import Counts, read_trace
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.scheduler import SchedulerRules

from ..traces import DAY, Demand, replay, write_trace

MIB = 1 << 20


def command(*arguments, **more):
    line = [sys.executable, "-m", "codedcast", "replay", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, **more)


@pytest.mark.parametrize("kind", ["lone", "own_favourites", "own_bursts", "crawl", "news"])
def test_we_are_close_to_the_better_ordinary_cache_on_any_demand(kind):
    demand = Demand(4000, 600, 4, seed=7)
    lru, hpf, ours = replay(getattr(demand, kind)(), 4, demand.sizes.sum() / 10, None, DAY).values()
    assert ours.size <= (0.9 if kind == "news" else 1.1) * min(lru.size, hpf.size)


def test_the_baselines_and_the_warm_up_by_hand():
    rows = [(0, "a", "x", 1000), (1, "b", "x", 1000), (2, "a", "x", 1000), (3, "a", "y", 1500)]
    rows += [(DAY + 1, "a", "x", 1000), (DAY + 2, "c", "y", 1500)]
    lru, hpf, _ = replay(rows, 2, 2000).values()
    assert (lru.size, hpf.size) == (6000, 4500 + 2000 + 500)
    assert replay(rows, 2, 2000, warm_up=DAY + 2)["lru"].size == 1500
    assert lru.peak == 3500 * 8 / 600


def evening(films, seconds):
    table = Counts(
        dict.fromkeys(names := [f"f{n:02}" for n in range(24)], 1), dict.fromkeys(names, films)
    )
    return [(1.3 * n, f"u{n}", names[2 * n + 1], films, seconds) for n in range(12)], table


def test_viewers_are_coded_together_and_do_not_stall_where_ordinary_caches_do():
    rows, table = evening(80 * MIB, 160)
    _, hpf, _, ours = replay(rows, 12, 488 * MIB, table, rate=3e6).values()
    assert 2.25 < ours.size / (80 * MIB) < 3.6
    assert (hpf.size, len(ours.stalls)) == (9 * 80 * MIB, 12)
    assert sum(ours.stalls) < 10 < 100 < sum(hpf.stalls)


def test_a_scale_model_agrees_with_the_real_size(monkeypatch):
    rows, table = evening(600 * MIB, 1200)
    real = replay(rows, 12, 3620 * MIB, table, policies=["codedcast"])["codedcast"].size
    monkeypatch.setattr("codedcast.replay.workload._MODELS", [(700, 32 * MIB)])
    assert replay(rows, 12, 3620 * MIB, table, policies=["codedcast"])[
        "codedcast"
    ].size == pytest.approx(real, rel=0.06)


def test_every_policy_is_charged_for_what_is_watched_and_the_players_buffer():
    rows = [(0, "a", "x", 1000 * MIB, 1000, 100, 50), (500, "a", "x", 1000 * MIB, 1000, 130, 100)]
    lru, hpf, ours = replay(rows, 1, 500 * MIB).values()
    assert (lru.size, hpf.size) == (140 * MIB, 170 * MIB)
    assert 140 * MIB <= ours.size <= 150 * MIB
    assert sum(ours.causes.values()) == pytest.approx(ours.size)
    assert 0 < ours.causes["unplayed"] < ours.causes["starts"] < ours.causes["tail"]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("900,900,", "line 2: playing starts at 900 s"),
        (",0,5", "column seconds"),
        ("9,0,-1", "watched"),
    ],
)
def test_impossible_viewings_are_refused(cells, cause):
    with pytest.raises(InputError, match=cause):
        read_trace(
            io.BytesIO(f"time,client,name,size,seconds,from,watched\n0,a,x,5,{cells}\n".encode())
        )


def test_an_evening_of_video_keeps_its_gain_and_adapting_costs_it_little():
    demand, size = Demand(250, 120, 8, seed=3, alpha=0.7), 60 * MIB
    demand.sizes[:] = size
    times, clients = demand.times / demand.times[-1] * 3600, demand.random.integers(8, size=250)
    rows = [(*row, 480) for row in demand.rows(demand.ranks, times, clients)]
    _, hpf, static, ours = replay(rows, 8, 30 * size, demand.table()).values()
    assert ours.size < 1.03 * static.size < 0.9 * hpf.size
    assert ours.peak < 1.05 * static.peak < 0.95 * hpf.peak


def test_the_verdict_tells_of_a_higher_peak():
    outcomes = {name: Outcome(0) for name in ("lru", "hpf", "codedcast")}
    for name, seconds in (("lru", 1200), ("hpf", 1200), ("codedcast", 0)):
        outcomes[name].send(1000 if seconds else 600, 0, seconds)
    assert verdict(outcomes).endswith(
        "40% less than the better ordinary cache (LRU). Its peak would be 20% higher than LRU's."
    )


def test_viewers_come_to_be_coded_with_nothing_placed():
    demand = Demand(240, 24, 12, alpha=0.3)
    rows = [(n * 5, f"u{n % 12}", f"f{rank}", 30 * MIB, 60) for n, rank in enumerate(demand.ranks)]
    lru, hpf, ours = replay(rows, 12, 180 * MIB, warm_up=600).values()
    assert "began to code" in ours.plan
    assert ours.size < 0.65 * min(lru.size, hpf.size)


def test_the_command_gives_figures_a_verdict_and_a_plot(tmp_path):
    trace = write_trace(tmp_path / "t.csv", evening(8 * MIB, 16)[0])
    options = trace, "--clients", 12, "--cache-size", "48MiB", "--popularity", "uniform"
    result = json.loads(command(*options, "--json").stdout)
    assert result["prediction"]
    assert result["policies"]["lru"]["bytes"] == 48 * MIB
    static = result["policies"]["static"]
    assert sum(static["bytes_by_cause"].values()) == pytest.approx(static["bytes"], abs=5)
    assert result["policies"]["hpf"]["peak_bits_per_second"] > 0
    text = command(*options, "--rate", "20Mbit", "--plot", tmp_path / "load.svg").stdout
    assert text.startswith("Predictions for 12 requests")
    assert "stalls" in text
    assert text.splitlines()[-1].startswith("Verdict: codedcast would")
    assert "Predicted load" in (tmp_path / "load.svg").read_text()


def test_a_log_on_standard_input_with_its_own_spelling_of_the_names(tmp_path):
    line = '{} - - [03/Mar/2026:10:00:0{} +0100] "GET /files/a%20b HTTP/1.1" 200 5000 "-" "x"\n'
    log = "".join(line.format(f"192.0.2.{n}", n) for n in range(3))
    options = "-", "--clients", 2, "--json", "--cache-size"
    policies = json.loads(command(*options, "1MB", input=log).stdout)["policies"]
    assert [each["bytes"] for each in policies.values()] == [10_000, 15_000, 5000]
    (table := tmp_path / "p.csv").write_text("name,count\na b,5\nother,1\n")
    filled = json.loads(command(*options, "1MB", "--popularity", table, input=log).stdout)
    assert {each["bytes"] for each in filled["policies"].values()} == {0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("time,client,size\n1,u,5", "line 1: the header lacks name"),
        ("time,client,name,size\n", "line 1: no request"),
        ("time,client,name,size\n1,u,a,5\n\nsoon,u,a,5", "line 4: the time 'soon' is neither"),
        ("time,client,name,size\n1,u,a,5\n2026-01-01,u,a,5", "line 3: .* mixes dates and seconds"),
        ("time,client,name,size\n1,u,a,-5", "line 2: the size '-5' is negative"),
        ("time,client,name,size\n1,u,a,1.000", "line 2: the size '1.000' could have a thousands"),
        ("time;client;name;size\n1,5;u;a;1\n1.200;u;a;1", "line 3: .* another decimal mark"),
        ("time,client,name,size\n1,u,a,5\nlost some\n2,u,a,5", "line 3: the client is missing"),
        ("time,client,name,size\n# note\n#REF!,u,a,5", "line 3: the time '#REF!'"),
        ("time,client,name,size\n1,u,,5", "line 2: the name is missing"),
        ("time,client,name,size\n1,u,a,5,000", "line 2: 5 cells where the header has 4"),
        ("time,client,name,size,seconds\n1,u,a,5,nan", "line 2: the seconds 'nan'"),
        ('time,client,name,size\n1,u,"a,5\n2,u,b,5\n3,u,b,5', "line 2: a quote is opened"),
        ('h - - [31/Foo/2026:10:00:00 +0000] "GET /a HTTP/1.1" 200 5', "line 1: the time"),
    ],
)
def test_a_bad_trace_gets_its_line_and_cause(text, message):
    with pytest.raises(InputError, match=message):
        read_trace(io.BytesIO(text.encode()))


@given(
    st.lists(
        st.tuples(
            st.floats(0, 3 * DAY),
            st.sampled_from("abc"),
            st.sampled_from("vwxyz"),
            st.sampled_from([1, 70_000, 3 * MIB + 1]),
            st.sampled_from([0, 0, 0.1, 30]),
        ),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from([0, 100_000, 4 * MIB]),
    st.sampled_from([None, 4000, 1e6]),
    st.sampled_from([None, "uniform"]),
)
def test_any_trace_ends_with_every_viewer_served_and_no_byte_sent_twice(rows, size, rate, law):
    sizes = {name: max(r[3] for r in rows if r[2] == name) for _, _, name, _, _ in rows}
    ours = replay(rows, 2, size, law, rate=rate)["codedcast"]
    assert len(ours.stalls) == sum(row[4] > 0 for row in rows)
    assert ours.size <= sum(sizes[row[2]] for row in rows)


def test_a_log_without_sizes_takes_them_from_an_option_or_a_table(tmp_path):
    log = (
        "#Fields: date time c-ip cs-uri-stem\n2026-03-03 10:00:00 h /a\n2026-03-03 10:00:01 i /b\n"
    )
    options = "-", "--clients", 2, "--json", "--cache-size", "1MB"
    (table := tmp_path / "p.csv").write_text("name,count,size\na,5,700\n")
    assumed = command(*options, input=log)
    assert "2 files have no size, and count as 8,388,608 bytes; give --file-size" in assumed.stderr
    given = command(*options, "--file-size", "5kB", "--popularity", table, input=log)
    assert json.loads(given.stdout)["requested_bytes"] == 5700


def test_the_rules_can_be_varied():
    rows, table = evening(8 * MIB, 40)
    cost = replay(rows, 12, 49 * MIB, table)["codedcast"].size
    alone = SchedulerRules(window=0, sweeps=False, batch_seconds=0)
    assert replay(rows, 12, 49 * MIB, table, rules=alone)["codedcast"].size > 1.2 * cost
    rows, deaf = [(n, f"u{n}", "one", MIB) for n in range(4)], CacheRules(overhearing=False)
    costs = [replay(rows, 4, MIB, cache_rules=r)["codedcast"].size for r in (CacheRules(), deaf)]
    assert costs == [MIB, 4 * MIB]


def test_policies_give_the_same_in_processes_of_their_own(monkeypatch):
    demand = Demand(300, 60, 4, seed=1)
    setting = demand.lone(), 4, demand.sizes.sum() / 5, demand.table()
    in_turn = replay(*setting)
    monkeypatch.setattr(comparison, "_PARALLEL_STRIPES", 0)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(3))
    assert list(replay(*setting).items()) == list(in_turn.items())


def test_work_is_done_by_a_child_or_after_its_death_by_the_parent():
    parent = os.getpid()
    with (
        alongside(os.getpid) as child,
        alongside(lambda: parent if os.getpid() == parent else os._exit(1)) as mortal,
    ):
        assert (child() != parent, mortal()) == (True, parent)
