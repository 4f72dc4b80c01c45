import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_coding.formats.playlists import PlaylistError, parse_playlist


def hls(*lines):
    return parse_playlist(
        "a/b/list.m3u8", "\r\n".join(["\ufeff#EXTM3U", "#EXT-X-TARGETDURATION:4", *lines]).encode()
    )


def dash(body, attributes='mediaPresentationDuration="PT0H0M10.0S"'):
    text = f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{body}</MPD>'
    return parse_playlist("a/list.mpd", text.encode())


def one(rules, own=""):
    return (
        f'<Period><AdaptationSet contentType="video">{rules}<Representation id="hd" '
        f'bandwidth="900">{own}</Representation></AdaptationSet></Period>'
    )


def rows(playlist):
    (track,) = playlist.tracks
    return [(s.path, s.start, s.seconds, *([s.span] if s.span else [])) for s in track.segments]


def test_a_media_playlist_gives_paths_times_and_ranges():
    playlist = hls(
        '#EXT-X-MAP:URI="../init.mp4"',
        '#EXT-X-KEY:METHOD=AES-128,URI="https://keys.example/1"',
        "#EXT-X-PROGRAM-DATE-TIME:nonsense",
        *("#EXTINF:2.5,a title, with a comma", "z%20z.m4s?token=1"),
        *("#EXTINF:4", "#EXT-X-BYTERANGE:100@50", "/files/c/one.m4s"),
        *("#EXT-X-BYTERANGE:7", "#EXTINF:1,", "./../../c/one.m4s"),
    )
    assert rows(playlist) == [
        ("a/b/z z.m4s", 0, 2.5),
        ("c/one.m4s", 2.5, 4, range(50, 150)),
        ("c/one.m4s", 6.5, 1, range(150, 157)),
    ]
    assert playlist.tracks[0].headers == ("a/init.mp4",)


def test_a_master_playlist_names_renditions_and_separate_audio():
    playlist = hls(
        '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",URI="en/a.m3u8"',
        '#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",NAME="cc",INSTREAM-ID="CC1"',
        *('#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS="avc1,mp4a",AUDIO="a"', "low.m3u8"),
    )
    assert playlist.variants == (("a/b/low.m3u8", "video"), ("a/b/en/a.m3u8", "audio"))


def test_dash_templates_by_number():
    rules = (
        '<BaseURL>media/</BaseURL><SegmentTemplate timescale="10" duration="40" startNumber="9" '
        'media="$RepresentationID$-$Bandwidth$-$Number%03d$$$.m4s" initialization="i.mp4"/>'
    )
    playlist = dash(one(rules, '<SegmentTemplate startNumber="0"/>'))
    assert rows(playlist) == [(f"a/media/hd-900-00{n}$.m4s", 4 * n, 4) for n in range(3)]
    assert playlist.tracks[0].headers == ("a/media/i.mp4",)


def test_dash_timelines_with_repeats_and_gaps():
    rules = (
        '<SegmentTemplate media="$Time$.m4s" presentationTimeOffset="100"><SegmentTimeline>'
        '<S t="100" d="1" r="1"/><S d="3"/><S t="106" d="2" r="-1"/>'
        "</SegmentTimeline></SegmentTemplate>"
    )
    assert rows(dash(one(rules))) == [
        (f"a/{100 + start}.m4s", start, seconds)
        for start, seconds in ((0, 1), (1, 1), (2, 3), (6, 2), (8, 2))
    ]


def test_dash_lists_over_two_periods():
    own = (
        '<BaseURL>all.mp4</BaseURL><SegmentList duration="3"><SegmentURL mediaRange="5-9"/>'
        '<SegmentURL media="x.m4s"/></SegmentList>'
    )
    period = one("", own).replace("<Period>", '<Period duration="PT6S">')
    assert rows(dash(period * 2)) == [
        ("a/all.mp4", 0, 3, range(5, 10)),
        ("a/x.m4s", 3, 3),
        ("a/all.mp4", 6, 3, range(5, 10)),
        ("a/x.m4s", 9, 3),
    ]


