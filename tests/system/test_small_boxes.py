"""Test hosts without raptorq, with 32 bits, or with a memory card for a disk."""

import shutil
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from ..marks import needs_raptorq
from ..testbed import MIB, WITHOUT_RAPTORQ, Deployment
from .test_networks import UDP, transports

NARROW_INTEGERS = """
import numpy as np
arange = np.arange
np.arange = lambda *bounds, dtype=np.int32: arange(*bounds, dtype=dtype)
"""


def test_nothing_without_a_wheel_is_required_on_arm():
    project = tomllib.loads(Path(__file__).parents[2].joinpath("pyproject.toml").read_text())

    def required(machine):
        listed = map(Requirement, project["project"]["dependencies"])
        return {
            r.name
            for r in listed
            if not r.marker or r.marker.evaluate({"platform_machine": machine})
        }

    assert required("x86_64") - required("aarch64") == {"raptorq"}


def lossy_site(site, server, *clients):
    paths = site.fill([MIB] * 6)
    site.serve("--rate", "100Mbit", patch=server)
    for patch in clients:
        site.host(site.add_client("2100KiB", patch=patch)).drop(0.05, UDP)
    site.wait_ready()
    site.place("uniform")
    result = site.round(dict(zip(site.names, paths, strict=False)))
    return result.wire_bytes / result.payload_bytes


@pytest.mark.parametrize("everywhere", [False, True])
@needs_raptorq
def test_losses_are_repaired_without_raptorq(wired, everywhere):
    others = WITHOUT_RAPTORQ * everywhere
    assert lossy_site(wired, others, WITHOUT_RAPTORQ, others, others) < 1.25
    assert transports(wired) == ["multicast"] * 3
    hosts = "the server, c000, c001, c002" if everywhere else "c000"
    assert f"No raptorq on {hosts}: losses are repaired" in wired.cli("status").stdout
    wired.place("uniform", "decentralized")
    wired.round(dict.fromkeys(wired.names, "f0000"))
    assert "cannot decode" not in wired.log("c000")


@needs_raptorq
def test_a_released_client_beside_one_without_raptorq(wired, released):
    assert lossy_site(wired, "", WITHOUT_RAPTORQ, released, "") < 1.35
    assert transports(wired) == ["multicast"] * 3
    assert "does not match" not in wired.log("c001")


def test_a_released_client_of_a_server_without_raptorq(wired, released):
    lossy_site(wired, WITHOUT_RAPTORQ, "", released, "")
    assert "c001 is served by unicast: its release needs raptorq" in wired.log("server")
    assert "does not match" not in wired.log("c001")


def test_a_client_whose_default_integers_have_32_bits(site):
    site.serve()
    site.add_client(0, patch=NARROW_INTEGERS)
    site.wait_ready(seconds=30)
    site.round({"c000": site.write("file", MIB)})
    assert transports(site) == ["multicast"]


@pytest.fixture
def card(root, program, tmp_path):
    """Mount an exFAT disk with clusters of 128 KiB as the first client's folder."""
    (folder := tmp_path / "site" / "c000").mkdir(parents=True)
    with (image := tmp_path / "card.img").open("wb") as stream:
        stream.truncate(64 * MIB)
    assert program("mkfs.exfat", "-c", "128K", image).returncode == 0
    mounted = program("mount", "-t", "exfat-fuse", "-o", "loop", image, folder)
    assert mounted.returncode == 0, mounted.stderr
    yield folder
    program("umount", "--lazy", folder)


def test_a_store_on_exfat_keeps_to_its_size(card, site):
    before = shutil.disk_usage(card).used
    paths = site.fill([140_000] * 60)
    site.start(1, "6MiB").place()
    assert site.client("c000").cached_bytes > 0.99 * 6 * MIB
    assert shutil.disk_usage(card).used - before < 1.02 * 6 * MIB + MIB
    site.kill("c000")
    site.restart("c000")
    site.wait_ready()
    assert site.round([("c000", path) for path in paths[:40]]).payload_bytes == 0


def test_no_spelling_on_exfat_leads_into_the_state_folder_or_makes_a_new_file(card, tmp_path):
    with Deployment(tmp_path / "other") as site:
        site.library, site.state = card, card / "State"
        (card / "state").mkdir()
        site.write("films/a", 5)
        site.start(1, 0, gateways=True)
        barred = [f"{folder}/admin.token" for folder in ("state", "State", "STATE")]
        barred += "FILMS/a", "films/A"
        assert {site.get("c000", path).status for path in barred} == {404}
        assert site.request([("c000", path) for path in barred]).failed == len(barred)
        assert (site.get("c000", "films/a").status, site.status().files) == (200, 1)
