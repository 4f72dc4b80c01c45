"""From a live playlist's versions to a site's window, without sockets."""

import random
from itertools import count

import pytest

from codedcast_client.lookup.live import LiveWindows
from codedcast_coding.formats.playlists.live import is_live, parse_window
from codedcast_protocol.control.live import Update
from codedcast_server.delivery.audience import Audience
from codedcast_server.library.live import Version
from codedcast_server.library.live.numbering import Numbering


def hls(first, stop, names=10**6, end=""):
    lines = (f"#EXTINF:2,\nseg{number % names}.ts\n" for number in range(first, stop))
    head = f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{first}\n"
    return (head + "".join(lines) + end).encode()


class Broadcast:
    def __init__(self):
        self.numbers = count(1)
        self.numbering = Numbering("tv/a.m3u8", self.numbers, str)

    def publish(self, content, now):
        if not self.numbering.continues(window := parse_window("tv/a.m3u8", content, now)):
            self.numbering.clear()
        self.numbering.update(window, now)
        return Version(next(self.numbers), content, (), 2, self.numbering.items)


@pytest.mark.parametrize("seed", range(30))
def test_a_site_only_ever_finds_the_content_that_its_playlist_lists(seed):
    """Steps overtake each other and are lost; names wrap round, and the encoder restarts."""
    pick, broadcast, site = random.Random(seed), Broadcast(), LiveWindows()
    length, names, stop, run = pick.choice([3, 6, 999]), pick.choice([7, 10**6]), 3, 0
    names = 10**6 if length == 999 else names
    audience = Audience(broadcast.publish(hls(0, stop, names), 0))
    truth, contents, on_the_way, found = {}, {}, [], 0
    for now in range(0, 400, 2):
        run, stop = (run + 1, 1) if stop > 2 and pick.random() < 0.03 else (run, stop + 1)
        version = broadcast.publish(hls(first := max(stop - length, 0), stop, names), now)
        listed = {f"tv/seg{n % names}.ts": f"{run} {n}".encode() for n in range(first, stop)}
        truth[version.number] = listed
        for number, item in version.items.items():
            contents.setdefault(number, listed.get(item.listed.path))
        audience.on_version(version, now)
        audience.on_watch("site", item := version.items[max(version.items)], now, held=True)
        edition = audience.edition(["site"]).packed()
        on_the_way.append(Update("tv/a.m3u8", edition, item.number, (), contents[item.number]))
        audience.on_send(now, item, ["site"], listed=True)
        if pick.random() < 0.05:
            on_the_way.clear()
            audience.on_reset("site")
        pick.shuffle(on_the_way)
        while on_the_way and pick.random() < 0.7:
            site.on_update(on_the_way.pop(), now)
        if (window := site.by_name.get("tv/a.m3u8")) and window.playlist:
            assert window.playlist.data.count(b"#EXTINF") == len(truth[window.version])
            assert len(window.listed) <= length + 4
            for path, data in truth[window.version].items():
                if held := window.files.get(window.by_path[path][0].number):
                    assert held.data == data
                    found += 1
    assert found > 100


def test_a_rendition_stops_being_sent_when_nobody_asks_for_it():
    broadcast = Broadcast()
    audience = Audience(version := broadcast.publish(hls(0, 3), 0))
    audience.on_watch("a", version.items[max(version.items)], 0, held=True)
    audience.on_watch("b", None, 0, held=False)
    pushed = [
        audience.on_version(broadcast.publish(hls(n, n + 3), 2 * n), 2 * n) for n in (1, 2, 3)
    ]
    assert [len(items) for items in pushed] == [1, 1, 0]
    assert list(audience.owed.values()) == [{"a"}, {"a"}]
    assert audience.hearers(pushed[1][0], ["a", "b", "c"], 4) == ["a", "b", "c"]
    assert audience.due(pushed[0][0], 6) < audience.due(pushed[1][0], 6) < -60
    audience.prune({"a", "b"}, 60)
    assert not (audience.owed or audience.viewers(60))


def test_a_rule_lists_the_window_up_to_the_segment_that_is_being_made():
    mpd = b"""<MPD type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z"
        timeShiftBufferDepth="PT6S"><Period><AdaptationSet><Representation id="v">
        <SegmentTemplate duration="2" startNumber="0" media="$Number$.m4s"/>
        </Representation></AdaptationSet></Period></MPD>"""
    window = parse_window("a.mpd", mpd, 2_000_000_001)
    paths = [segment.path for segment in window.tracks[0].segments]
    assert paths == [f"{10**9 + n}.m4s" for n in (-3, -2, -1, 0)]
    assert (window.by_clock, window.ended, window.target) == (True, False, 2)


def test_what_is_live_and_which_names_are_a_channels():
    assert is_live("a.m3u8", hls(0, 1))
    for end in ("#EXT-X-ENDLIST\n", "#EXT-X-PLAYLIST-TYPE:VOD\n"):
        assert not is_live("a.m3u8", hls(0, 1, end=end))
    (broadcast := Broadcast()).publish(hls(98, 102), 0)
    (pattern,) = broadcast.numbering.patterns
    names = "tv/seg1000.ts", "tv/seg7.ts.tmp", "tv/segue.ts", "tv/seg1.mp4", "tv2/seg1.ts"
    assert list(map(pattern.matches, names)) == [True, True, False, False, False]
    assert [broadcast.numbering.awaits(f"tv/seg{n}.ts") for n in (5, 101, 102)] == [
        False,
        False,
        True,
    ]


def test_a_playlist_whose_name_ends_in_a_digit_does_not_claim_its_neighbours():
    numbering = Numbering("lesson2.m3u8", count(1), str)
    numbering.update(parse_window("lesson2.m3u8", hls(0, 3).replace(b"seg", b"lesson2"), 0), 0)
    (pattern,) = numbering.patterns
    assert list(map(pattern.matches, ("lesson23.ts", "lesson10.ts", "lesson21/a.ts"))) == [
        True,
        False,
        False,
    ]


def test_segments_that_are_signed_anew_are_pushed_once_and_old_ones_are_let_go():
    broadcast = Broadcast()
    audience = Audience(first := broadcast.publish(hls(0, 6), 0))
    for now in range(1, 30):
        audience.on_watch("a", audience.version.items[max(audience.version.items)], now, held=True)
        signed = hls(now, now + 6).replace(b".ts", b"-%d.ts" % now)
        assert len(audience.on_version(broadcast.publish(signed, now), now)) == 1
    assert not any(item.following for item in first.items.values())
