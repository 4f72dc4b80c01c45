"""Test viewers through real gateways."""

import json
import re
import time

import pytest

from codedcast.sample import generate_title

from ..testbed import MIB, eventually

PACE = 250_000


LOGGING_STEPS = """
import sys
from codedcast_server.delivery.service import Delivery
transmission = Delivery._transmission
def logging(self, channel, dispatch, *more):
    timed = {want.client for want in dispatch.wants if want.urgency.name in ("HELD", "AWAITED")}
    print("timed lanes:", len(timed), file=sys.stderr)
    return transmission(self, channel, dispatch, *more)
Delivery._transmission = logging
"""


@pytest.mark.parametrize("kind", ["files", "hls"])
def test_viewers_who_start_apart_share_steps(site, background, kind):
    """Real gateways send deadlines, which let one step serve several viewers.

    How full the steps are depends on the host's load, so `tests/viewing` bounds that instead.
    """
    pace = 4 * PACE if kind == "files" else PACE
    for number in range(6):
        if kind == "hls":
            generate_title(site.library / f"f{number}", 40, pace, number)
        else:
            site.write(f"f{number}", 40 * pace)
    paths = [f"f{number}" + "/index.m3u8" * (kind == "hls") for number in range(6)]
    site.start(3, int(2.02 * 40 * pace), gateways=True, patch=LOGGING_STEPS).place("uniform")
    watching = []
    for name, path in zip(site.names, paths[3:], strict=True):
        watching.append(background(site.watch, name, path, pace))
        time.sleep(0.7)
    assert [each.result().loaded for each in watching] == pytest.approx([40] * 3)
    assert re.search("timed lanes: [23]", site.log("server"))
    # Each viewer alone would cost 2/3 of a film.
    assert site.status().payload_bytes < 2 * 40 * pace


def test_segments_are_read_ahead_by_the_playlist_and_not_by_their_names(site):
    order = ["m", "z", "a", "k"]
    for name in [*order, "n", "o"]:
        site.write(f"film/{name}.ts", 100_000)
    lines = "".join(f"#EXTINF:0.5,\n{name}.ts\n" for name in order)
    (site.library / "film/list.m3u8").write_text(
        text := f"#EXTM3U\n#EXT-X-TARGETDURATION:4\n{lines}#EXT-X-ENDLIST\n"
    )
    site.start(1, 0, gateways=True)
    assert site.get("c000", "film/list.m3u8").read().decode() == text
    site.get("c000", "film/m.ts").read()
    eventually(lambda: site.status().payload_bytes == 400_000 + len(text))
    site.write("film/a.ts", 5)  # What was read ahead is no longer current.
    for name in order[1:]:
        path = f"film/{name}.ts"
        assert site.get("c000", path).read() == (site.library / path).read_bytes()
    assert site.status().payload_bytes == 400_005 + len(text)


@pytest.mark.parametrize("line", ["../../secret", "http://192.0.2.1/a.ts", "missing.ts", "\0"])
def test_an_odd_playlist_is_served_as_a_file(site, line):
    site.write("a.ts", 10)
    text = f"#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:1,\na.ts\n#EXTINF:1,\n{line}\n".encode()
    (site.library / "list.m3u8").write_bytes(text)
    site.start(1, 0, gateways=True).place()
    assert site.get("c000", "list.m3u8").read() == text
    assert site.get("c000", "list.m3u8", {"Range": "bytes=3-9"}).read() == text[3:10]
    assert site.get("c000", "a.ts").read() == (site.library / "a.ts").read_bytes()


def test_a_table_may_name_a_titles_folder(site, tmp_path):
    for number in range(3):
        generate_title(site.library / f"f{number}", 8, 50_000, number)
    (tmp_path / "top.csv").write_text("title,views\nf2/,90\nf0/index.m3u8,5\n")
    site.start(1, 401_000, gateways=True)
    placed = site.cli("place", "--popularity", tmp_path / "top.csv", "--json")
    assert json.loads(placed.stdout)["unmatched"] == 0
    site.watch("c000", "f2/index.m3u8", PACE)
    assert site.status().payload_bytes == 0


# This patch logs each wait for the batching window. It also makes a client's next request count as
# following on from its last, however slow the host is.
LOGGING_WAITS = """
import sys
from codedcast_coding.scheduler import BatchingWindow
holds = BatchingWindow.holds
def logging(self, *arguments):
    self._recent = 1e6
    return holds(self, *arguments) and not print("waiting until", self.until, file=sys.stderr)
BatchingWindow.holds = logging
"""


def test_nobody_waits_for_the_window_in_vain(site):
    paths = site.fill([200_000] * 39 + [1000] * 3)
    site.serve("--window", 2, patch=LOGGING_WAITS)
    for _ in range(3):
        site.add_client(2_610_000, "--http", "127.0.0.1:0")
    site.wait_ready()
    assert "coded" in site.place("uniform").plan
    for path in [site.write("uncached", MIB), *paths[::-1]]:
        assert site.get("c000", path).read() == (site.library / path).read_bytes()
    assert (
        len(set(re.findall("waiting until .*", site.log("server")))) == 1
    )  # Only the first coded file waits.


def test_ranges_in_a_row_fetch_each_stripe_once(site):
    content = (site.library / site.write("film", 3 * MIB)).read_bytes()
    site.start(1, 0, gateways=True)
    for start in range(0, len(content), 100_000):
        response = site.get("c000", "film", {"Range": f"bytes={start}-{start + 99_999}"})
        assert response.read() == content[start : start + 100_000]
    assert site.status().payload_bytes == 3 * MIB
