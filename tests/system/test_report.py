"""The history of traffic, through `report` and on the status page."""

import csv
import json
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest

from codedcast_host.files import write_record
from codedcast_protocol.control.history import Served
from codedcast_server.history.table import Counts, HistoryTable

from ..testbed import MIB, eventually
from ..testbed.browser import chromium


def report(site, *options):
    return json.loads(site.cli("report", "--json", *options).stdout)


def read_everywhere(site, paths):
    with ThreadPoolExecutor() as pool:
        return sum(pool.map(lambda n, p: len(site.get(n, p).read()), site.names, paths))


def settled(site, served):
    """Return the report once the sites have told of all that they served."""
    return eventually(lambda: (r := report(site))["total"]["served_bytes"] >= served and r)


def test_sent_bytes_agree_with_the_kernel_across_a_crash(wired):
    paths = wired.fill([3 * MIB] * 6)
    wired.network.clients[1].drop(0.05, "udp dport 7461")
    wired.network.clients[2].drop(1, "udp dport 7461")  # This site is served over TCP.
    wired.start(3, 4 * MIB, gateways=True)
    served = read_everywhere(wired, paths[:3])
    time.sleep(2.5)  # The server saves by itself each second, and no command must prompt it.
    wired.kill("server")
    wired.restart("server")
    wired.wait_ready()
    served += read_everywhere(wired, paths[3:])
    found = settled(wired, served)
    total = found["total"]
    assert total["sent_bytes"] == pytest.approx(wired.network.server.counters()[0], rel=0.05)
    assert [each["served_bytes"] for each in found["sites"]] == [6 * MIB] * 3
    assert sum(s["sent_bytes"] for s in found["sites"]) == pytest.approx(total["sent_bytes"], abs=9)
    assert total["peak_bits_per_second"] >= total["sent_bytes"] * 8 / 1201
    # No two sites wanted the same, so there was nothing to save.
    assert total["estimated_ordinary_bytes"] == pytest.approx(1.046 * served, rel=0.02)
    assert total["estimated_saved_bytes"] < 0


def test_ordinary_caches_pay_for_each_sites_first_copy_and_for_nothing_else(site):
    shared, pushed = site.fill([2 * MIB] * 2)
    (site.library / "text").write_bytes(b"A line that compresses well.\n" * 100_000)
    site.start(3, 20 * MIB, gateways=True)
    site.push(pushed)
    site.wait_job()
    served = sum(read_everywhere(site, [path] * 3) for path in (shared, shared, pushed))
    served += sum(len(site.get(name, "text").read()) for name in site.names)
    total = settled(site, served)["total"]
    assert total["estimated_ordinary_bytes"] == pytest.approx(12 * MIB, rel=0.03)
    assert total["sent_bytes"] < 0.6 * total["estimated_ordinary_bytes"]
    assert total["hit_bytes"] >= 12 * MIB
    text = site.cli("report").stdout
    assert "an estimated 12." in text and str(date.today()) in text and " now" in text


def test_hits_that_any_cache_would_have_had_save_nothing(site):
    own, pushed, film = site.fill([2 * MIB] * 3)
    site.start(2, 20 * MIB, gateways=True)
    site.push(pushed, to=["c000"], name="job")
    site.wait_job()
    site.cli("cancel", "job")
    served = sum(len(site.get("c000", path).read()) for path in (own, pushed))
    settled(site, served)
    site.kill("server")
    site.restart("server")
    site.wait_ready()
    served += len(site.get("c001", film).read())
    eventually(lambda: site.client("c000").cached_bytes >= 6 * MIB)  # It has overheard the film.
    served += len(site.get("c000", film, {"Range": "bytes=0-999"}).read())
    served += sum(len(site.get("c000", own).read()) for _ in range(3))
    assert abs(settled(site, served)["total"]["estimated_saved_bytes"]) < 0.3 * MIB


def test_names_stay_text_and_bad_dates_are_named(site):
    names = ["+cmd|' calc'!A0", "-1", "007", "@SUM(A1)", "a;+1", "Mar-1", "école", 'x,"y"']
    site.serve()
    for name in names:
        site.add_client(0, f"--name={name}")
    site.wait_ready(names)
    site.kill("c002")
    eventually(lambda: site.client("007").state == "offline")
    text = site.cli("report", "--csv", "--by", "site").stdout.removeprefix("\ufeff")
    rows = {row["site"]: row for row in csv.DictReader(text.splitlines())}
    assert set(rows) == {*(f"'{name}" for name in (*names[:4], "Mar-1")), "a;'+1", *names[6:]}
    assert rows["'007"]["online"] == "False"
    assert rows["'007"]["last_seen"].startswith(str(date.today()))
    assert report(site, "--month", "2001-02")["until"] == "2001-02-28"
    for options, cause in {
        ("--month", "2026-13"): "not a month",
        ("--since", "2030-01", "--until", "2029-01"): "after its end",
        ("--site", "nobody"): "no site called",
    }.items():
        done = site.cli("report", *options)
        assert (done.returncode, cause in done.stderr) == (2, True)


def test_the_status_page_with_300_sites_also_at_a_phones_width(site, program, tmp_path):
    program("chromedriver", "--version")
    names = [f"<i>school-{number:03}" for number in range(299)]
    site.state.mkdir()
    clients = [{"name": name, "identity": "", "cache_size": MIB} for name in names]
    write_record(site.state / "state.json", 1, {"clients": clients})
    table, counts = HistoryTable(site.state / "history.sqlite"), Counts(9e9, 6e9, 2e9, 4e9)
    for at in (time.time() - 86_400 * days for days in range(62, -1, -1)):
        seen = dict.fromkeys(names, (int(at), Served(0, 0, 0)))
        table.add(at, dict.fromkeys(names, counts) | {"": Counts(27e11, 18e11, 6e11, 12e11)}, seen)
    table.close()
    site.write("file", 1000)
    site.start(1, MIB, "--metrics", "127.0.0.1:0")

    def rows(name):
        return browser.script(f"return document.querySelectorAll('#{name} tr').length") - 1

    def click(text):
        browser.script(f"[...document.links].findLast(a => {text}.test(a.innerText)).click()")

    with chromium(tmp_path) as browser:
        browser.open(f"http://{site.gateway('server', 'status page')}/")
        text = browser.script("return document.body.innerText")
        assert "1 of 300" in text and "(estimate), 50%" in text and "has 1 file" in text
        assert "<i>school-000" in text and f"last seen {date.today()}" in text
        assert "Coding starts by itself" in text
        assert (rows("clients"), rows("sites")) == (20, 20)
        for width in (1100, 360):
            browser.screenshot(tmp_path / f"{width}.png", width)
            assert browser.script("return document.documentElement.scrollWidth") <= width
            assert browser.script("return document.documentElement.scrollHeight") < 4500
        click("/all 300/")
        eventually(lambda: rows("sites") == 300)
        assert browser.script("return document.documentElement.scrollWidth") <= 360
        click(r"/^\d{4}-/")
        eventually(
            lambda: (
                f"Traffic in {date.today():%Y-%m}"
                not in browser.script("return document.body.innerText")
            )
        )
        eventually(lambda: rows("days") == 20)
    assert site.get("server", "/?month=<b>", port="status page").status == 400
