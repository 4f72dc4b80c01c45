"""Test the rules of a shared cache, by the sections of RFC 9111."""

from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_protocol.caching.decision import FOR_EVER, CacheRequest, Pass, Reason
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.caching.variants import fits, variant, varies_by
from codedcast_server.library.origin import rules

NOW = 1_800_000_000


def date(offset):
    return formatdate(NOW + offset, usegmt=True)


def judge(control=None, status=200, delay=0, fixed=None, now=NOW, **more):
    headers = {"date": date(0)} | {n.replace("_", "-"): value for n, value in more.items()}
    headers |= {} if control is None else {"cache-control": control}
    return rules.judge(status, {n: v for n, v in headers.items() if v}, delay, now, fixed)


@pytest.mark.parametrize(
    ("section", "verdict", "lifetime"),
    [
        ("1.2.2", judge("max-age=" + "9" * 5000), 2**31),
        ("1.2.2", judge("max-age=0000000000000060"), 60),
        ("3", judge("max-age=60", 404), 60),
        ("4.2.1", judge("max-age=5, s-maxage=60", expires=date(9)), 60),
        ("4.2.1", judge("max-age=5", expires=date(9)), 5),
        ("4.2.1", judge(expires=date(9), now=0), 9),
        ("4.2.1", judge(expires=date(9), date=None), 9),
        ("4.2.1", judge("max-age=5, max-age=60"), 5),
        ("4.2.1", judge("max-age=-5", expires=date(9)), 0),
        ("4.2.1", judge("max-age=1.5"), 0),
        ("4.2.1", judge("max-age=60, no-cache"), 0),
        ("4.2.2", judge(last_modified=date(-1000)), 100),
        ("4.2.2", judge(last_modified=date(-(10**8))), 3600),
        ("4.2.2", judge(last_modified=date(50)), 0),
        ("4.2.2", judge("max-age=0", last_modified=date(-1000)), 0),
        ("4.2.2", judge(status=404, last_modified=date(-1000)), 100),
        ("4.2.2", judge(status=302, last_modified=date(-1000)), 0),
        ("3", judge("max-age=60", 599), 60),
        ("RFC 9213", judge("no-store", cdn_cache_control="max-age=60", expires="0"), 60),
        ("4.2.2", judge(delay=2), 0),
        ("4.2.2", judge(delay=2, etag="e"), 2),
        ("5.2", judge('MAX-AGE="60"'), 60),
        ("5.2.2.4", judge('no-cache="x", max-age=60'), 0),
        ("5.2.3", judge('x="private, max-age=1", max-age=60'), 60),
        ("5.3", judge(expires="0", last_modified=date(-1000)), 0),
        ("5.3", judge(expires="Friday, 15-Jan-27 08:01:00 GMT"), 60),
        ("5.3", judge(expires="Fri Jan 15 08:01:00 2027"), 60),
        ("5.4", judge("max-age=60", pragma="no-cache"), 60),
    ],
)
def test_lifetimes(section, verdict, lifetime):
    assert verdict.lifetime == lifetime


@pytest.mark.parametrize(
    ("section", "verdict", "reason"),
    [
        ("5.2.2.5", judge("public, no-store"), "no-store"),
        ("3", judge(status=599), "uncacheable-status"),
        ("5.2.2.3", judge("max-age=60, must-understand", 599), "uncacheable-status"),
        ("5.2.2.3", judge("must-understand, no-store"), "no-store"),
        ("5.2.2.7", judge("max-age=60, Private"), "private"),
        ("5.2.2.7", judge('private="x-user"'), "private"),
        ("4.1", judge("max-age=60", vary="accept, *"), "vary-star"),
        ("7.3", judge("max-age=60", set_cookie="a=b"), "set-cookie"),
    ],
)
def test_what_is_not_shared(section, verdict, reason):
    assert verdict == Pass(Reason(reason))


@pytest.mark.parametrize(
    ("section", "control", "grace"),
    [
        ("4.2.4", "max-age=1", FOR_EVER),
        ("5.2.2.2", "max-age=1, must-revalidate", 0),
        ("5.2.2.4", "no-cache", 0),
        ("5.2.2.8", "proxy-revalidate", 0),
        ("5.2.2.10", "s-maxage=1", 0),
        ("RFC 5861", "stale-if-error=60", 60),
    ],
)
def test_for_how_long_stale_content_may_serve(section, control, grace):
    assert judge(control).stale_if_error == grace


def test_4_2_3_and_5_1_age():
    ages = [judge(age=value, delay=2).age for value in ("30", "30, 99", "-5", "soon", None)]
    assert ages == [32, 32, 2, 2, 2]


