"""Test `reload` and SIGHUP."""

import signal

from ..testbed import MIB, eventually
from ..testbed.origin import Origin, Page
from .origins.helpers import HOUR, LARGE, content, front, get, outcome, read
from .test_site import PORTS


def hang_up(site, name, expected):
    before = site.log(name).count(expected)
    site.processes[name].send_signal(signal.SIGHUP)
    eventually(lambda: site.log(name).count(expected) > before, 20)


def test_settings_change_or_are_named_and_a_bad_file_changes_nothing(site):
    (config := site.folder / "server.toml").write_text('rate = "8Mbit"\nwindow = 1\n')
    site.fill([1000])
    site.start(1, MIB, "--config", config, "--half-life", "1d")
    config.write_text('rate = "00:00,2Mbit"\nwindow = 2\nhalf-life = "2d"\n')
    said = site.cli("reload").stdout
    assert "Changed: rate. These change only with a restart: window." in said
    eventually(lambda: site.status().rate == 2e6)
    config.write_text('rate = "3Mbit"\n\nfill-hours = "01:00-25:00"\n')
    refused = site.cli("reload")
    assert refused.returncode and "line 3: fill-hours" in refused.stderr
    hang_up(site, "server", "the old settings stay")
    assert site.status().rate == 2e6
    config.write_text('rate = "3Mbit"\nwindow = 1\n')
    hang_up(site, "server", "Changed: rate.\n")
    eventually(lambda: site.status().rate == 3e6)
    hang_up(site, "c000", "started without --config")
    assert site.log("server").count("c000 joined") == 1


def test_a_client_takes_a_new_log_and_new_origins_of_pages(site):
    (config := site.folder / "client.toml").write_text("")
    (path,) = site.fill([1000])
    site.serve()
    site.add_client(MIB, *PORTS, "--config", config)
    site.wait_ready()
    config.write_text('allow-origin = "*"\naccess-log = "no/such/folder"\n')
    hang_up(site, "c000", "the old settings stay")
    assert not site.get("c000", path).getheader("Access-Control-Allow-Origin")
    config.write_text('allow-origin = "*"\naccess-log = "reads"\ndscp = 8\n')
    hang_up(
        site, "c000", "Changed: access-log, allow-origin. These change only with a restart: dscp"
    )
    assert site.get("c000", path).getheader("Access-Control-Allow-Origin") == "*"
    eventually(lambda: path in (site.folder / "reads").read_text())


def test_origins_change_and_no_reader_is_cut_off(site, origin):
    def reload(*origins):
        tables = (
            f'[[origin]]\nprefix = "{p}"\nurl = "{o.url}"\n{more}\n' for p, o, more in origins
        )
        (site.folder / "server.toml").write_text("".join(tables))
        assert "Changed: origin" in site.cli("reload").stdout

    def publish(server, mark):
        bodies = {"/page": mark, "/file": mark * 100_000, "/big": content(2 * LARGE, mark)}
        server.pages |= {path: Page(body, HOUR) for path, body in bodies.items()}
        server.pages["/own"] = Page(bodies["/big"], {"Cache-Control": "private"})

    with Origin() as second:
        publish(origin, b"1"), publish(second, b"2")
        front(site, origin, cache=4 * MIB)
        assert (read(site, "page"), read(site, "file")[:1]) == (b"1", b"1")
        readers = [(reply, reply.read(1)) for reply in (get(site, "big"), get(site, "own"))]
        reload(("web", origin, 'headers = { x-key = "new" }'), ("two", second, ""))
        assert outcome(site.get("c000", "/two/page", port="site")) == b"2"
        assert read(site, "page") == b"1" and origin.requests[-1][1]["x-key"] == "new"
        reload(("web", second, ""))
        assert (read(site, "page"), read(site, "file")[:1]) == (b"2", b"2")
        assert outcome(site.get("c000", "/two/page", port="site")) == 404
        reload(("other", second, ""))
        assert read(site, "page") == 404
        assert all(first + reply.read() == origin.pages["/big"].body for reply, first in readers)
    assert site.log("server").count("c000 joined") == 1


def test_a_folders_server_gains_its_first_origin(site, origin):
    (config := site.folder / "server.toml").write_text("")
    site.write("web/page", 5)
    origin.pages["/page"] = Page(b"origin", HOUR)
    site.serve("--config", config)
    site.add_client(MIB, *PORTS)
    site.wait_ready()
    assert len(read(site, "page")) == 5
    config.write_text(f'origin = "web={origin.url}"')
    assert site.cli("reload").returncode == 0
    eventually(lambda: read(site, "page") == b"origin", 10)
    config.write_text("")
    assert site.cli("reload").returncode == 0
    eventually(lambda: read(site, "page") == (site.library / "web/page").read_bytes(), 10)
