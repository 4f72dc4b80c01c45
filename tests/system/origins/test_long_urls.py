"""Test a URL that fits the length limit alone, but not with its origin's prefix and a variant."""

import sqlite3
from contextlib import closing

import pytest

from ...conftest import installed
from ...testbed import MIB
from ...testbed.origin import Page
from ..test_site import PORTS
from .helpers import HOUR, outcome

PREFIX, LONG = "p" * 40, "/?" + "q" * 4030
# The released server saves its index once a second, and so only sometimes before it crashes. This
# patch makes it always save first.
SAVES_FIRST = """
import trio
from codedcast_server.placement.coordinator import Placement
take_in = Placement._take_in
async def saving(self, *arguments):
    await self._library.index.table.save()
    await self._library.origins.resources.table.save()
    await take_in(self, *arguments)
Placement._take_in = saving
"""


def start(site, origin, server="", client=""):
    origin.pages["/"] = Page(b"page", {"Vary": "Accept", **HOUR})
    site.serve("--origin", f"{PREFIX}={origin.url}", folder=False, patch=server)
    site.add_client(MIB, *PORTS, patch=client)
    site.wait_ready()
    return {"Host": origin.authority, "Accept": "text/html"}


@pytest.mark.parametrize("released_client", [False, True])
def test_it_gets_414_and_the_server_goes_on(site, origin, released_client):
    headers = start(site, origin, client=installed("a71b580") if released_client else "")
    found = [outcome(site.get("c000", target, headers, port="site")) for target in (LONG, "/")]
    assert found == [414, b"page"]


def test_a_state_that_holds_such_a_key_opens(site, origin):
    headers = start(site, origin, installed("a71b580") + SAVES_FIRST, installed("a71b580"))
    assert outcome(site.get("c000", "/", headers, port="site")) == b"page"
    with closing(site.begin_get("c000", LONG, headers, port="site")):
        assert site.processes["server"].wait(30) != 0
    with closing(sqlite3.connect(site.state / "index.sqlite")) as index:
        assert index.execute("SELECT max(length(path)) FROM files").fetchone()[0] > 4096
    site.restart("server", patch="")
    assert site.status().files == 1
    assert "skipping a row of index.sqlite" in site.log("server")
