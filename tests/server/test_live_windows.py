"""Test how a live playlist's versions become a site's window of segments, without sockets."""

import random
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_client.lookup.live import LiveWindows
from codedcast_coding.formats.playlists.live import is_live, parse_window, without_parts
from codedcast_coding.stripes import checksum
from codedcast_protocol.control.live import Update
from codedcast_server.delivery.audience import Audience
from codedcast_server.library.live import Version
from codedcast_server.library.live.names import Templates, patterns_of
from codedcast_server.library.live.numbering import Numbering, Order


def hls(first, stop, names=10**6, end=""):
    lines = (f"#EXTINF:2,\nseg{number % names}.ts\n" for number in range(first, stop))
    head = f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{first}\n"
    return (head + "".join(lines) + end).encode()


def parse(path, content, now=0):
    return parse_window(path, content, lambda began: now - began)


def mpd(periods, attributes='timeShiftBufferDepth="PT6S"'):
    start = 'availabilityStartTime="1970-01-01T00:00:00Z"'
    return f'<MPD type="dynamic" {start} {attributes}>{periods}</MPD>'.encode()


def period(attributes, template, timeline="", base=""):
    return f"""<Period {attributes}><BaseURL>{base}</BaseURL><AdaptationSet><Representation id="v">
        <SegmentTemplate {template}>{timeline}</SegmentTemplate>
        </Representation></AdaptationSet></Period>"""


def paths(window):
    return [segment.path for track in window.tracks for segment in track.segments]


class Broadcast:
    def __init__(self):
        self.numbers = count(1)
        self.numbering = Numbering(self.numbers, str)

    def publish(self, content, now):
        if self.numbering.order(window := parse("tv/a.m3u8", content)) is not Order.LATER:
            self.numbering.clear()
        self.numbering.update(window, now)
        return Version(next(self.numbers), content, (), 2, self.numbering.items)


@pytest.mark.parametrize("seed", range(30))
def test_a_site_only_ever_finds_the_content_that_its_playlist_lists(seed):
    """Steps are reordered and lost, segment names wrap round, and the encoder restarts."""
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


def test_a_rule_lists_the_window_up_to_the_segment_after_the_one_being_made():
    content = mpd(period("", 'duration="2" startNumber="0" media="$Number$.m4s"'))
    window = parse("a.mpd", content, 2_000_000_001)
    assert paths(window) == [f"{10**9 + n}.m4s" for n in (-3, -2, -1, 0, 1)]
    assert (window.by_clock, window.ended, window.target) == (True, False, 2)
    assert (parse("a.mpd", content, -99).target, paths(parse("a.mpd", content, -99))) == (2, [])


@pytest.mark.parametrize("field", ["$Number%04d$", "$Time$"])
def test_a_name_tells_which_segment_of_a_rule_it_is(field):
    template = f'timescale="10" presentationTimeOffset="70" startNumber="5" media="v{field}.m4s"'
    timeline = '<SegmentTimeline><S t="70" d="30"/><S d="20" r="-1"/></SegmentTimeline>'
    window = parse("a.mpd", mpd(period('start="PT100S"', template, timeline)), 110)
    templates = Templates(window, str)
    for segment in window.tracks[0].segments[1:]:
        path, end = templates.find(segment.path)
        assert (path, end) == (segment.path, pytest.approx(segment.start + segment.seconds))
    assert not any(map(templates.find, ("v1.m4s", "v.m4s", "w900.m4s", f"v{'9' * 5000}.m4s")))


def test_periods_on_another_host_or_without_a_time_are_left_out():
    own = 'duration="2" media="{}$Number$.m4s"'.format
    # An advertisement break cuts this period short.
    periods = period('start="PT0S" duration="PT60S"', own("a"))
    periods += period('start="PT4S"', own("b"), base="https://ads.example/?token=secret")
    periods += period('start="PT6S"', own("c")) + period("", own("d"))
    window = parse("a.mpd", mpd(periods, ""), 7)
    assert paths(window) == ["a1.m4s", "a2.m4s", "c1.m4s", "c2.m4s"]
    assert window.unused == "'https://ads.example/' is outside the library"


def test_gaps_odd_titles_and_a_target_with_a_fraction():
    content = hls(7, 10).replace(b"DURATION:2", b"DURATION:2.0")
    content = content.replace(b",\nseg7", ",one\u2028two\nseg7".encode())
    window = parse("a.m3u8", content.replace(b"seg8", b"#EXT-X-GAP\nseg8"))
    assert (paths(window), window.ends) == (["seg7.ts", "", "seg9.ts"], {"a.m3u8": 9})
    assert (window.target, window.unused) == (2, "")


def test_an_advertisement_does_not_make_a_channel_claim_its_neighbours():
    window = parse("tv/a.m3u8", hls(0, 3, end="#EXTINF:2,\n../ads/spot1.ts\n"))
    patterns = list(patterns_of("tv/a.m3u8", window, str))
    claimed = [any(p.matches(n) for p in patterns) for n in ("tv/seg9.ts", "films/1.ts")]
    assert claimed == [True, False]