def test_3_1_headers_of_one_connection_are_not_stored():
    headers = {"connection": "X-Hop", "x-hop": "1", "keep-alive": "1", "x-new": "2", "etag": "e"}
    assert rules.stored_headers(tuple(headers.items())) == (("x-new", "2"), ("etag", "e"))
    assert rules.stored_headers((("x-long", "x" * 20_000), ("date", "d"))) == (("date", "d"),)


def test_3_2_and_4_3_4_a_304_updates_the_headers():
    stored = ("etag", "e"), ("cache-control", "max-age=1"), ("content-encoding", "gzip")
    newer = {"cache-control": "max-age=9", "content-encoding": "br"}
    assert dict(rules.freshened(stored, tuple(newer.items()))) == dict(stored) | {
        "cache-control": "max-age=9"
    }


def test_3_4_only_a_strong_validator_joins_ranges():
    old, new = ((("date", date(0)), ("last-modified", date(n))) for n in (-5, 0))
    assert rules.strong_validator((*new, ("etag", '"a"'))) == '"a"'
    assert rules.strong_validator(old) == date(-5)
    assert rules.strong_validator(new) is rules.strong_validator((*new, ("etag", 'W/"a"'))) is None


def test_4_1_a_variant_fits_only_requests_with_the_same_headers():
    base, response = CacheKey("k"), (("vary", "X-Theme, ACCEPT"),)
    name = variant(base, (("accept", "a/b, c/d"),), varies_by(response), gzip=False).name

    def fit(*headers):
        return fits(CacheRequest(None, None, headers), base, name, response)

    assert fit(("accept-language", "de"), ("accept", "A/b,c/d"))
    assert not (fit(("accept", "a/b")) or fit() or fit(("accept", "a/b, c/d"), ("x-theme", "")))


@pytest.mark.parametrize(
    ("asked", "given", "is_shared"),
    [
        ("cookie", {"cache-control": "max-age=60"}, True),
        ("cookie", {"last-modified": date(-1000)}, False),
        ("cookie", {"cache-control": "max-age=60", "vary": "Cookie"}, False),
        ("cookie", {"cache-control": "public, max-age=60", "set-cookie": "a=b"}, False),
        ("x-api-key", {"etag": "e"}, False),
        ("authorization", {"cache-control": "max-age=60"}, False),
        ("authorization", {"cache-control": "s-maxage=60"}, True),
        ("authorization", {"cache-control": "public, max-age=60"}, True),
    ],
)
def test_3_5_the_response_to_an_identified_reader_needs_a_leave(asked, given, is_shared):
    verdict = rules.judge(200, given, 0, NOW, asked=((asked, "x"),))
    assert isinstance(verdict, Pass) != is_shared


def test_4_3_1_conditions():
    assert rules.conditions((("etag", "e"), ("last-modified", "d"))) == (("if-none-match", "e"),)
    assert rules.conditions((("last-modified", "d"),)) == (("if-modified-since", "d"),)


def test_content_lasts_no_longer_than_the_redirect_to_it():
    def through(status, control=""):
        return rules.through_redirect(judge("max-age=60"), status, {"cache-control": control}, NOW)

    found = through(301), through(302), through(302, "max-age=9"), through(301, "no-store")
    assert [each.lifetime for each in found] == [60, 0, 9, 0]
    assert through(301, "private") == Pass(Reason.PRIVATE)


SECONDS = st.integers(0, 10**6)
WORDS = ["public", "private", "no-store", "no-cache", "must-revalidate", "immutable", "x=y"]
DIRECTIVES = st.lists(
    st.sampled_from(WORDS)
    | st.builds("{}={}".format, st.sampled_from(["max-age", "s-maxage"]), SECONDS),
    unique_by=lambda each: each.partition("=")[0],
)


@given(DIRECTIVES, st.randoms(), st.none() | SECONDS, SECONDS, st.integers(0, 2 * NOW))
def test_properties_of_any_directives(chosen, random, fixed, expiry, clock):
    more = {"fixed": fixed, "expires": date(expiry)}
    verdict = judge(", ".join(chosen), **more)
    assert isinstance(verdict, Pass) != {"private", "no-store"}.isdisjoint(chosen)
    if isinstance(verdict, Pass):
        return
    random.shuffle(chosen)
    assert judge(" ,".join(chosen).upper(), now=clock, **more) == verdict
    stated = [int(each.partition("age=")[2]) for each in chosen if "age=" in each]
    assert verdict.lifetime <= max(stated or [expiry]) or verdict.lifetime == fixed
    if fixed is None:
        assert judge(", ".join([*chosen, "no-cache"]), **more)[:3:2] == (0, 0)


@given(
    st.dictionaries(
        st.sampled_from(["cache-control", "expires", "date", "age", "last-modified", "vary"]),
        st.text(),
    )
)
def test_any_text_gives_a_verdict(headers):
    verdict = rules.judge(200, headers, 0, NOW)
    assert isinstance(verdict, Pass) or all(0 <= each <= FOR_EVER for each in verdict)
