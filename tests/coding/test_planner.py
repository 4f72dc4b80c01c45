from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast import zipf
from codedcast_coding.codes.arrays import Subset
from codedcast_coding.planning.plan import HPF, allot
from codedcast_coding.planning.prediction import predict
from codedcast_coding.planning.schemes import SCHEMES, explain, make_plan
from codedcast_coding.planning.search import step_bytes
from codedcast_coding.planning.simulator import Simulation, random_requests

from .helpers import scenario


def lognormal(files, sigma, median=20_000):
    return np.random.default_rng(5).lognormal(np.log(median), sigma, files).astype(np.int64)


@pytest.mark.parametrize(
    ("alpha", "files", "clients", "memory", "loads"),
    [
        (0.5, 500, 50, 50, (33.81, 8.95, 25.53, 21.55, 9.05)),
        (1.2, 1000, 100, 100, (16.62, 9.00, 19.38, 14.44, 12.11)),
        (0.6, 100, 12, 25, (5.57, 2.90, 5.40, 4.84, 2.30)),
    ],
)
def test_reference_loads(alpha, files, clients, memory, loads):
    setting = scenario(zipf(files, alpha), clients, memory)
    closed = [
        make_plan(s, setting)[1] for s in ("hpf", "decentralized", "grouped-equal", "grouped")
    ]
    assert closed == pytest.approx(loads[:4], rel=0.01)
    assert make_plan("auto", setting)[1] <= loads[4] * 1.02


@settings(max_examples=25)
@given(
    st.lists(st.integers(0, 3_000_000), min_size=1, max_size=12).filter(any),
    st.lists(st.floats(0, 12), min_size=1, max_size=6),
    st.floats(0.1, 1),
    st.integers(1, 3),
)
def test_plans_fit_their_caches_and_auto_never_loses(sizes, caches, active, batch):
    setting = scenario(
        zipf(len(sizes), 0.7), len(caches), caches, sizes, active=active, batch=batch
    )
    plans = {scheme: make_plan(scheme, setting) for scheme in SCHEMES}
    assert plans["auto"][1] <= plans["hpf"][1]
    for plan, _ in plans.values():
        for cache in setting.caches:
            for grown in (setting.sizes, setting.sizes * 2):
                prefix, coded = allot(plan, grown, cache)
                assert prefix.sum() + coded.clip(0).sum() <= cache


@pytest.mark.parametrize(
    "setting",
    [
        scenario(zipf(60, 0.6), 10, 20, lognormal(60, 0.5), active=0.5),
        scenario(zipf(60, 0.6), 6, 15, lognormal(60, 0.8), batch=4),
        scenario(zipf(40, 0.4), 7, [10, 10, 10, 10, 10, 25, 1], 20_000),
        scenario(zipf(6, 0.3), 24, 2, 20_000),
    ],
    ids=["half idle", "batches", "unequal caches", "few files"],
)
def test_prediction_matches_simulation(setting):
    plan, predicted = make_plan("auto", setting)
    simulation, random = Simulation(plan, setting), np.random.default_rng(0)
    results = [simulation.run(random_requests(setting, random)) for _ in range(150)]
    assert plan.layouts
    assert not any(result.failed for result in results)
    sent = np.mean([result.payload_bytes for result in results])
    assert sent / setting.file_bytes == pytest.approx(predicted, rel=0.1)
    assert sent < np.mean([result.hpf_bytes for result in results])


def test_one_small_cache_stays_outside():
    setting = scenario(zipf(100, 0.6), 13, [25] * 12 + [1])
    plan, _ = make_plan("auto", setting)
    assert plan.layouts == [Subset(12, 3)]
    assert "1 of 13 caches are too small" in explain(plan, setting)


def test_it_says_when_coding_will_not_help():
    setting = scenario(zipf(100, 1.5), 4, 25, active=0.25)
    assert "Coding will not help" in explain(make_plan("auto", setting)[0], setting)


def test_no_step_keeps_a_new_viewer_waiting_for_long():
    films = scenario(zipf(400, 0.4), 96, 25, 1 << 30, active=0.25)
    (free,), free_load = (plan := make_plan("auto", films))[0].layouts, plan[1]
    slow = replace(films, rate=50e6 / 8)
    (prompt,), prompt_load = (plan := make_plan("auto", slow))[0].layouts, plan[1]
    assert step_bytes(free, films) / slow.rate > 5
    assert step_bytes(prompt, films) / slow.rate < 3
    assert free_load < prompt_load < make_plan("hpf", films)[1]


def test_a_plan_for_streams_allows_for_sites_with_more_viewers_than_others():
    rounds = scenario(zipf(600, 0.8), 12, 60, size=100 << 20, batch=3)
    streams = replace(rounds, viewers=36)
    (even, _), (_, load) = make_plan("auto", rounds), make_plan("auto", streams)
    assert load * streams.file_bytes <= predict(even, streams) < predict(HPF, streams)
    assert predict(HPF, streams) == pytest.approx(36 * (100 << 20) * zipf(600, 0.8)[60:].sum())
    assert not make_plan("auto", replace(rounds, active=1 / 12, batch=1, viewers=1))[0].layouts
