"""Test `push`, `jobs` and `cancel` as an operator types them, and the status page's receipts."""

import json

from prometheus_client.parser import text_string_to_metric_families

from ...testbed import MIB
from .helpers import folder, sent, serves, start


def test_a_list_gives_each_site_its_own_files(site):
    paths = folder(site, "term", [MIB, 1000, 2000, 3000])
    start(site, [2 * MIB, 2 * MIB, 500], "--metrics", "127.0.0.1:0")
    rows = [f"c000;{paths[0]}", f"c001;{paths[1]}", f"c00[12];{paths[2]}"]
    (table := site.folder / "list.csv").write_text("\r\n".join(["Site;Path", *rows]), "utf-16")
    command = "push", site.library / paths[3], "--to", "c000", "--list", table, "--name", "<i>&"
    trial = site.cli(*command, "--dry-run")
    assert "Nothing was saved" in trial.stdout and "would send 1.0 MiB" in trial.stdout
    assert (site.cli("jobs").stdout, sent(site)) == ("There are no jobs.\n", 0)

    done = site.cli(*command, "--wait")
    assert (done.returncode, "c002: its cache is too small" in done.stderr) == (1, True)
    (job,) = json.loads(site.cli("jobs", "--json").stdout)["jobs"]
    assert [(s["client"], s["state"], s["bytes"], s["total_bytes"]) for s in job["sites"]] == [
        ("c000", "complete", MIB + 3000, MIB + 3000),
        ("c001", "complete", 3000, 3000),
        ("c002", "failed", 0, 2000),
    ]
    assert "2 complete, 1 failed" in site.cli("jobs").stdout
    assert "2 complete, 1 failed" in site.cli("status").stdout
    assert f"[{'#' * 20}] 100%" in site.cli("jobs", "<i>&").stdout

    page = site.get("server", "/", port="status page").read().decode()
    assert "&lt;i&gt;&amp;: 2 of 3 sites complete" in page and "has failed at c002" in page
    assert "<i>" not in page and "term" not in page
    metrics = site.get("server", "/metrics", port="status page").read().decode()
    (family,) = (f for f in text_string_to_metric_families(metrics) if f.name.endswith("complete"))
    assert [(s.labels["name"], s.value) for s in family.samples] == [("<i>&", n) for n in (1, 1, 0)]

    assert site.cli("cancel", "<i>&").returncode == 0
    site.kill("server")
    assert serves(site, "c001", paths[1:3])
    site.restart("server")
    assert not site.status().jobs


def test_bad_input_names_its_cause_and_saves_nothing(site):
    site.fill([1000] * 2)
    start(site, [MIB])
    assert site.cli("push", "f0000", "--name", "taken", "--json", "--wait").returncode == 0
    (table := site.folder / "list").write_text("site,path\nc000,f0000\nc000\n")
    (other := site.folder / "other").write_text("site,path\nc000,f0000\nc009,f0001\n")
    for arguments, cause in (
        ((), "give a PATH"),
        (("",), "is empty"),
        (("f0000", "nothing"), "nothing cannot be pushed: the library has no such file"),
        (("../f0000",), "not a path inside the library"),
        (("http://elsewhere.example/a",), "no URL of this server's origins"),
        (("f0000", "--to", "c000", "--to", "school*"), "no site matches 'school*'"),
        (("f0000", "--by", "soon"), "--by: 'soon' is not a time"),
        (("f0000", "--keep", "2001-01-01"), "--keep: 2001-01-01 has passed"),
        (("f0000", "--by", "2d", "--keep", "1d"), "later than --by"),
        (("f0001", "--name", "taken"), "has other paths"),
        (("f0001", "--name", "a/b"), "cannot name a job"),
        (("--list", table), "list: line 3: it has no path"),
        (("--list", other), "no site matches 'c009'"),
        (("--list", site.folder / "absent"), "cannot read the list"),
    ):
        refused = site.cli("push", *arguments)
        assert (refused.returncode, cause in refused.stderr) == (2, True), refused.stderr
    for command in ("jobs", "cancel"):
        assert "no job is called 'x'; the jobs are: taken" in site.cli(command, "x").stderr
    assert len(list(site.state.glob("jobs/*.job"))) == len(site.status().jobs) == 1


def test_a_file_can_be_pushed_the_moment_that_it_is_written(site):
    site.fill([10])
    start(site, [4 * MIB])
    folder(site, "new", [MIB, 5])
    assert site.push("new").job.files == 2


def test_a_damaged_job_is_named_and_the_others_stay(site):
    paths = site.fill([1000] * 2)
    start(site, [MIB])
    for path in paths:
        site.push(path)
    site.wait_job()
    site.kill("server")
    for path in (next(site.state.glob("jobs/*.job")), site.state / "jobs/receipts"):
        path.write_bytes(b"damaged")
    site.restart("server")
    assert (len(site.status().jobs), len(site.status().file_troubles)) == (1, 1)
    assert site.wait_job().sites[0].state == "complete"
