"""Test `serve --prefetch` with real daemons."""

import json
import signal

import pytest

from codedcast.sample import generate_title
from codedcast_protocol.control import admin
from codedcast_server.prefetch import saved
from tests.system.jobs.helpers import set_clock
from tests.testbed import MIB, eventually
from tests.testbed.origin import Origin, Page, Published

FRESH = {"Cache-Control": "max-age=3600"}
UNREADABLE_E3 = """from codedcast_server.library import Library
real = Library.read
async def read(self, parts):
    answers = await real(self, parts)
    return [None if "E3" in p.entry.path else a for p, a in zip(parts, answers)]
Library.read = read"""


def episodes(site, pattern, count=4, size=MIB + 1000):
    return [site.write(pattern.format(number), size) for number in range(1, count + 1)]


def read(site, name, path):
    response = site.get(name, path)
    assert response.read() == (site.library / path).read_bytes()
    return response


def holding(site, name, path):
    return next(
        h for h in site.call(admin.Explain(path), admin.Explanation).sites if h.client == name
    )


def is_whole(site, name, path):
    return holding(site, name, path).form == "whole"


def test_the_next_episodes_reach_only_their_viewers_site_and_are_hits(site):
    shows = episodes(site, "show/Season 1/1x{:02}.mp4", 3) + episodes(
        site, "show/Season 2/2x{:02}.mp4"
    )
    site.start(2, 64 * MIB, "--prefetch", gateways=True)
    assert "Prefetch has sent nothing yet" in site.cli("status").stdout
    for path in shows[:2]:
        read(site, "c000", path)
    eventually(lambda: all(is_whole(site, "c000", path) for path in shows[2:5]))
    assert holding(site, "c000", shows[2]).reason.startswith(f"prefetched: it follows {shows[1]}")
    assert holding(site, "c001", shows[2]).form == "none"
    for path in shows[2:4]:
        assert "hit" in read(site, "c000", path).headers["Cache-Status"]
    eventually(lambda: site.status().prefetched_used_bytes == 2 * (MIB + 1000))
    now = json.loads(site.cli("status", "--json").stdout)
    assert now["prefetched_bytes"] == now["prefetch_payload_bytes"] >= 3 * MIB
    assert "has been watched" in site.cli("status").stdout


def test_prefetch_waits_for_its_hours_and_remembers_viewers_through_a_restart(site, tmp_path):
    shows, config = episodes(site, "lessons/{:03} topic.mp4"), tmp_path / "server.toml"
    config.write_text('prefetch = true\nfill-hours = "01:00-06:00"\n')
    site.start(1, 64 * MIB, "--config", config, gateways=True, patch=set_clock(site, 12))
    for path in shows[:2]:
        read(site, "c000", path)
    waits = "to be prefetched in the fill hours"
    eventually(lambda: holding(site, "c000", shows[2]).reason.startswith(waits))
    assert site.status().prefetched_bytes == 0
    site.kill("server", signal.SIGTERM)
    config.write_text("prefetch = true\n")
    site.restart("server")
    eventually(lambda: is_whole(site, "c000", shows[2]))

    config.write_text("prefetch = false\n")
    assert "prefetch" in site.cli("reload").stdout
    assert not site.status().prefetch
    site.kill("server", signal.SIGTERM)
    (site.state / "prefetch").write_bytes(b"damaged")
    site.restart("server")
    assert "what prefetch has learned cannot be read" in site.log("server")


