"""Cache keys, and links that lead back to the gateway."""

from urllib.parse import quote, unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_coding.errors import InputError
from codedcast_coding.formats.playlists import parse_playlist
from codedcast_protocol.limits import check_path
from codedcast_protocol.origins.keys import Route, key_of, part_path, split_part
from codedcast_protocol.origins.links import Links, for_parser, is_index

INDEX, FILES = Route("pypi/", "https://index.example/simple/"), Route("f/", "http://f.example:81/")
ROUTES = INDEX, FILES
TARGETS = st.lists(
    st.sampled_from([*"/./?#%&a+ \\;é", "..", "%2e", "%2F", "%25", "%00", "%ff"])
).map("".join)


@given(TARGETS)
def test_any_url_has_a_key_that_is_a_path_and_leads_to_the_same_url_inside(target):
    key = check_path(INDEX.prefix + key_of("/" + target))
    assert split_part(key) is None
    assert split_part(part_path(key, bytes(16), 3)) == (key, bytes(8), 3)
    try:
        url = INDEX.url_of(key)
    except InputError:
        assert ".." in unquote(unquote(unquote(target)))
        return
    assert url.startswith(INDEX.url) and url.isascii() and " " not in url
    assert ".." not in unquote(urlsplit(url).path).replace("\\", "/").split("/")
    assert INDEX.key(url.removeprefix("https://index.example")) == key


@given(st.text(st.characters(exclude_characters="/\\;", exclude_categories=["Cs"]), min_size=1))
def test_a_name_reaches_the_origin_as_it_was_asked_for(name):
    if ".." not in unquote(unquote(name)) and name != ".":
        url = FILES.url_of("f/" + key_of(quote(name)))
        assert unquote(url.removeprefix(FILES.url)) == name


def test_query_keys_can_be_ignored():
    some, every = Route("", "http://a/", ("t",)), Route("", "http://a/", ("*",))
    assert [some.cache_key(k) for k in ("a?t=1", "a?x&t=1&y=2", "d/?t=1")] == [
        "a",
        "a?x&y=2",
        "d/?",
    ]
    assert (every.cache_key("a?x=1"), FILES.cache_key("a?t=1")) == ("a", "a?t=1")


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
