"""Test the cache of small objects, and the clock that lasts through restarts, on real files."""

import random
import sqlite3
import time
from contextlib import closing

import pytest
import trio

from codedcast_host.clock import LastingClock
from codedcast_host.objects import ObjectCache, Tier
from codedcast_host.objects import cache as cache_module
from codedcast_host.objects.table import ObjectTable, Row, is_under, mark_of


class Texts:
    def dumps(self, value):
        return value

    def content(self, value):
        return len(value)

    def loads(self, data):
        return "only", data


def add(table, urls, room, tier=Tier.ASKED):
    table.write([], urls, [Row(url, tier, bytes(700), 700) for url in urls], room)


def held(table, urls):
    return {row.url for row in table.load(urls)}


def numbered(prefix, count):
    return [f"{prefix}{number:04}" for number in range(count)]


def test_errors_and_overheard_objects_cannot_push_out_what_was_asked_for(tmp_path):
    with closing(ObjectTable(tmp_path / "objects")) as table:
        add(table, asked := numbered("a", 80), 100_000)
        for tier in (Tier.ERROR, Tier.OVERHEARD):
            for start in range(10):
                add(table, numbered(f"{tier}{start}", 50), 100_000, tier)
        assert held(table, asked) == set(asked) and sum(table.totals.sizes) <= 100_000
        assert table.totals.rows[Tier.ERROR] == 0 < table.totals.rows[Tier.OVERHEARD]


def test_what_is_read_again_outlasts_a_scan_and_a_restart(tmp_path):
    hot = numbered("hot", 20)
    for start in range(12):
        with closing(ObjectTable(tmp_path / "objects")) as table:
            add(table, hot if start == 0 else numbered(f"cold{start}", 30), 100_000)
            table.marks.update(map(mark_of, hot))
            table.save_marks()
            assert held(table, hot) == set(hot)
    assert (tmp_path / "objects").stat().st_size < 2 * 100_000


def test_a_damaged_row_or_file_is_only_a_miss(tmp_path):
    with closing(ObjectTable(path := tmp_path / "objects")) as table:
        add(table, ["a", "b"], 100_000)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE objects SET data = x'00' WHERE url = x'61'")
    with closing(ObjectTable(path)) as table:
        assert held(table, ["a", "b"]) == {"b"}
    path.write_bytes(random.Random(0).randbytes(path.stat().st_size))
    with closing(ObjectTable(path)) as table:
        add(table, ["c"], 100_000)
        assert (held(table, ["a", "b", "c"]), sum(table.totals.rows)) == ({"c"}, 1)


def test_a_large_purge_holds_at_once_and_goes_on_after_a_restart(tmp_path):
    gone, kept = numbered("maps/", 3500), ["maps-old", "mapsa/b", "other"]
    with closing(ObjectTable(tmp_path / "objects")) as table:
        add(table, gone + kept, 10**8)
        table.write(["maps"], ["maps/new"], [Row("maps/new", Tier.ASKED, b"")], 10**8)
        assert table.totals.purges
    with closing(ObjectTable(tmp_path / "objects")) as table:
        for _ in range(5):
            assert held(table, [*gone, *kept, "maps/new"]) == {*kept, "maps/new"}
            table.write([], [], [], 10**8)
        assert (table.totals.purges, sum(table.totals.rows)) == ([], 4)


@pytest.mark.parametrize("seed", range(4))
async def test_the_cache_gives_what_a_dictionary_would(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(cache_module, "_MEMORY_BYTES", 10_000)
    generator, model = random.Random(seed), {}
    urls = [f"{folder}/{number}" for folder in "abc" for number in range(8)]

    async def act(cache):
        for _ in range(60):
            url, choice = generator.choice(urls), generator.random()
            group = await cache.open(url)
            assert group.get("only") == model.get(url)
            if choice < 0.5:
                model[url] = generator.randbytes(100)
                cache.put(group, "only", model[url], 100, Tier.ASKED)
            elif choice < 0.6:
                model.pop(other := generator.choice(urls), None)
                cache.discard(other)
            elif choice < 0.65:
                cache.purge(url[0])
                for each in [each for each in model if is_under(each, url[0])]:
                    del model[each]
            elif choice < 0.8:
                await cache.flush()

    for _ in range(3):
        with closing(
            ObjectCache(ObjectTable(tmp_path / "objects"), Texts(), lambda: 10**6, pytest.fail)
        ) as cache:
            async with trio.open_nursery() as background:
                background.start_soon(cache.run)
                async with trio.open_nursery() as nursery:
                    for _ in range(4):
                        nursery.start_soon(act, cache)
                background.cancel_scope.cancel()


@pytest.mark.parametrize(("away", "age"), [(100, 100), (-100, None), (-1e9, None)])
async def test_an_age_lasts_through_a_restart_unless_the_clock_is_wrong(
    tmp_path, monkeypatch, away, age
):
    clock = LastingClock(tmp_path / "clock")
    await clock.save()
    stored, real = clock.lasting(trio.current_time()), time.time
    monkeypatch.setattr(time, "time", lambda: real() + away)
    for _ in range(2):  # A wrong clock is still distrusted after a second restart.
        clock, now = LastingClock(tmp_path / "clock"), trio.current_time()
        then = clock.steady(stored, now)
        assert (round(now - then, -1) if clock.trusts(then) else None) == age
        await clock.save()


async def test_a_clock_that_is_set_forward_later_shows_a_longer_outage(
    tmp_path, monkeypatch, nursery
):
    await (clock := LastingClock(tmp_path / "clock")).save()
    earlier, real = clock.lasting(trio.current_time()), time.time
    clock = LastingClock(tmp_path / "clock")
    await trio.sleep(0.01)
    then, later = clock.steady(earlier, trio.current_time()), trio.current_time()
    assert clock.trusts(then)
    monkeypatch.setattr(time, "time", lambda: real() + 86_400)
    nursery.start_soon(clock.run)
    await trio.sleep(0.01)
    assert (clock.trusts(then), clock.trusts(later)) == (False, True)