@pytest.mark.parametrize("source", ["folder", "origin"])
def test_a_playlist_is_prefetched_with_the_rendition_that_the_site_plays(site, source):
    master = "#EXTM3U\n" + "".join(
        f"#EXT-X-STREAM-INF:BANDWIDTH={n}00000\nv{n}/index.m3u8\n" for n in (1, 2)
    )
    for number in range(1, 5):
        for rendition in (1, 2):
            generate_title(
                site.library / f"ep{number}/v{rendition}", 8, 150_000, number * 7 + rendition
            )
        (site.library / f"ep{number}/master.m3u8").write_text(master)

    def segments(number, rendition):
        return sorted(
            str(p.relative_to(site.library))
            for p in site.library.glob(f"ep{number}/v{rendition}/*.ts")
        )

    with Origin() as origin:
        origin.pages = Published(site.library, FRESH)
        options = ("--origin", origin.url) if source == "origin" else ()
        site.serve("--prefetch", *options, folder=not options)
        site.add_client(64 * MIB, "--http", "127.0.0.1:0")
        site.wait_ready()
        for number in (1, 2):
            for path in (
                f"ep{number}/master.m3u8",
                f"ep{number}/v2/index.m3u8",
                *segments(number, 2),
            ):
                read(site, "c000", path)
        eventually(lambda: site.status().prefetched_bytes > 8 * 150_000)
        eventually(lambda: all(is_whole(site, "c000", path) for path in segments(3, 2)))
        assert not any(is_whole(site, "c000", path) for path in segments(3, 1))


def test_an_origins_next_episodes_are_found_by_their_numbers_and_by_links(site):
    numbered = episodes(site, "a/S01E{:02}.mp4", 3, 9 * MIB) + episodes(site, "a/S02E{:02}.mp4", 1)
    linked = [site.write(f"b/{word}.mp4", MIB) for word in ("pilot", "storm", "finale")]
    with Origin() as origin:
        for path in numbered + linked:
            origin.pages["/" + path] = Page((site.library / path).read_bytes(), dict(FRESH))
        origin.pages["/b/pilot.mp4"].headers["Link"] = (
            '<a.css>; rel=preload, <storm.mp4>; rel="next"'
        )
        origin.pages["/b/storm.mp4"].headers["Link"] = f"<{origin.url}b/finale.mp4>; rel=next"
        site.serve("--prefetch", "--origin", origin.url, folder=False)
        site.add_client(200 * MIB, "--http", "127.0.0.1:0")
        site.wait_ready()
        for path in numbered[:2] + linked[:2]:
            read(site, "c000", path)
        eventually(lambda: site.status().prefetched_bytes == 11 * MIB + 1000)
        site.wait_ready()
        sent = site.status().payload_bytes
        for path in numbered[2:] + linked[2:]:
            read(site, "c000", path)
        assert site.status().payload_bytes == sent
        eventually(lambda: site.status().prefetched_used_bytes == 11 * MIB + 1000)


def test_an_unreadable_episode_holds_up_no_other_and_a_removed_site_is_forgotten(site):
    shows = episodes(site, "show/E{}.mp4", 5)
    patch = UNREADABLE_E3
    site.start(1, 64 * MIB, "--prefetch", gateways=True, patch=patch)
    for path in shows[:2]:
        read(site, "c000", path)
    eventually(lambda: is_whole(site, "c000", shows[3]))
    assert not is_whole(site, "c000", shows[2])
    assert not site.cli("remove", "c000").returncode
    site.kill("server", signal.SIGTERM)
    assert saved.load(site.state).sites == ()


def test_episodes_of_several_sites_go_in_coded_steps(site):
    shows = [episodes(site, f"show{letter}/E{{}}.mp4", 3, 2 * MIB) for letter in "abcd"]
    # The other files are less popular, so their shares are evicted and the episodes stay coded.
    counts = {path: 11 for paths in shows for path in paths} | dict.fromkeys(
        site.fill([4 * MIB] * 12), 10
    )
    site.start(4, 37 * MIB, "--prefetch", gateways=True)
    assert "coded under" in site.place(counts=tuple(counts.items())).plan
    for number in range(2):
        for name, paths in zip(site.names, shows, strict=True):
            read(site, name, paths[number])
    for name, paths in zip(site.names, shows, strict=True):
        eventually(lambda name=name, paths=paths: is_whole(site, name, paths[2]))
    now = site.status()
    assert now.prefetch_payload_bytes < 0.8 * now.prefetched_bytes
    for name, paths in zip(site.names, shows, strict=True):
        assert "hit" in read(site, name, paths[2]).headers["Cache-Status"]
