"""Test the fill hours, the jobs' deadlines, and the priority marks on packets."""

import shutil
import signal
import time

from codedcast_protocol.control import jobs

from ...testbed import MIB, eventually
from ..test_changeover import publish
from ..test_site import PORTS
from .helpers import HOURS, folder, sent, serves, set_clock, start


def stays_silent(site):
    before = sent(site)
    time.sleep(1.5)
    return sent(site) == before


def test_a_job_waits_for_the_fill_hours_unless_it_is_for_now(site):
    folder(site, "term", [MIB] * 2), folder(site, "urgent", [MIB])
    start(site, [8 * MIB], *HOURS, patch=set_clock(site, 12))
    job = site.push("term", name="term").job
    assert (job.sites[0].state, job.predicted_end[11:16]) == ("waiting", "01:00")
    assert "fill hours begin" in job.sites[0].reason and stays_silent(site) and not sent(site)
    site.push("urgent", now=True)
    assert site.wait_job().sites[0].state == "complete" and sent(site) < 1.1 * MIB
    site.write("urgent/later", MIB)
    eventually(lambda: site.states() == ["waiting"])
    assert stays_silent(site)
    set_clock(site, 25)
    eventually(lambda: site.states("term") == site.states() == ["complete"])


def test_a_step_that_is_on_the_link_stops_with_the_hours(site):
    paths = folder(site, "term", [MIB] * 2)
    start(site, [4 * MIB], *HOURS, "--rate", "01:00,400kbit 12:00,off", patch=set_clock(site, 2))
    site.push("term")
    eventually(lambda: sent(site) > 20_000)
    set_clock(site, 7)
    eventually(lambda: stays_silent(site), 10)
    assert sent(site) < MIB and site.states() == ["waiting"]
    set_clock(site, 13)
    site.push("term", name="job-1", now=True)
    assert site.wait_job().sites[0].state == "complete" and serves(site, "c000", paths)


def test_a_refill_waits_while_place_does_not_and_the_site_caches_meanwhile(site):
    paths = site.fill([MIB] * 8)
    start(site, [4 * MIB] * 2, *HOURS, patch=set_clock(site, 12))
    assert site.place("zipf:2", active=0.5).wire_bytes > 4 * MIB
    site.kill("c001")
    shutil.rmtree(site.store("c001") / "pieces")
    site.restart("c001")
    eventually(lambda: "waits for the fill hours" in site.client("c001").note)
    assert stays_silent(site) and serves(site, "c001", paths[:1])
    eventually(lambda: site.client("c001").cached_bytes == MIB)
    before = sent(site)
    set_clock(site, 25)
    site.wait_ready()
    assert site.client("c001").cached_bytes == 4 * MIB and sent(site) - before < 3.3 * MIB


def test_a_changed_set_stays_old_until_night_and_the_site_caches_meanwhile(site):
    old, (page,) = publish(site), site.fill([MIB])
    start(site, [12 * MIB], *HOURS, patch=set_clock(site, 12))
    site.push("repo", now=True)
    site.wait_job()
    new = publish(site)
    eventually(lambda: site.job().sites[0].bytes == 0)
    assert serves(site, "c000", [page])
    eventually(lambda: site.client("c000").cached_bytes > 6 * MIB)
    site.kill("server")
    assert serves(site, "c000", [page])
    assert {path: site.get("c000", path).read() for path in old} == old
    set_clock(site, 25)
    site.restart("server")
    site.wait_job()
    site.kill("server")
    assert {path: site.get("c000", path).read() for path in new} == new


def test_the_earlier_deadline_goes_first_and_a_hopeless_one_is_named_at_once(site):
    folder(site, "later", [MIB] * 8), folder(site, "sooner", [MIB] * 3)
    start(site, [16 * MIB] * 2, *HOURS, "--rate", "24Mbit", patch=set_clock(site, 12))
    assert not site.push("later", to=["c000"], name="later", by="2d").job.late
    hopeless = site.push("sooner", to=["c001"], name="sooner", by="00:30").job
    assert hopeless.late and "cannot end by" in hopeless.warnings[0]
    assert "sooner cannot end by" in site.log("server")
    assert not site.push("sooner", to=["c001"], name="sooner", by="02:00").job.late
    set_clock(site, 25)

    def held():
        later, sooner = site.call(jobs.GetJobs(), jobs.JobList).jobs
        return later.sites[0].bytes and (later.sites[0].bytes, sooner.sites[0].bytes)

    assert eventually(held)[1] >= 2 * MIB


