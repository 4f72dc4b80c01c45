"""Test the cache decision that sites and the server share, and how it is reported to a reader."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_protocol.caching.decision import (
    FOR_EVER,
    CacheRequest,
    Freshness,
    Hit,
    Miss,
    Pass,
    Reason,
    Revalidate,
    StaleWhileRevalidate,
    decide,
)
from codedcast_protocol.caching.status import CacheStatus, Presence
from codedcast_protocol.control.resources import Metadata

SECONDS = st.integers(0, 1000)


@pytest.mark.parametrize(
    ("stored", "max_age", "expected"),
    [
        (Miss(), None, Miss("uri-miss")),
        (Pass(Reason.PRIVATE), None, Pass(Reason.PRIVATE)),
        (Freshness(90, 11), None, Hit()),
        (Freshness(90, 10), None, Revalidate("stale")),
        (Freshness(90, 10, stale_if_error=FOR_EVER), None, Revalidate("stale")),
        (Freshness(90, 10, stale_while_revalidate=1), None, StaleWhileRevalidate()),
        (Freshness(90, 60), 11, Hit()),
        (Freshness(90, 60), 10, Revalidate("request")),
        (Freshness(float("-inf"), 2**31), None, Revalidate("stale")),
        # In these cases the request arrived before the response did, and has waited for it.
        (Freshness(105, 1), None, Hit()),
        (Freshness(105, 0), None, Revalidate("stale")),
        (Freshness(105, 60), 0, Revalidate("request")),
    ],
)
def test_outcomes(stored, max_age, expected):
    assert decide(CacheRequest("a", max_age=max_age), stored, 100) == expected


@given(SECONDS, SECONDS, SECONDS, SECONDS, SECONDS, st.none() | SECONDS)
def test_a_site_decides_as_the_server_would(age, lifetime, if_error, offset, later, max_age):
    server, request = Freshness(-age, lifetime, if_error), CacheRequest("a", max_age=max_age)
    sent = Metadata("a", 200, (), age=server.age(0), lifetime=lifetime, stale_if_error=if_error)
    site = sent.freshness(offset)  # The site's clock differs from the server's by `offset`.
    assert decide(request, site, offset + later) == decide(request, server, later)
    assert site.serves_on_error(offset + later) == (age + later < lifetime + if_error)


@pytest.mark.parametrize(
    ("status", "presence", "expected"),
    [
        (CacheStatus(), Presence.WHOLE, "hit"),
        (CacheStatus(), Presence.PARTIAL, "fwd=partial"),
        (CacheStatus(), Presence.NONE, "fwd=uri-miss"),
        (CacheStatus("stale", "", 304), Presence.WHOLE, "fwd=stale; fwd-status=304"),
        (CacheStatus("stale", "", 304), Presence.NONE, "fwd=uri-miss"),
        (CacheStatus("stale", Reason.FETCHED), Presence.NONE, "fwd=stale; detail=fetched"),
    ],
)
def test_only_content_that_is_at_the_site_is_a_hit(status, presence, expected):
    assert str(status.given(presence)) == f"codedcast; {expected}"
