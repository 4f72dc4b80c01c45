"""The manual's links, and the sample configurations."""

import re
import tomllib
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[1]
PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])]


def test_the_sample_configurations_run_together(site):
    """Only their folders and ports are changed."""
    site.write("file", 1000)
    site.write(".env", 10)
    samples = {role: PROJECT / f"deploy/{role}.toml" for role in ("server", "client")}
    site.serve("--config", samples["server"], "--metrics", "127.0.0.1:0")
    site.add_client(10_000, "--config", samples["client"], "--site", "127.0.0.1:0")
    site.wait_ready()
    assert [site.get("c000", path, port="site").status for path in ("/file", "/.env")] == [200, 404]
    server, client = (tomllib.loads(sample.read_text()) for sample in samples.values())
    assert client["token-file"] == f"{server['state']}/client.token"