def test_a_deadline_is_named_as_soon_as_it_has_become_hopeless(site):
    folder(site, "term", [MIB])
    start(site, [4 * MIB], *HOURS, "--rate", "1Mbit", patch=set_clock(site, 12))
    assert not site.push("term", by="01:01").job.late
    folder(site, "term/more", [MIB] * 2)
    eventually(lambda: site.job().files == 3)
    assert not site.job().late
    set_clock(site, 25 + 50 / 3600)
    eventually(lambda: "job-1 cannot end by" in site.log("server"), 20)


def test_both_ends_mark_all_that_they_send(wired):
    def counted(host):
        text = host.sh("nft list chain inet marks out")
        return [
            int(line.split("packets ")[1].split()[0])
            for line in text.splitlines()
            if "packets" in line
        ]

    rules = (
        "ip dscp cs1 meta l4proto udp",
        "ip dscp cs1 tcp flags & psh != 0",
        "ip dscp != cs1 meta l4proto udp",
        "ip dscp != cs1 tcp flags & psh != 0",
    )
    for host in (wired.host("server"), wired.host("c000")):
        host.sh(
            "nft add table inet marks; "
            "nft add chain inet marks out '{ type filter hook output priority 0; }'"
        )
        for rule in rules:
            host.sh(f"nft 'add rule inet marks out oifname eth0 {rule} counter'")
    path = wired.write("file", MIB)
    wired.serve("--dscp", "CS1")
    wired.add_client(2 * MIB, *PORTS, "--dscp", "8")
    wired.wait_ready()
    assert serves(wired, "c000", [path])
    assert list(map(bool, counted(wired.host("server")))) == [True, True, False, False]
    assert list(map(bool, counted(wired.host("c000")))) == [False, True, False, False]


def old_set_is_served(site, old):
    site.kill("server")
    return {path: site.get("c000", path).read() for path in old} == old


def test_old_sets_outlast_a_placement_a_restart_and_the_end_of_another_job(site):
    old, _ = publish(site), publish(site, "other")
    start(site, [28 * MIB], *HOURS, patch=set_clock(site, 12))
    for name in ("other", "repo"):
        site.push(name, name=name, now=True)
        site.wait_job()
    publish(site), publish(site, "other")
    eventually(lambda: [site.job(name).sites[0].bytes for name in ("other", "repo")] == [0, 0])
    site.kill("server", signal.SIGTERM)
    site.restart("server")
    site.wait_ready()
    assert site.push("other", name="other", now=True, by="1h").job.now
    assert site.wait_job("other").sites[0].state == "complete"
    site.fill([MIB] * 2)
    site.place("zipf:1", "grouped")
    assert site.states("repo") == ["waiting"] and old_set_is_served(site, old)


def test_a_job_that_outgrows_a_cache_leaves_it_the_old_version(site):
    old = publish(site)
    start(site, [8 * MIB])
    site.push("repo")
    site.wait_job()
    site.write("repo/Packages", 9 * MIB)
    eventually(lambda: site.states() == ["failed"] and site.job().total_bytes > 9 * MIB)
    site.wait_ready()
    assert old_set_is_served(site, old)


def test_a_changed_pin_does_not_wait_behind_a_long_job(site):
    site.write("pin", 200_000)
    start(site, [MIB, 64 * MIB], "--rate", "4Mbit")
    site.place(pin=("pin",))
    folder(site, "term", [MIB] * 40)
    site.push("term", to=["c001"])
    site.write("pin", 300_000)
    eventually(
        lambda: (
            site.client("c000").cached_bytes >= 300_000
            and "pinned" in site.cli("explain", "pin").stdout
        )
    )
    assert site.states() == ["filling"]
