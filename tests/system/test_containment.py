"""An unforeseen error must fail one request, log one line, and end no daemon."""

import re
import sqlite3
from contextlib import closing

import pytest

from ..conftest import installed
from ..testbed import MIB, eventually, overriding
from ..testbed.faults import failing, steer, watching_the_loop
from ..testbed.live import Encoder
from ..testbed.origin import Origin, Page, Published
from .origins.helpers import HOUR, LARGE, content, outcome
from .test_site import PORTS

LIBRARY, GATEWAY = "codedcast_server.library", "codedcast_client.gateway"
# The word "wrong" in a request triggers the fault. No address or digest in hex can spell it.
FILE, PAGE, BIG, OWN, FOLDER = (
    "/wrong{}",
    "/web/wrong{}",
    "/web/wrong{}big",
    "/web/wrong{}own",
    "/wrong{}dir/",
)
SMALL = "/web/wrong{}small"
# An error in each of these functions must fail a request of the kind beside it, and no other.
FAILING = {
    "server": [
        (f"{LIBRARY}.indexer:Indexer.resolve", FILE),
        (f"{LIBRARY}.indexer:Indexer.read", FILE),
        (f"{LIBRARY}.folder:FolderSource.stat", FILE),
        (f"{LIBRARY}.folder:FolderSource.read", FILE),
        (f"{LIBRARY}.live:LiveChannels.resolve", FILE),
        (f"{LIBRARY}.origin:OriginBackend.resolve", PAGE),
        (f"{LIBRARY}.origin:OriginBackend.read", PAGE),
        (f"{LIBRARY}.origin.upstream:Upstream._send", PAGE),
        (f"{LIBRARY}.origin.resources:Resources.put", SMALL),
        (f"{LIBRARY}.origin.resources:Resources.enter", PAGE),
        (f"{LIBRARY}.origin.transfers:Transfers._receive", BIG),
        (f"{LIBRARY}.library:Library.parse", PAGE),
        ("codedcast_server.connections.requests:Requests._describe", FILE),
        ("codedcast_server.connections.requests:Requests._pass_on", OWN),
        ("codedcast_server.connections.client:_Handler._browse", FOLDER),
        ("codedcast_server.delivery.service:Delivery.on_want", FILE),
        ("codedcast_server.delivery.service:Delivery._transmission", FILE),
    ],
    "c000": [
        (f"{GATEWAY}.delivery:Delivery.answer", FILE),
        (f"{GATEWAY}.resolver:Resolver._describe", PAGE),
        ("codedcast_client.lookup.objects:SiteObjects.learn", SMALL),
        ("codedcast_client.lookup.knowledge:Knowledge._read", FILE),
        ("codedcast_client.lookup.finding:Lookups.slice", BIG),
        ("codedcast_client.lookup.listings:Listings.children", FOLDER),
        ("codedcast_client.reading.streams:Streams.copy", FILE),
    ],
}


def read(site, target, at="c000"):
    return outcome(site.get(at, target, port="site"))


def errors(site, name):
    return re.findall("unexpected error in .*", site.log(name))


@pytest.fixture
def orders(site):
    site.injects_errors = True
    return site.folder / "orders"


@pytest.mark.parametrize(
    ("daemon", "commit"), [("server", ""), ("server", "a71b580"), ("c000", "")]
)
def test_an_error_at_an_entry_point_fails_only_its_request(site, origin, orders, daemon, commit):
    cases, expected = FAILING[daemon], {"/good": b"good", "/web/good": b"page"}
    origin.pages["/good"], big = Page(b"page", {"Cache-Control": "no-cache"}), content(LARGE)
    for number, (_, kind) in enumerate(cases):
        body, target = (
            big if kind == BIG else content(3000 if kind == SMALL else 70_000, number),
            kind.format(number),
        )
        expected[target + "a" * (kind == FOLDER)] = body
        headers = {"Cache-Control": "private"} if kind == OWN else HOUR
        origin.pages[target.removeprefix("/web")] = Page(body, headers)
    expected["/film"] = big
    for target in (each for each in expected if not each.startswith("/web/")):
        (site.library / target[1:]).parent.mkdir(exist_ok=True)
        (site.library / target[1:]).write_bytes(expected[target])
    patch = failing(orders, [point for point, _ in cases])
    site.serve("--origin", f"web={origin.url}", patch=patch * (daemon == "server"))
    site.add_client(0, *PORTS, patch=installed(commit) if commit else patch * (daemon == "c000"))
    site.wait_ready()
    begun = (film := site.get("c000", "/film", port="site")).read(1)
    for number, (point, kind) in enumerate(cases):
        logged = len(errors(site, daemon))
        steer(orders, f"{point} wrong{number}")
        assert (point, read(site, kind.format(number))) in [(point, s) for s in (500, 502, 503)]
        assert [read(site, each) for each in ("/good", "/web/good")] == [b"good", b"page"], point
        assert "ZeroDivisionError: injected" in errors(site, daemon)[logged], point
        steer(orders, "")
    for target, body in expected.items():
        eventually(lambda target=target, body=body: read(site, target) == body, 20)
    assert begun + film.read() == big
    assert site.log("server").count("c000 joined") == 1
    assert len(errors(site, daemon)) < 2 * len(cases)


# An error in each of these functions may end a connection, but requests must then work again.
RECOVERING = [
    ("server", "codedcast_server.caches.traffic:Traffic.on_step"),
    ("server", "codedcast_server.placement.coordinator:Placement._take_in"),
    ("server", "codedcast_server.connections.client:_Handler._handle"),
    ("server", "codedcast_server.caches.group:Caches._review"),
    ("server", f"{LIBRARY}.index:Index._row"),
    ("c000", "codedcast_client.conversation:Conversation._handle"),
    ("c000", "codedcast_client.link.worker:Worker.use"),
]


