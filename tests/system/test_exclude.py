"""`serve --exclude`, and the warning about secrets in a library."""

from pathlib import Path

import pytest

from codedcast_coding.errors import InputError
from codedcast_server.library.folder.excluding import Exclusions

from ..testbed import MIB, eventually


@pytest.mark.parametrize(
    ("pattern", "excluded", "kept"),
    [
        (".git", ".git/ .git/config a/.git/x/y a/.git", ".gitignore a.git git/"),
        ("*.tmp", "a.tmp b/c.tmp d.tmp/e", "a.tmpx tmp"),
        ("/drafts", "drafts drafts/a", "a/drafts drafts2"),
        ("./a/*.md", "a/b.md", "a/b/c.md b/a/c.md a/"),
        ("cache/", "cache/ a/cache/b", "cache a/cache"),
        ("a/**/z", "a/z a/b/c/z/y", "z a/b b/a/z"),
        ("a/**", "a/b a/b/c", "a b/a/c"),
    ],
)
def test_patterns_work_as_in_gitignore(pattern, excluded, kept):
    assert [
        p for p in f"{excluded} {kept}".split() if p in Exclusions([pattern])
    ] == excluded.split()


@pytest.mark.parametrize("pattern", ["", "/", "../a", "!a", "/srv/library/a"])
def test_a_pattern_that_can_match_nothing_is_refused(pattern):
    with pytest.raises(InputError, match="--exclude "):
        Exclusions([pattern], Path("/srv/library"))


def test_excluded_files_leave_the_caches_and_no_link_brings_them_back(site):
    for path in ("app/.git/config", "app/.env", "app/index.html", "app/private/a.key"):
        site.write(path, 1000)
    (site.library / "alias").symlink_to("app/.env")
    (site.library / "repo").symlink_to("app/.git")
    (site.library / "mirror").symlink_to("app")
    site.start(1, MIB, "--follow-links", gateways=True)
    eventually(lambda: all(f"--exclude '{k}*'" in site.log("server") for k in (".git", ".env")))
    site.place()
    assert site.get("c000", "app/.env").status == 200
    site.kill("server")
    warnings = site.log("server").count("every site can read it")
    patterns = ("--exclude", ".git*", "--exclude", ".env*", "--exclude", "app/private/*.key")
    site.serve("--follow-links", *patterns)
    site.wait_ready()
    site.write("app/.git/new", 10)
    hidden = "app/.env", "app/.git/config", "app/.git/new", "alias", "repo/config"
    for path in (*hidden, "mirror/private/a.key"):
        assert site.get("c000", path).status == 404, path
    assert site.get("c000", "app/index.html").status == 200
    assert site.status().files == 2
    assert site.log("server").count("every site can read it") == warnings
