"""Test real programs as readers of `--site`, and of the status page."""

import random
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

from ..testbed import MIB, eventually, overriding
from ..testbed.browser import chromium
from ..testbed.origin import Origin, Page
from ..testbed.packages import apt_root, debian_repository, wheel
from .origins.helpers import front
from .test_site import start

PACKAGE = random.Random(0).randbytes(300_000)
IMPATIENT = overriding("codedcast_client.lookup.asking", _RESTART_SECONDS=2)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_mirrors_are_exact_and_survive_an_outage(site, program, tmp_path):
    for path in ("top", "a b/é#?%.txt", "a b/deep/er/x", *(f"many/{n}" for n in range(1100))):
        site.write(f"tree/{path}", 20)
    site.write("tree/a b/large", 5 * MIB)
    start(site, cache=4 * MIB, patch=IMPATIENT)
    site.place(pin=("tree/many",))
    tree, url = site.library / "tree", f"http://{site.gateway('c000', 'site')}/tree/"
    files = f"http://{site.gateway('c000')}/files/tree/"

    def rclone(source, target):
        options = "--config", "", "--retries", 1, "--low-level-retries", 1
        return program(
            "rclone", "sync", *options, "--http-url", source, ":http:", tmp_path / target
        )

    def wget():
        options = "-rNq", "-np", "-nH", "--cut-dirs=1", "-R", "index.html*", "-t1"
        return program("wget", *options, "-P", tmp_path / "wget", url, env={"LC_ALL": "C.UTF-8"})

    assert (rclone(url, "rclone").returncode, wget().returncode) == (0, 0)
    assert contents(tmp_path / "rclone") == contents(tmp_path / "wget") == contents(tree)
    listed = program(
        "rclone", "lsf", "-R", "--files-only", "--http-no-head", "--http-url", files, ":http:"
    )
    assert len(listed.stdout.splitlines()) == 1104
    site.wait_whole("c000", "tree/many/")
    site.kill("server")
    assert all(each.returncode for each in (rclone(url, "rclone"), rclone(files, "rclone"), wget()))
    assert rclone(url + "many/", "rclone/many").returncode == 0
    assert contents(tmp_path / "rclone") == contents(tmp_path / "wget") == contents(tree)


def pip_installs(program, index, target):
    options = "--disable-pip-version-check", "--no-cache-dir", "--target", target, "-i", index
    environment = {"PIP_CONFIG_FILE": "/dev/null"}
    done = program(sys.executable, "-m", "pip", "install", *options, "hello", env=environment)
    assert (target / "hello.py").exists(), done.stderr


def apt_downloads(program, root, *source):
    environment = apt_root(root, *source)
    for command in (["update"], ["download", "hello"]):
        done = program("apt-get", *command, cwd=root, env=environment)
        assert done.returncode == 0, done.stdout + done.stderr
    assert next(root.glob("*.deb")).read_bytes() == PACKAGE


def test_pip_installs_from_a_static_index(site, program, tmp_path):
    wheel(site.library / "simple" / "hello")
    start(site)
    pip_installs(program, f"http://{site.gateway('c000', 'site')}/simple", tmp_path / "installed")


def test_pip_installs_through_an_index_whose_links_name_a_second_origin(
    site, origin, program, tmp_path
):
    path = wheel(tmp_path / "wheels")
    with Origin() as files:
        files.pages[f"/packages/{path.name}"] = Page(path.read_bytes())
        page = f'<a href="{files.url}packages/{path.name}">{path.name}</a>'.encode()
        origin.pages["/simple/hello/"] = Page(page, {"Content-Type": "text/html", "Vary": "Accept"})
        front(site, origin, "", "--origin", f"wheels={files.url}")
        pip_installs(program, f"http://{site.gateway('c000', 'site')}/web/simple", tmp_path / "in")
    assert [headers["User-Agent"] for _, headers in files.requests] == ["codedcast"]


def test_apt_works_with_the_server_down(site, program, tmp_path):
    debian_repository(site.library / "debian", {"hello": PACKAGE})
    shutil.copy(next(site.library.rglob("Packages")), site.library / "debian")
    site.write("other", 2 * MIB)
    start(site, cache=MIB)
    url = f"http://{site.gateway('c000', 'site')}/debian"
    apt_downloads(program, tmp_path / "flat", f"{url} ./")
    site.place(pin=("debian",))
    site.wait_whole("c000", "debian/")
    site.kill("server")
    apt_downloads(program, tmp_path / "offline", f"{url} stable main")


def test_apt_takes_the_gateway_for_its_proxy(site, origin, program, tmp_path):
    debian_repository(tmp_path / "www", {"hello": PACKAGE})
    origin.pages = {
        "/" + quote(str(p)): Page(data) for p, data in contents(tmp_path / "www").items()
    }
    front(site, origin, cache=MIB)
    source = f"{origin.url} stable main", f"http://{site.gateway('c000', 'site')}"
    apt_downloads(program, tmp_path / "one", *source)
    apt_downloads(program, tmp_path / "two", *source)
    assert origin.sent < 1.1 * len(PACKAGE) > site.status().payload_bytes


def test_chromium_shows_a_site_and_the_status_page(site, program, tmp_path):
    program("chromedriver", "--version")
    paths = [site.write(f"secret/{number}", MIB) for number in range(6)]
    for path, text in {
        "index.html": "<link rel=stylesheet href=/a.css><a href=/about></a>"
        "<script src=/j.js></script>",
        "a.css": "a{color:rgb(1,2,3)}",
        "j.js": "document.title = 'Home'",
        "about/index.html": "<meta charset=utf-8><h1>Über uns</h1>",
    }.items():
        (site.library / path).parent.mkdir(exist_ok=True)
        (site.library / path).write_text(text)
    sampling = overriding("codedcast_server.monitoring.chart", SAMPLE_SECONDS=0.2)
    site.serve("--metrics", "127.0.0.1:0", patch=sampling)
    for name in ("c000", "c001", "<b>c002"):
        site.add_client("2200kB", "--site", "127.0.0.1:0", "--name", name)
    site.wait_ready(["c000", "c001", "<b>c002"])
    site.place(pin=("about",))
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda n, p: site.get(n, "/" + p, port="site").read(), site.names, paths[3:]))
    site.kill("c002")

    with chromium(tmp_path) as browser:
        browser.open(f"http://{site.gateway('c000', 'site')}/")
        looks = "[document.title, getComputedStyle(document.links[0]).color]"
        assert browser.script(f"return {looks}") == ["Home", "rgb(1, 2, 3)"]
        browser.script("document.links[0].click()")
        eventually(lambda: browser.script("return document.body?.innerText") == "Über uns")

        browser.open(f"http://{site.gateway('server', 'status page')}/")
        text = browser.script("return document.body.innerText")
        assert "Offline: <b>c002." in text
        assert "2 of 3" in text
        assert not any(name in text for name in ("secret", "about", str(site.library)))
        for line in ("delivery", "ordinary"):
            assert browser.script(f"return document.querySelector('.{line}').getBBox().height") > 0
        assert browser.script("return performance.getEntriesByType('resource').length") == 0
        browser.screenshot(tmp_path / "narrow.png", 360)
        assert browser.script("return document.documentElement.scrollWidth") <= 360
    assert site.get("server", "/", method="POST", port="status page").status == 405