def test_an_id_that_is_repeated_in_another_set_is_another_track():
    sets = "".join(
        f'<AdaptationSet contentType="audio"><SegmentTemplate duration="5" media="{name}$Number$"/>'
        '<Representation id="1"/></AdaptationSet>'
        for name in ("en", "fr")
    )
    tracks = dash(f'<Period duration="PT5S">{sets}</Period>' * 2).tracks
    assert [[each.path for each in track.segments] for track in tracks] == [
        ["a/en1"] * 2,
        ["a/fr1"] * 2,
    ]
    assert len({track.name for track in tracks}) == 2


@pytest.mark.parametrize(
    "url", ["../../../x.ts", "%2e%2e/../../x", "/etc/passwd", "//host/x", "http://host/files/x"]
)
def test_what_points_outside_is_refused(url):
    with pytest.raises(PlaylistError, match="outside the library"):
        hls("#EXTINF:1,", url)
    with pytest.raises(PlaylistError, match="outside the library"):
        dash(one("", f"<BaseURL>{url}</BaseURL>"))


@pytest.mark.parametrize(
    ("path", "content", "cause"),
    [
        ("a.m3u8", "song.mp3", "#EXTM3U"),
        ("a.m3u8", "#EXTM3U\n#EXTINF:soon,\na.ts", "malformed"),
        ("a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:nan,\na.ts", "impossible"),
        ("vlc.m3u", "#EXTM3U\n#EXTINF:60,A\na.mp4\n#EXTINF:60,B\nb.mp4", "a list of files"),
        ("a.m3u8", "#EXTM3U\n#EXT-X-MAP:" + '"' * 9000, "a line is over the limit"),
        ("a.m3u8", "#EXTM3U\n" + "#EXTINF:1,\na\n" * 100_001, "more than 100,000"),
        ("a.m3u8", "#EXTM3U\n" + "#" * (4 << 20), "4 MiB"),
        ("a.mpd", '<!DOCTYPE a [<!ENTITY b "c">]><MPD/>', "DOCTYPE"),
        ("a.mpd", "<MPD>" * 100_000, "nested"),
        ("a.mpd", "<MPD " + " ".join(f'a{n}=""' for n in range(101)) + "/>", "100 attributes"),
        (
            "a.mpd",
            "<MPD><Period><AdaptationSet>"
            + "<a/>" * 9000
            + "<Representation/>" * 999
            + "</AdaptationSet></Period></MPD>",
            "inherit more than",
        ),
        (
            "a.mpd",
            f'<MPD mediaPresentationDuration="P1D"><BaseURL>{"a" * 3000}/</BaseURL>'
            + one('<SegmentTemplate duration="1" media="a"/>')
            + "</MPD>",
            "its paths have over",
        ),
        ("a.mpd", '<MPD type="dynamic"/>', "static"),
        ("a.mpd", "<MPD><Period>", "malformed"),
        (
            "a.mpd",
            '<MPD mediaPresentationDuration="P999999D">'
            + one('<SegmentTemplate duration="1" media="a"/>')
            + "</MPD>",
            "more than 100,000",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_understood_is_refused_with_its_cause(path, content, cause):
    with pytest.raises(PlaylistError, match=cause):
        parse_playlist(path, content.encode())


@given(
    st.lists(
        st.tuples(st.from_regex(r"[a-z]\w{0,8}", fullmatch=True), st.integers(1, 99)), min_size=1
    )
)
def test_both_formats_give_back_any_segments(segments):
    starts = [sum(seconds for _, seconds in segments[:n]) for n in range(len(segments))]
    expected = [(f"a/b/{name}", t, d) for (name, d), t in zip(segments, starts, strict=True)]
    assert rows(hls(*(f"#EXTINF:{d},\n{name}" for name, d in segments))) == expected
    times = "".join(f'<S d="{d}"/>' for _, d in segments)
    urls = "".join(f'<SegmentURL media="b/{name}"/>' for name, _ in segments)
    listed = f"<SegmentList><SegmentTimeline>{times}</SegmentTimeline>{urls}</SegmentList>"
    assert rows(dash(one("", listed))) == expected
