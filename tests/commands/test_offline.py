"""Test the commands that need no running server, and their errors for bad input."""

import json
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from codedcast.folders import client_folder, server_state

from ..testbed import eventually

COMMAND = [sys.executable, "-m", "codedcast"]
SMALL = "--popularity zipf:0.6 --files 100 --clients 12 --cache-files 25"


def run(line, folder=None):
    return subprocess.run(COMMAND + line.split(), capture_output=True, text=True, cwd=folder)


def test_plan_sets_the_schemes_side_by_side(tmp_path):
    report = json.loads(run(f"plan {SMALL} --file-size 8MiB --json").stdout)
    assert report["groups"] == [3, 9, 29, 59]
    expected = {"hpf-unicast": 5.78, "hpf": 5.57, "grouped-jensen": 5.04, "two-group": 2.9}
    assert {name: report["rates"][name] for name in expected} == pytest.approx(expected, rel=0.01)
    text = run(
        "plan --popularity uniform --files 6 --clients 3 --cache-files 2 --plot p.png", tmp_path
    ).stdout
    assert "subset(3,1)" in text
    assert "infinitely large files" in text
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_plan_for_a_folder_reports_unmatched_names(tmp_path):
    (tmp_path / "lib").mkdir()
    for name in "abc":
        (tmp_path / "lib" / name).write_bytes(bytes(1000))
    (tmp_path / "t.csv").write_text("name,count\nb,5\nzebra,9\n")
    done = run("plan --popularity t.csv --library lib --cache-size 2x1000,0 --json", tmp_path)
    assert json.loads(done.stdout)["clients"] == 3
    assert "match no library file (1): zebra" in done.stderr


def test_simulate_measures_and_verifies():
    report = json.loads(run(f"simulate {SMALL} --file-size 44000 --rounds 5 --json").stdout)
    assert (report["verified"], report["failed"]) == (60, 0)
    assert report["rate"] == pytest.approx(2.25, rel=0.1)


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        (f"plan {SMALL} --clients 0", 2, "--clients"),
        (f"plan {SMALL} --cache-files -1", 2, "--cache-files"),
        (f"plan {SMALL} --file-size 8Mibs", 2, "8Mibs"),
        (f"plan {SMALL} --active 2", 2, "active"),
        (f"plan {SMALL} --popularity zipf:x", 2, "exponent"),
        (f"plan {SMALL} --popularity absent.csv", 2, "absent.csv"),
        (f"simulate {SMALL} --scheme best", 2, "no scheme 'best'"),
        ("serve absent", 2, "absent does not exist"),
        ("serve . --interface eth99", 2, "this host has lo (127.0.0.1"),
        ("serve . --group 127.0.0.1:5", 2, "not a multicast group"),
        ("serve . --rate fast", 2, "'fast' is not a rate"),
        ("demo absent", 2, "absent does not exist"),
        ("client --name a --cache-size lots", 2, "'lots' is not a size"),
        ("client --name a --cache-size 1MB", 2, "token file"),
        ("client --name a=b --cache-size 1MB", 2, "cannot name a client"),
        ("round a=../secret", 2, "not a path inside"),
        ("round", 2, "--random"),
        ("status", 1, "start a server"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, line, code, cause):
    done = run(line, tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (code, "", 1)
    assert cause in done.stderr


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run(f"serve . --listen 127.0.0.1:{port}", tmp_path)
    assert done.returncode == 1
    assert f"{port}: Address already in use" in done.stderr


def test_help_and_status_load_nothing_heavy():
    code = "import sys, codedcast.cli, codedcast.reports; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "trio", "cryptography", "platformdirs"} & set(loaded)


@pytest.mark.parametrize(
    ("given", "state", "data"),
    [("/x", "/x", "/x"), *((each, "/h/.local/state", "/h/.local/share") for each in ("", "x"))],
)
def test_default_folders_follow_xdg(monkeypatch, given, state, data):
    for name, value in (("HOME", "/h"), ("XDG_STATE_HOME", given), ("XDG_DATA_HOME", given)):
        monkeypatch.setenv(name, value)
    assert str(server_state()) == f"{state}/codedcast/server"
    assert str(client_folder("a")) == f"{data}/codedcast/clients/a"


def test_demo(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    report = json.loads(run("demo --json").stdout)
    assert (report["delivered"], report["failed"]) == (120, 0)
    assert report["payload_bytes"] < report["hpf_bytes"] / 2
    assert not list(tmp_path.iterdir())


def test_demo_of_a_job(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    report = json.loads(run("demo --push --clients 4 --json").stdout)
    assert [site["state"] for site in report["sites"]] == ["complete"] * 4
    assert 0 < report["wire_bytes"] < 4 * 4 * (256 << 10) / 1.5


def test_demo_cleans_up_after_ctrl_c(tmp_path):
    (tmp_path / "library").mkdir()
    (tmp_path / "library" / "file").write_bytes(bytes(1000))
    (tmp_path / "tmp").mkdir()
    demo = psutil.Popen(
        [*COMMAND, "demo", tmp_path / "library", "--clients", "2", "--rounds", "100000"],
        env={**os.environ, "TMPDIR": str(tmp_path / "tmp")},
        stderr=subprocess.PIPE,
    )
    children = eventually(lambda: len(demo.children()) == 3 and demo.children())
    demo.send_signal(signal.SIGINT)
    assert b"Traceback" not in demo.communicate()[1]
    assert demo.returncode == 130
    assert not any(child.is_running() for child in children)
    assert not list((tmp_path / "tmp").iterdir())
