"""Test which title follows which, how likely it is to be watched, and how fast it is sent."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyroaring import BitMap

from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import WHOLE, SlotShare
from codedcast_coding.prefetch.foresight import Foresight, Offer
from codedcast_coding.prefetch.lanes import compatible, lacking
from codedcast_coding.prefetch.level import Level
from codedcast_coding.prefetch.order import Order, guesses
from codedcast_coding.prefetch.rules import PrefetchRules
from codedcast_server.prefetch import saved

DAY, HOUR = 86_400, 3600


def listing(titles):
    return lambda prefix, most: [each for each in sorted(titles) if each.startswith(prefix)][:most]


@pytest.mark.parametrize(
    ("series", "others"),
    [
        (
            ["a/S01E09.mp4", "a/S01E10.mp4", "a/S02E01.mp4"],
            ["a/S01E10.srt", "a/S02E10.mp4", "b/1.mp4"],
        ),
        (["Season 9/9x13 - End 1080p.mkv", "Season 10/10x01 - Part 2 1080p.mkv"], []),
        (["Episode 9.mp4", "Episode 10.mp4", "Episode 11.mp4"], ["Episode 100.mp4"]),
        (["003 sums.mp4", "005 fractions.mp4"], ["004 notes.pdf"]),
        (["talk-2026-03-01.ogg", "talk-2026-03-08.ogg"], []),
        (["ep1/master.m3u8", "ep2/master.m3u8"], ["ep2/720p.m3u8", "ep2/a/master.m3u8"]),
    ],
)
def test_titles_follow_each_other_by_their_numbers(series, others):
    order = Order(listing(series + others))
    assert order.ahead(series[0], len(series) - 1)[0] == tuple(series[1:])


@given(st.lists(st.text("ab/.019²\udc80", max_size=14), min_size=1, max_size=12))
def test_any_names_give_a_chain_of_known_titles_without_a_loop(titles):
    order = Order(listing(titles))
    order.link(titles[0], titles[-1])
    for title in titles:
        ahead, _ = order.ahead(title, 12)
        assert set(ahead) <= set(titles) - {title} and len(set(ahead)) == len(ahead)
        assert title not in guesses(title)


def test_an_origins_next_season_begins_with_its_first_episode():
    assert guesses("a/S01E09.mp4") == ["a/S01E10.mp4", "a/S02E01.mp4", "a/S02E09.mp4"]


def chosen(foresight, site, now, capacity=800, free=0):
    foresight.look_again(site)
    return foresight.choose(site, lambda title: Offer(10, 1), capacity, free, now)


def watch(foresight, site, titles, now):
    for number, title in enumerate(titles):
        foresight.on_request(site, title, now + number * HOUR / 2)


EPISODES = [f"show/E{number}.mp4" for number in range(1, 21)]


def test_one_viewing_foresees_nothing_and_two_in_order_foresee_what_fits():
    foresight = Foresight(listing(EPISODES), PrefetchRules())
    watch(foresight, "a", EPISODES[:1] * 3, 0)
    assert not chosen(foresight, "a", 2 * HOUR)
    watch(foresight, "a", EPISODES[1:2], 2 * HOUR)
    assert [each.title for each in chosen(foresight, "a", 3 * HOUR, 160)] == EPISODES[2:4]
    roomy = chosen(foresight, "a", 3 * HOUR, 160, free=30)
    assert [each.is_spared for each in roomy] == [True, True, False]
    assert not chosen(foresight, "b", 3 * HOUR) and not chosen(foresight, "a", 20 * DAY)


def test_it_stops_where_viewers_do_not_go_on():
    shows = [[f"{'s' * n}/E{episode}.mp4" for episode in range(1, 6)] for n in range(1, 200)]
    foresight = Foresight(listing([title for show in shows for title in show]), PrefetchRules())
    for day, show in enumerate(shows):
        watch(foresight, "a", show[:2], day * DAY)
        titles = [each.title for each in chosen(foresight, "a", day * DAY + HOUR)]
        assert show[2] in titles if day == 0 else day < 150 or not titles


def test_it_pauses_while_its_titles_go_unwatched_and_tries_again_later():
    foresight = Foresight(listing(EPISODES), PrefetchRules())
    foresight.due(0)
    for title in EPISODES[:12]:
        foresight.on_sent("a", title, 10)
    assert not foresight.pays
    foresight.on_request("a", EPISODES[0], 1)
    assert foresight.pays
    for title in EPISODES[12:]:
        foresight.on_sent("a", title, 10)
    assert not foresight.pays
    foresight.due(8 * DAY)
    assert foresight.pays


def test_names_that_tell_nothing_are_ordered_by_what_others_watched_next():
    titles = ["v/zq.mp4", "v/kk.mp4", "v/bt.mp4", "v/mm.mp4"]
    foresight = Foresight(listing(titles), PrefetchRules())
    for number, site in enumerate("abc"):
        watch(foresight, site, titles, number * HOUR)
    watch(foresight, "d", titles[:2], DAY)
    assert [each.title for each in chosen(foresight, "d", DAY + HOUR)] == titles[2:]


def test_what_was_learned_gives_the_same_choice_after_it_is_saved(tmp_path):
    before, after = (Foresight(listing(EPISODES[:9]), PrefetchRules()) for _ in range(2))
    before.order.link(EPISODES[8], "bonus\udc80.mp4")
    for number, site in enumerate("abc"):
        watch(before, site, [*EPISODES[number:7], "v/x", "v/y"], 0)
        before.on_sent(site, EPISODES[7], 10)
        before.level.on_read(1000, number)
    saved.take(before, 6 * HOUR).save(tmp_path)
    saved.load(tmp_path).restore(after)
    assert chosen(after, "b", 7 * HOUR) == chosen(before, "b", 7 * HOUR) != []
    assert saved.take(after, 0) == saved.take(before, 0)


def test_the_night_is_filled_to_a_share_of_the_evening():
    level, sent = Level(DAY, 0.75), [0] * 72
    for second in range(0, 3 * DAY, 10):
        level.on_read(read := 4000 if second % DAY >= 15 * HOUR else 1000, second)
        sent[second // HOUR] += read
        while not level.wait(second) and sent[second // HOUR] < 1e7:
            level.on_prefetched(500)
            sent[second // HOUR] += 500
    assert sent[49:63] == pytest.approx([0.75 * 400 * HOUR] * 14, rel=0.02)
    assert sent[64:] == [400 * HOUR] * 8


SETS = st.sets(st.integers(0, 7)).map(BitMap)


@given(st.lists(st.tuples(SETS, SETS, st.integers(0, 7)), min_size=1, max_size=6))
def test_every_receiver_of_a_step_can_cancel_all_that_rides_in_it(sites):
    shares = [SlotShare(Subset(6, 2), slot) for slot in range(len(sites))]
    offers = [
        ({share: coded, WHOLE: whole}, share, BitMap([number]))
        for share, (coded, whole, number) in zip(shares, sites, strict=True)
    ]
    (held, share, stripes), *offered = offers
    held[share] |= stripes
    joined = [offered[place] for place in compatible([(held, share)], stripes, offered)]
    everything = stripes.union(*(numbers for *_, numbers in joined))
    assert not any(lacking(held, share, everything) for held, share, _ in [offers[0], *joined])
