"""Test cache keys, and the rewriting of links so that they lead back to the gateway."""

from urllib.parse import quote, unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_coding.formats.playlists import parse_playlist
from codedcast_protocol.caching.keys import CacheKey, UrlError
from codedcast_protocol.caching.links import Links, for_parser, is_index
from codedcast_protocol.caching.urls import OriginRoute, url_at, url_named, url_under
from codedcast_protocol.caching.variants import variant
from codedcast_protocol.limits import check_path

INDEX = OriginRoute("pypi/", "https://index.example/simple/")
FILES = OriginRoute("f/", "http://f.example:81/")
ROUTES = INDEX, FILES
TARGETS = st.lists(
    st.sampled_from([*"/./?#%&a+ \\;é", "..", "%2e", "%2F", "%25", "%00", "%ff", "%2B"])
).map("".join)


@given(TARGETS)
def test_any_url_has_a_key_that_is_a_path_and_leads_to_the_same_url_inside(target):
    try:
        url = url_under(ROUTES, "/pypi/" + target)
    except UrlError:
        url = None
    if url is None:
        assert ".." in unquote(unquote(unquote(target)))
        return
    assert CacheKey.parse(check_path(url.name)) == url.key
    longest = variant(url.key, (), ["accept"], gzip=True).sliced(bytes(16), 3)
    assert CacheKey.parse(check_path(longest.name)) == longest
    assert url_named(ROUTES, url.name, url.target) == url
    assert url_at(ROUTES, "index.example", "/simple/" + url.target) == url
    for absolute in (url.absolute, url_named(ROUTES, url.name).absolute):
        assert absolute.startswith(INDEX.url) and absolute.isascii() and " " not in absolute
        assert ".." not in unquote(urlsplit(absolute).path).replace("\\", "/").split("/")
        assert unquote(absolute.removesuffix("?")) == unquote(url.absolute.removesuffix("?"))


@given(st.text(st.characters(exclude_characters="/\\;", exclude_categories=["Cs"]), min_size=1))
def test_a_name_reaches_the_origin_as_it_was_asked_for(name):
    if ".." not in unquote(unquote(name)) and name != ".":
        url = url_under(ROUTES, "/f/" + quote(name))
        assert (url.target, url.key.file) == (quote(name), "f/" + name)


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        *(("a+b", "a%2Bb", False), ("a=b", "a%3Db", False), ("a;b", "a", False)),
        *(("a//b", "a/b", False), ("a%2Fb", "a/b", False), ("a%252Bb", "a%2Bb", False)),
        *(("a%2bb", "a%2Bb", True), ("%7Ea%62", "~ab", True), ("x/../a/./b", "a/b", True)),
    ],
)
def test_two_spellings_share_a_key_only_if_they_are_equivalent(one, other, same):
    assert (url_under(ROUTES, "/f/" + one).key == url_under(ROUTES, "/f/" + other).key) == same


def test_a_name_in_the_usual_spelling_is_its_own_key_as_it_was_released():
    assert url_under(ROUTES, "/f/g%2b%2b_1:2=3%7e.deb").name == "f/g++_1:2=3~.deb"
    unusual = url_under(ROUTES, "/f/c++%3D.rpm")
    assert url_named(ROUTES, unusual.name) == unusual
    assert unusual.key.is_under("f/c++=.rpm") and not unusual.key.is_under("f/c++")


def test_a_target_must_be_a_spelling_of_its_key():
    assert url_named(ROUTES, "f/a b", "a%20%62").absolute == FILES.url + "a%20%62"
    for target in ("other", "a b", "../a%20b", "a%20b#x", "a%20b\r\nHost: x"):
        with pytest.raises(UrlError):
            url_named(ROUTES, "f/a b", target)


def test_a_prefix_does_not_hide_the_same_path_at_another_origins_host():
    routes = (*ROUTES, top := OriginRoute("", "http://top.example/"))
    url = url_at(routes, "top.example", "/f/a")
    assert (url.route, url.target, url_named(routes, url.name, url.target)) == (top, "f/a", url)
    assert url.key != url_under(routes, "/f/a").key


def test_query_keys_can_be_ignored():
    def name(target, *ignored):
        return url_under([OriginRoute("", "http://a/", ignored)], target).key.name

    found = [name(target, "t") for target in ("/a?t=1", "/a?x&t=1&y=2", "/d/?t=1")]
    assert found == ["a", "a?x&y=2", "d/?"]
    assert (name("/a?x=1", "*"), name("/a?t=1")) == ("a", "a?t=1")


def test_a_playlists_segments_get_the_keys_that_its_player_will_ask_for():
    links = "a%3d1.ts", "a=2.ts", "/v/a%2B3.ts?t=%2B", "a+4.ts"
    text = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n" + "".join(f"#EXTINF:1,\n{u}\n" for u in links)
    (track,) = parse_playlist("f/v/a.m3u8", for_parser(ROUTES, "f/v/a.m3u8", text.encode())).tracks
    asked = ("/f/v/" + link.removeprefix("/v/") for link in links)
    assert [each.path for each in track.segments] == [url_under(ROUTES, u).name for u in asked]


@pytest.mark.parametrize(
    ("url", "by_prefix", "by_host"),
    [
        (
            "http://F.example:81/p/a%20b.whl#sha256=0",
            "../../f/p/a%20b.whl#sha256=0",
            "http://f.example:81/p/a%20b.whl#sha256=0",
        ),
        ("https://index.example:443/simple/six/?a", "../../pypi/six/?a", "/simple/six/?a"),
        ("/simple/six/", "../../pypi/six/", "/simple/six/"),
        ("//f.example:81/a", "../../f/a", "http://f.example:81/a"),
        *((url, url, url) for url in ("six/", "/outside", "http://f.example/a", "http://[")),
    ],
)
def test_links_in_an_index(url, by_prefix, by_host):
    for form in ('<a href="{}">', '{{"url": "{}"}}'):
        page = form.format(url).encode()
        found = [
            Links(ROUTES, "pypi/pip/?", root).rewrite(page, playlist=False) for root in ("/", None)
        ]
        assert found == [form.format(each).encode() for each in (by_prefix, by_host)]


def test_only_an_index_of_packages_is_taken_for_one():
    assert is_index("pypi/pip/?", "text/html", b'<a href="a.tar.gz#sha256=0">')
    assert not is_index("docs/?", "text/html", b'<a href="a.tar.gz">')


def test_a_dash_template_keeps_its_form_and_gives_keys():
    text = b"""<MPD type="static" mediaPresentationDuration="PT4S"><BaseURL>http://f.example:81/v/</BaseURL>
    <Period><AdaptationSet contentType="video"><Representation id="a">
    <SegmentTemplate media="$Number%02d$.m4s?k=1&amp;t=2" duration="2"/>
    </Representation></AdaptationSet></Period></MPD>"""
    rewritten = Links(ROUTES, "f/a.mpd", "/").rewrite(text, playlist=True)
    assert rewritten == text.replace(b"http://f.example:81/v/", b"/f/v/")
    (track,) = parse_playlist("f/a.mpd?x", for_parser(ROUTES, "f/a.mpd?x", text)).tracks
    assert [each.path for each in track.segments] == ["f/v/01.m4s?k=1&t=2", "f/v/02.m4s?k=1&t=2"]
