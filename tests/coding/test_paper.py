"""Check the paper's worked values, through the public API and on real bytes."""

import doctest
from itertools import product
from math import comb
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import codedcast
from codedcast_coding.codes.shares import FRACTION_UNIT, RandomShare, Scatter
from codedcast_coding.planning.schemes import SCHEMES, make_plan
from codedcast_coding.planning.simulator import Simulation, random_requests
from codedcast_coding.steps import RandomStep, Request

from ..marks import needs_raptorq
from .helpers import World, scenario

EXAMPLE_1 = [2 / 3, 1 / 3]


def test_example_1_hpf():
    assert codedcast.hpf_rate(EXAMPLE_1, 1, 2, multicast=False) == pytest.approx(2 / 3)
    assert codedcast.hpf_rate(EXAMPLE_1, 1, 2) == pytest.approx(5 / 9)


@pytest.mark.parametrize(("scheme", "load"), [("auto", 1 / 2), ("hpf", 5 / 9)])
def test_example_1_on_real_bytes(scheme, load):
    setting = scenario(EXAMPLE_1, 2, 1, size=4096)
    simulation, expected = Simulation(make_plan(scheme, setting)[0], setting), 0
    for first, second in product(range(2), repeat=2):
        result = simulation.run([(0, first), (1, second)])
        assert result.verified == 2
        expected += EXAMPLE_1[first] * EXAMPLE_1[second] * result.payload_bytes / 4096
    assert expected == pytest.approx(load)


@pytest.mark.parametrize("memory", [0.4, 1, 1.5])
def test_example_2_transmissions_and_rate(memory):
    world, layout = World(), Scatter(0, int(memory / 2 * FRACTION_UNIT), 8)
    a, b = world.stripe(1 << 19), world.stripe(1 << 19)
    one, two = RandomShare(layout, 1), RandomShare(layout, 2)

    def part(stripe, in_one, in_two):
        pieces = np.frombuffer(world.library[stripe], np.uint64)
        return pieces[(one.mask(stripe) == in_one) & (two.mask(stripe) == in_two)]

    a_2, b_1 = part(a, False, True), part(b, True, False)
    length = max(len(a_2), len(b_1))
    mixed = np.pad(a_2, (0, length - len(a_2))) ^ np.pad(b_1, (0, length - len(b_1)))
    payload = RandomStep(layout, (Request(1, a), Request(2, b))).encode(world.library.__getitem__)
    assert (
        payload == np.concatenate([part(a, False, False), part(b, False, False), mixed]).tobytes()
    )
    rate = memory / 2 * (1 - memory / 2) + 2 * (1 - memory / 2) ** 2
    assert codedcast.peak_rate(memory, 2, 2) == pytest.approx(rate)
    assert len(payload) / a.size == pytest.approx(rate, rel=0.015)


def measured(scheme, setting, requests):
    result = Simulation(make_plan(scheme, setting)[0], setting).run(requests)
    assert result.failed == 0
    return result.payload_bytes / setting.file_bytes


def test_algorithm_1_approaches_its_formula_as_files_grow():
    requests, ideal = [(n, n) for n in range(7)], codedcast.peak_rate(3, 10, 7)
    excess = [
        measured("decentralized", scenario([1] * 10, 7, 3, size), requests) / ideal - 1
        for size in (1 << 10, 1 << 13, 1 << 16, 1 << 23)
    ]
    assert excess == sorted(excess, reverse=True)
    assert excess[0] > 0.2
    assert 0 < excess[-1] < 0.02


@needs_raptorq
def test_algorithm_1_takes_linear_combinations_when_files_are_few():
    load = measured(
        "decentralized", scenario([1, 1], 10, 0.4, 1 << 17), [(n, n % 2) for n in range(10)]
    )
    assert load == pytest.approx(codedcast.peak_rate(0.4, 2, 10), rel=0.02)
    assert codedcast.peak_rate(0.4, 2, 10) == pytest.approx(1.6)


def test_algorithm_1_with_more_clients_than_bits_in_a_word():
    assert (
        measured("decentralized", scenario([1] * 70, 70, 66, 2048), [(n, n) for n in range(70)]) < 5
    )


def test_zipf_one_half_has_five_groups():
    groups = codedcast.popularity_groups(codedcast.zipf(500, 0.5))
    assert [len(group) for group in groups] == [4, 16, 64, 256, 160]
    assert len(codedcast.popularity_groups(codedcast.zipf(500, 0.5), factor=4)) == 3


