"""Test what viewers cost the link, and how long they wait, on a virtual clock."""

from functools import partial

import pytest
import trio

from codedcast_client.reading.pace import Playback
from codedcast_coding.formats.playlists import Segment

from .evening import MIB, PACE, Evening

SECONDS = 80
FILM = int(SECONDS * PACE)


def viewers(evening, kind, sites=range(12)):
    if kind == "hls":
        titles = [evening.add_title(f"film{site}", SECONDS) for site in sites]
        return [(1.3 * n, evening.watch_title, site, *titles[n]) for n, site in enumerate(sites)]
    watch = partial(evening.watch_file, ranges=MIB // 2 if kind == "ranges" else None, hidden=MIB)
    return [(1.3 * n, watch, s, evening.add_file(f"film{s}", FILM)) for n, s in enumerate(sites)]


@pytest.mark.parametrize("kind", ["files", "ranges", "hls"])
def test_viewers_who_start_apart_are_coded_together(kind):
    evening = Evening()
    evening.run(*viewers(evening, kind))
    # Serving each viewer alone would take 9.5 films, and HPF would take 6.3.
    assert evening.sent < 4.7 * FILM
    assert (evening.stalled, evening.start_up < 2) == (0, True)


@pytest.mark.parametrize(("megabits", "round_trip"), [(16, 0.002), (25, 0.6)])
def test_a_link_too_slow_for_ordinary_caches_hardly_stalls(megabits, round_trip):
    evening = Evening(megabits, round_trip)
    assert evening.run(*viewers(evening, "hls")).stalled < 10


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("kind", ["files", "hls"])
def test_many_downloads_beside_a_viewer_do_not_stall_it(kind, cached):
    evening = Evening()
    bulk = [evening.add_file(f"bulk{n}", 48 * MIB, cached=cached) for n in range(8)]
    people = [(12 + delay, *rest) for delay, *rest in viewers(evening, kind, range(4))]
    evening.run(*people, *[(0, evening.get, n % 2, path) for n, path in enumerate(bulk)])
    assert (evening.stalled, evening.start_up < 3) == (0, True)


def test_a_download_goes_on_while_viewers_overload_the_link():
    evening, finished = Evening(8), []

    async def download():
        await evening.get(0, evening.add_file("book", 10 * MIB, cached=False))
        finished.append(all(player.loaded == player.length for player in evening.players))

    titles = [evening.add_title(f"film{n}", 200) for n in range(12)]
    evening.run(*[(0, evening.watch_title, n, *titles[n]) for n in range(12)], (20, download))
    assert evening.stalled > 10
    assert finished == [False]


@pytest.mark.parametrize("ending", ["leaves", "pauses"])
@pytest.mark.parametrize("kind", ["file", "hls"])
def test_a_viewer_who_stops_costs_little(kind, ending):
    evening = Evening()
    playlist, segments = evening.add_title("title", 400)
    film, read = evening.add_file("film", 200 * MIB), []

    async def sip(data):
        read.append(len(data))
        await trio.sleep(len(data) / PACE if sum(read) < 10 * MIB else 100)

    async def watch():
        with trio.move_on_after(20 if ending == "leaves" else 90):
            if kind == "file":
                await evening.get(0, film, sip)
            await evening.watch_title(0, playlist, segments[:5])

    assert sum(evening.run((0, watch)).delivered.values()) < (10 + 8) * MIB


def test_a_seek_or_a_switch_of_rendition_moves_the_read_ahead():
    evening = Evening()
    (high, fine), (low, coarse) = (evening.add_title(name, 400) for name in ("high", "low"))
    text = f"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=2\n{high}\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{low}"
    master, waits = evening.add_file("master.m3u8", len(text), text.encode()), []
    order = [*fine[:6], *coarse[6:12], *coarse[60:66]]

    async def watch():
        for playlist in (master, high, low):
            await evening.get(0, playlist)
        for path in order:
            asked_at = trio.current_time()
            await evening.get(0, path)
            waits.append(trio.current_time() - asked_at)
            await trio.sleep_until(asked_at + 4)

    evening.run((0, watch))
    assert [n for n, wait in enumerate(waits) if wait > 0.1] == [0, 6, 12]
    unused = set(evening.delivered) - {*order, master, high, low}
    assert unused <= {*fine[6:10], *coarse[12:16], *coarse[66:70]}


def test_a_player_that_skips_a_segment_needs_the_next_at_once():
    playback = Playback(Segment("0.ts", 0, 4), 6e6, 100)
    playback.on_delivered(playback.segment, 100)
    playback.on_request(following := Segment("1.ts", 4, 4), 100)
    assert playback.plays_at(following) == 104
    playback.on_request(later := Segment("3.ts", 12, 4), 101)
    assert playback.plays_at(later) < 102


@pytest.mark.parametrize("seed", range(2))
def test_viewers_who_keep_changing_titles_hardly_stall(seed):
    evening = Evening(seed=seed)
    titles = [evening.add_title(f"film{number}", SECONDS) for number in range(48)]

    async def sample(site):
        for playlist, segments in titles[site::12]:
            await evening.watch_title(site, playlist, segments[: 4 + site % 3])

    evening.run(*((1.3 * site, sample, site) for site in range(12)))
    assert evening.stalled < 1 and evening.start_up < 3


def test_two_viewers_of_one_film_at_one_site_share_it():
    evening = Evening()
    title = evening.add_title("film", SECONDS)
    evening.run((0, evening.watch_title, 0, *title), (9, evening.watch_title, 0, *title))
    assert sum(evening.delivered.values()) < 1.35 * FILM
    assert evening.stalled == 0


@pytest.mark.parametrize("seed", [0, 1])
def test_a_rush_of_newcomers_waits_and_does_not_stall_those_who_watch(seed):
    evening = Evening(16, seed=seed)
    titles = [evening.add_title(f"film{n}", 40, PACE / 2) for n in range(12)]
    evening.run(*[(1.3 * n, evening.watch_title, n, *titles[n]) for n in range(12)])
    assert evening.stalled == 0


def test_downloads_wait_for_others_steps_only_among_viewers_and_not_for_long():
    def seconds(megabits, watching):
        evening, times = Evening(megabits), []

        async def download(site):
            began = trio.current_time()
            await evening.get(site, evening.add_file(f"book{site}", 12 * MIB))
            times.append(trio.current_time() - began)

        others = viewers(evening, "files", range(3, 3 + watching))
        evening.run(*others, *[(30 + site / 2, download, site) for site in range(3)])
        return max(times)

    assert seconds(50, 0) < 5  # Sent one after another, they would take 4.8 s.
    assert seconds(50, 3) < 6
    assert seconds(50, 9) < 14
    assert seconds(1000, 9) < 2
