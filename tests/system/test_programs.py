"""Real programs as readers of `--site`, and of the status page."""

import hashlib
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

from ..testbed import MIB, eventually, overriding
from ..testbed.browser import chromium
from .test_site import start

IMPATIENT = overriding("codedcast_client.reading.lookups", _PATIENCE=2)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_mirrors_are_exact_and_survive_an_outage(site, program, tmp_path):
    for path in ("top", "a b/é#?%.txt", "a b/deep/er/x", *(f"many/{n}" for n in range(3000))):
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
    assert len(listed.stdout.splitlines()) == 3004
    site.wait_whole("c000", "tree/many/")
    site.kill("server")
    assert all(each.returncode for each in (rclone(url, "rclone"), rclone(files, "rclone"), wget()))
    assert rclone(url + "many/", "rclone/many").returncode == 0
    assert contents(tmp_path / "rclone") == contents(tmp_path / "wget") == contents(tree)


def test_pip_installs_from_a_static_index(site, program, tmp_path):
    (folder := site.library / "simple" / "hello").mkdir(parents=True)
    with zipfile.ZipFile(folder / "hello-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("hello.py", "")
        wheel.writestr(
            "hello-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: hello\nVersion: 1.0"
        )
        wheel.writestr("hello-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr("hello-1.0.dist-info/RECORD", "")
    start(site)
    index = f"http://{site.gateway('c000', 'site')}/simple"
    options = "--disable-pip-version-check", "--no-cache-dir", "--target", tmp_path / "installed"
    environment = {"PIP_CONFIG_FILE": "/dev/null"}
    done = program(
        sys.executable, "-m", "pip", "install", *options, "-i", index, "hello", env=environment
    )
    assert (tmp_path / "installed" / "hello.py").exists(), done.stderr


def test_apt_works_with_the_server_down(site, program, tmp_path):
    fields = "Package: hello\nVersion: 1.0\nArchitecture: all\nDescription: a test\n"
    package = (site.library / site.write("debian/pool/hello_1.0_all.deb", 300_000)).read_bytes()
    index = (
        f"{fields}Filename: pool/hello_1.0_all.deb\nSize: {len(package)}\n"
        f"SHA256: {hashlib.sha256(package).hexdigest()}\n"
    ).encode()
    (dist := site.library / "debian/dists/stable/main/binary-amd64").mkdir(parents=True)
    (dist / "Packages").write_bytes(index)
    (dist.parent.parent / "Release").write_text(
        "Suite: stable\nComponents: main\nArchitectures: amd64\n"
        "Date: Sat, 01 Jan 2000 00:00:00 UTC\n"
        f"SHA256:\n {hashlib.sha256(index).hexdigest()} {len(index)} main/binary-amd64/Packages\n"
    )
    site.write("other", 2 * MIB)
    start(site, cache=MIB)

    def download(root):
        for folder in ("etc/apt/preferences.d", "var/lib/apt/lists/partial", "var/cache/apt"):
            (root / folder).mkdir(parents=True)
        url = f"http://{site.gateway('c000', 'site')}/debian"
        (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {url} stable main\n")
        (root / "status").touch()
        (root / "apt.conf").write_text(
            f'Dir "{root}"; Dir::State::status "{root}/status"; APT::Architecture "amd64";'
            'APT::Sandbox::User ""; APT::Update::Error-Mode "any";'
        )
        for command in (["update"], ["download", "hello"]):
            done = program("apt-get", *command, cwd=root, env={"APT_CONFIG": root / "apt.conf"})
            assert done.returncode == 0, done.stdout + done.stderr
        assert (root / "hello_1.0_all.deb").read_bytes() == package

    download(tmp_path / "online")
    site.place(pin=("debian",))
    site.wait_whole("c000", "debian/")
    site.kill("server")
    download(tmp_path / "offline")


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