@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=8), st.floats(0, 8))
@settings(max_examples=15)
def test_hpf_is_the_best_plan_for_one_client(weights, memory):
    setting = scenario(sorted(weights, reverse=True), 1, memory)
    rates = {scheme: make_plan(scheme, setting)[1] for scheme in SCHEMES}
    assert rates["hpf"] == pytest.approx(codedcast.hpf_rate(weights, memory, 1), abs=1e-6)
    assert rates["hpf"] <= min(rates.values()) + 1e-6
    assert not make_plan("auto", setting)[0].layouts


def theorem_1(weights, groups, memory, clients):
    """Compute Theorem 1's rate exactly as the paper writes it, to check the fast code against."""
    total = 0
    for group, share in zip(groups, memory, strict=True):
        chance, files = sum(weights[n] for n in group) / sum(weights), len(group)
        for k in range(1, clients + 1):
            left = max(1 - share / files, 0)
            rate = left * min(files / share * (1 - left**k), files) if share else min(files, k)
            total += comb(clients, k) * chance**k * (1 - chance) ** (clients - k) * rate
    return total


@given(st.lists(st.floats(0.01, 1), min_size=7, max_size=7), st.floats(0.1, 6), st.integers(1, 12))
@settings(max_examples=20)
def test_the_optimiser_is_no_worse_than_brute_force(weights, memory, clients):
    groups = [(3,), (0, 5), (1, 2, 4, 6)]
    found = codedcast.grouped_rate(weights, memory, clients, groups=groups)
    splits = [(a, b, 30 - a - b) for a in range(31) for b in range(31 - a)]
    brute = min(theorem_1(weights, groups, np.array(s) * memory / 30, clients) for s in splits)
    assert sum(found.memory) <= memory * (1 + 1e-9)
    assert found.rate == pytest.approx(theorem_1(weights, groups, found.memory, clients))
    assert found.rate <= brute + 1e-6


def test_the_optimiser_with_a_group_for_each_file():
    chances, singles = codedcast.zipf(400, 0.6), [[n] for n in range(400)]
    found = codedcast.grouped_rate(chances, 200, 20, groups=singles)
    assert found.rate == pytest.approx(codedcast.hpf_rate(chances, 200, 20))


def test_the_bounds_are_in_order():
    setting = codedcast.zipf(200, 0.8), 30, 25
    best = codedcast.grouped_rate(*setting).rate
    assert (
        0
        < codedcast.lower_bound(*setting)
        < best
        < codedcast.grouped_rate(*setting, jensen=True).rate
    )
    assert best < codedcast.grouped_rate(*setting, memory="equal").rate
    assert codedcast.lower_bound([1] * 20, 5, 8) == pytest.approx(
        codedcast.peak_rate(5, 20, 8) / 864
    )


def test_both_two_group_thresholds():
    chances = codedcast.zipf(60, 1.3)
    threshold = codedcast.two_group_rate(chances, 4, 10, split="threshold")
    assert len(threshold.groups[0]) == np.count_nonzero(10 * 4 * chances >= 1)
    brute = min(theorem_1(chances, [range(n), range(n, 60)], [4, 0], 10) for n in range(1, 60))
    assert codedcast.two_group_rate(chances, 4, 10).rate == pytest.approx(brute)
    assert brute <= threshold.rate + 1e-9


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("files", "clients", "memory"), [(9, 4, 2.5), (9, 4, 0), (3, 4, 7), (1, 3, 0.5), (5, 1, 2)]
)
def test_every_scheme_delivers_at_the_edges(scheme, files, clients, memory):
    setting = scenario(codedcast.zipf(files, 1), clients, memory, size=5000)
    load = measured(scheme, setting, random_requests(setting, np.random.default_rng(1)))
    assert load <= min(files, clients)
    assert load == 0 or memory < files


@pytest.mark.parametrize(
    "call",
    [
        lambda: codedcast.hpf_rate([1, 2], 1, 0),
        lambda: codedcast.hpf_rate([1, 2], -1, 2),
        lambda: codedcast.hpf_rate([0, 0], 1, 2),
        lambda: codedcast.peak_rate(float("nan"), 2, 2),
        lambda: codedcast.popularity_groups([1, 2], factor=1),
        lambda: codedcast.grouped_rate([1, 2], 1, 2, groups=[[0], [0]]),
        lambda: codedcast.grouped_rate([1, 9], 1, 2, memory=[1, 1]),
    ],
)
def test_impossible_parameters(call):
    with pytest.raises(codedcast.InputError):
        call()


def test_the_example_in_the_manual():
    page = Path(__file__).parents[2] / "docs" / "api.md"
    assert tuple(doctest.testfile(str(page), module_relative=False)) == (0, 5)
    assert all(name in page.read_text() and getattr(codedcast, name) for name in codedcast.__all__)