def test_an_error_in_a_connection_or_a_background_task_is_outlived(site, orders):
    site.write("first", 5)
    joining = "codedcast_server.caches.group:Caches.attach"
    accepting = "codedcast_protocol.sockets.connection:Connection.shake_hands"
    command = "codedcast_server.connections.command:_run"
    site.serve(
        patch=failing(
            orders, [joining, accepting, command, *(p for d, p in RECOVERING if d == "server")]
        )
    )
    steer(orders, f"{joining} once")
    site.add_client(MIB, *PORTS, patch=failing(orders, [p for d, p in RECOVERING if d == "c000"]))
    site.wait_ready()
    site.place()
    for number, (daemon, point) in enumerate(RECOVERING):
        logged = len(errors(site, daemon))
        steer(orders, f"{point} once")
        # The file is larger than the cache, or placement could make its first read a hit.
        path = site.write(f"new{number}", 2 * MIB)
        body = (site.library / path).read_bytes()
        eventually(lambda path=path, body=body: read(site, "/" + path) == body, 20)
        eventually(lambda daemon=daemon, logged=logged: len(errors(site, daemon)) == logged + 1)
    for point in (accepting, command):
        steer(orders, f"{point} once")
        site.cli("status")
        assert (orders.exists(), site.cli("status").returncode) == (False, 0)
    assert site.round({"c000": "new1"}).delivered == 1
    assert len(errors(site, "server")) == 3 + sum(d == "server" for d, _ in RECOVERING)


@pytest.mark.parametrize("kind", ["folder", "origin"])
def test_after_an_error_a_live_channel_is_served_as_ordinary_files(site, orders, kind):
    feed = f"{LIBRARY}.live.feeds:{kind.title()}Feed.read"
    points = [feed, "codedcast_server.delivery.live:LiveDelivery._send"]
    encoders = [Encoder(site.library / name, 1, 1000) for name in ("wrong", "worse", "good")]
    with Origin() as origin:
        origin.pages = Published(site.library, {"Cache-Control": "no-cache"})
        options = ("--origin", origin.url) * (kind == "origin")
        site.serve(*options, folder=kind == "folder", patch=failing(orders, points))
        site.add_client(MIB, *PORTS)
        site.wait_ready()
        for encoder, point in zip(encoders, [*points, "nothing"], strict=True):
            steer(orders, f"{point} {(name := encoder.folder.name)}/")
            encoder.step(3)
            assert read(site, f"/{name}/index.m3u8") == encoder.playlist
            assert read(site, f"/{name}/seg2.ts") == encoder.content(2)
        assert ("good/index.m3u8", ("c000",)) in [
            (c.playlist, c.sites) for c in site.status().channels
        ]
    assert {"wrong", "worse"} == set(re.findall("wrong|worse|good", str(errors(site, "server"))))


# This patch removes the site while a thread encodes its step. The site's connection then takes a
# moment to end.
REMOVED_MEANWHILE = """
from codedcast_server.caches.traffic import Traffic
on_step = Traffic.on_step
def removing(self, channel, *arguments):
    if not hasattr(self, "removed"):
        self.removed = self._caches._registry.remove("c000"), self._caches.forget("c000")
    return on_step(self, channel, *arguments)
Traffic.on_step = removing
"""


def test_a_site_is_removed_and_added_while_the_cache_policy_works(site):
    first = site.write("first", 5000)
    site.serve(patch=REMOVED_MEANWHILE)
    for _ in range(2):
        site.add_client(MIB, *PORTS)
    site.wait_ready()
    assert read(site, "/first") == (site.library / first).read_bytes()
    assert len(read(site, "/" + site.write("second", 7), "c001")) == 7
    site.kill("c000")
    site.restart("c000")
    site.wait_ready()
    assert len(read(site, "/" + site.write("third", 9))) == 9


def test_a_save_of_the_index_that_fails_is_tried_again(site, orders):
    site.write("first", 5)
    patch = failing(orders, [point := f"{LIBRARY}.index:Table._write_rows"], "OSError")
    site.serve(patch=patch + overriding(f"{LIBRARY}.index", _RETRY_SECONDS=0.1))
    steer(orders, f"{point} second")
    site.write("second", 5)
    eventually(lambda: "it will be tried again" in site.log("server"))
    steer(orders, "")

    def saved():
        with closing(sqlite3.connect(site.state / "index.sqlite")) as index:
            return index.execute("SELECT count(*) FROM files").fetchone()[0]

    eventually(lambda: saved() == 2)
    assert site.log("server").count("cannot save") == 1


def test_the_clients_event_loop_never_waits_for_its_disk(site, origin):
    origin.pages = {"/page": Page(b"page", HOUR), "/large": Page(content(LARGE), HOUR)}
    paths = [site.write(f"d/{name}", 3000) for name in "ab"]
    site.serve("--origin", f"web={origin.url}")
    patch = watching_the_loop(site.folder / "c000", armed := site.folder / "armed")
    site.add_client(30 * MIB, *PORTS, "--access-log", site.store("c000") / "log", patch=patch)
    site.wait_ready()
    armed.touch()
    site.place(pin=("d",))
    site.round({"c000": paths[0]})
    site.write("d/c", 5)
    site.wait_whole("c000", "d/")
    assert read(site, "/d") == 301
    for _ in ("online", "offline"):
        for target in ("/d/a", "/d/", "/d/none", "/web/page", "/web/large"):
            assert read(site, target) not in (500, 503)
        assert site.get("c000", "/files/d/").status == 200
        site.kill("server")
    assert "off the loop" in site.log("c000")
    assert not re.findall("on the loop: .*", site.log("c000"))