def test_which_versions_may_be_a_lagging_nodes():
    (broadcast := Broadcast()).publish(hls(50, 56), 0)
    order = broadcast.numbering.order
    versions = hls(51, 57), hls(50, 56), hls(47, 53), hls(0, 1)
    assert [order(parse("tv/a.m3u8", each)).name for each in versions] == [
        *("LATER", "LATER", "LAGGING", "RESTARTED")
    ]
    rule = period("", 'duration="2" media="$Number$.m4s"')
    old, new = (parse("a.mpd", mpd(rule, f'publishTime="{y}-01-01"'), 9) for y in (2001, 2002))
    broadcast.numbering.update(new, 0, 9)
    assert order(old) is Order.LAGGING


def test_players_keep_their_hold_back_and_are_offered_no_blocking():
    control = "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=1{}\n".format
    assert without_parts(hls(0, 1, end=control(""))) == hls(0, 1)
    kept = hls(0, 1, end="#EXT-X-SERVER-CONTROL:HOLD-BACK=12.0\n")
    assert without_parts(hls(0, 1, end=control(",HOLD-BACK=12.0"))) == kept


def test_a_digest_finds_its_content_in_either_order():
    for order in (1, -1):
        site, same = LiveWindows(), Update("b", number=2, same_as=checksum(b"data"))
        for update in [Update("a", number=1, data=b"data"), same][::order]:
            site.on_update(update, 0)
        site.on_update(Update("b", number=3, same_as=checksum(b"other")), 0)
        assert {n: file.data for n, file in site.by_name["b"].files.items()} == {2: b"data"}


@given(st.data(), st.sampled_from(["a.m3u8", "a.mpd"]))
def test_any_damaged_playlist_gives_a_window(data, path):
    rule = period('start="PT0S"', 'timescale="10" duration="20" media="$Number$.m4s"')
    content = bytearray(mpd(rule) if path == "a.mpd" else hls(3, 6))
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        piece = data.draw(
            st.sampled_from([b"", b"0", b"-", b"9" * 400, b"\n", b"\xff", b"e", b"#"])
        )
        content[at : at + data.draw(st.integers(0, 3))] = piece
    window = parse(path, bytes(content), 100)
    Numbering(count(1), str).update(window, 0, 100)
    assert 0.5 <= window.target <= 60


def test_what_is_live_and_which_names_are_a_channels():
    assert is_live("a.m3u8", hls(0, 1))
    for end in ("#EXT-X-ENDLIST\n", "#EXT-X-PLAYLIST-TYPE:VOD\n"):
        assert not is_live("a.m3u8", hls(0, 1, end=end))
    assert not is_live("a.m3u", b"#EXTM3U\n#EXTINF:-1,News\nhttp://tv.example/1")
    (pattern,) = patterns_of("tv/a.m3u8", parse("tv/a.m3u8", hls(98, 102)), str)
    names = "tv/seg1000.ts", "tv/seg7.ts.tmp", "tv/segue.ts", "tv/seg1.mp4", "tv2/seg1.ts"
    assert list(map(pattern.matches, names)) == [True, True, False, False, False]
    assert [pattern.awaits(f"tv/seg{n}.ts") for n in (5, 101, 102)] == [
        False,
        False,
        True,
    ]


def test_a_playlist_whose_name_ends_in_a_digit_does_not_claim_its_neighbours():
    window = parse("lesson2.m3u8", hls(0, 3).replace(b"seg", b"lesson2"))
    (pattern,) = patterns_of("lesson2.m3u8", window, str)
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


def test_only_an_end_tag_ends_a_channel_and_new_segments_resume_it():
    assert not any(parse(path, b"").ended for path in ("a.m3u8", "a.mpd"))
    (broadcast := Broadcast()).publish(hls(0, 6, end="#EXT-X-ENDLIST\n"), 0)
    orders = [broadcast.numbering.order(parse("tv/a.m3u8", hls(0, stop))) for stop in (6, 7)]
    assert orders == [Order.LAGGING, Order.LATER]


def test_thumbnails_that_follow_a_rule_leave_a_timeline_to_be_reloaded():
    def version(repeats):
        timeline = f'<SegmentTimeline><S t="0" d="2" r="{repeats}"/></SegmentTimeline>'
        thumbnails = """<AdaptationSet contentType="image"><Representation id="t">
            <SegmentTemplate duration="10" media="t$Number$.jpg"/>
            </Representation></AdaptationSet>"""
        text = period("", 'media="$Time$.m4s"', timeline).replace("</Period>", thumbnails)
        return parse("a.mpd", mpd(text + "</Period>"), 5)

    (numbering := Numbering(count(1), str)).update(version(9), 0, 5)
    assert version(9).lists_segments
    assert numbering.order(version(8)) is Order.LAGGING
    # Our clock is 15 s behind here, and must not hold back what the timeline lists.
    assert all(item.listed_at <= 0 for item in numbering.items.values() if "m4s" in item.source)
