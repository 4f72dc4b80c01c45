"""Try the recipes with real programs.

This benchmark needs chromedriver, rclone 1.65, npm, docker-registry and skopeo.
"""

import base64
import filecmp
import gzip
import hashlib
import json
import os
import re
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing, contextmanager

from tests.testbed import MIB, eventually
from tests.testbed.browser import chromium
from tests.testbed.deployment import LOOPBACK_NAMES
from tests.testbed.origin import make_certificate

from .common import deployment, metered, run, show
from .origins import LOCAL, origin
from .tools import npm_package, python_package


def call(*command, env=None, **options):
    environment = {"PATH": os.environ["PATH"], **(env or {})}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert not done.returncode, (command, done.stdout[-2000:], done.stderr[-2000:])
    return done.stdout


@contextmanager
def listening(site, port, *command, env=None):
    """Run `command` as an origin on the server's host, and wait until it listens on `port`."""
    environment = {"PATH": os.environ["PATH"], **(env or {})}
    with site.on("server"), (site.folder / "origin.log").open("w") as log:
        process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
    try:
        with site.on("server"):
            eventually(lambda: f":{port} " in call("ss", "-ltn"))
        yield
    finally:
        process.kill()
        process.wait()


def start(site, url, *options, clients=1):
    site.serve("--origin", url, "--pass-through", folder=False, patch=LOOPBACK_NAMES)
    for _ in range(clients):
        site.add_client("512MiB", "--site", "127.0.0.1:0", *options)
    site.wait_ready()


def submit(browser, **fields):
    script = """const form = document.querySelector('#content form'); window.isOld = true;
        for (const [name, value] of Object.entries(arguments[0])) form[name].value = value;
        form.querySelector('[type=submit]').click()"""
    browser.script(script, fields)
    eventually(lambda: browser.script("return !window.isOld && document.readyState == 'complete'"))


def django():
    env = {"PYTHONPATH": python_package("django", "5.2.6"), "DJANGO_SUPERUSER_PASSWORD": "secret"}
    with deployment() as site:
        call(sys.executable, "-m", "django", "startproject", "school", site.library, env=env)
        with (site.library / "school/settings.py").open("a") as settings:
            settings.write("ALLOWED_HOSTS = ['school.test']\n")
        manage = sys.executable, site.library / "manage.py"
        call(*manage, "migrate", env=env)
        call(*manage, "createsuperuser", "--noinput", "--username=ann", "--email=a@a.test", env=env)
        pem = make_certificate(site.folder / "site.pem", "school.test")
        tls = "--site-tls", "127.0.0.1:0", "--tls-cert", pem, "--tls-key", pem
        with listening(site, 8007, *manage, "runserver", "--noreload", "8007", env=env):
            start(site, "http://school.test:8007", *tls)
            flags = "--host-resolver-rules=MAP school.test 127.0.0.1", "--ignore-certificate-errors"
            for scheme, port in re.findall(r"site at (https?)://[\d.]+:(\d+)", site.log("c000")):
                (folder := site.folder / scheme).mkdir()
                with chromium(folder, None, *flags) as browser:
                    browser.open(f"{scheme}://school.test:{port}/admin/auth/group/add/")
                    submit(browser, username="ann", password="secret")
                    submit(browser, name=scheme)
                    said = browser.script("return document.querySelector('.success')?.innerText")
                    where = browser.script("return location.href")
                with closing(sqlite3.connect(site.library / "db.sqlite3")) as database:
                    saved = (scheme,) in database.execute("SELECT name FROM auth_group")
                assert saved and where.startswith(f"{scheme}://school.test:{port}/"), where
                show("django", scheme=scheme, saved=saved, said=said)


def s3():
    with deployment() as site:
        sizes = {"a b+c.txt": 10, "empty": 0, "deep/=x": MIB, "film.mp4": 40 * MIB}
        paths = [site.write(f"up/{name}", size).removeprefix("up/") for name, size in sizes.items()]
        (store := site.folder / "s3").mkdir()
        serve = "rclone", "serve", "s3", "--addr=127.0.0.1:9000", "--auth-key=key,secret", store
        with listening(site, 9000, *serve):
            start(site, "http://s3.test:9000")
            remote = {"type": "s3", "provider": "Rclone", "endpoint": "http://s3.test:9000"}
            remote |= {"access_key_id": "key", "secret_access_key": "secret"}
            env = {f"RCLONE_CONFIG_S3_{key.upper()}": value for key, value in remote.items()}
            env["HTTP_PROXY"] = f"http://{site.gateway('c000', 'site')}"
            copy = "rclone", "copy", "--retries=1", "--low-level-retries=1"
            parts = "--s3-upload-cutoff=10M", "--multi-thread-cutoff=10M"
            call(*copy, *parts, site.library / "up", "s3:bucket", env=env)
            call(*copy, *parts, "s3:bucket", site.library / "down", env=env)
        same = filecmp.cmpfiles(site.library / "up", site.library / "down", paths, False)[0]
        assert same == paths
        show("s3", files=len(same), requests=site.status().origins[0].requests)


def publish(folder, registry):
    """Add an installed package to a registry of static files. Return its name and version."""
    name, version = (
        json.loads((folder / "package.json").read_text())[k] for k in ("name", "version")
    )
    (tarball := registry / "-" / f"{name}-{version}.tgz").parent.mkdir(exist_ok=True)
    with tarfile.open(tarball, "w:gz") as archive:
        archive.add(folder, "package", filter=lambda m: None if "node_modules" in m.name else m)
    digest = base64.b64encode(hashlib.sha512(tarball.read_bytes()).digest()).decode()
    dist = {"tarball": f"{LOCAL}/-/{tarball.name}", "integrity": f"sha512-{digest}"}
    release = json.loads((folder / "package.json").read_text()) | {"dist": dist}
    release = {key: value for key, value in release.items() if "ependencies" not in key}
    about = {"name": name, "dist-tags": {"latest": version}, "versions": {version: release}}
    (registry / name).write_text(json.dumps(about))
    return name, version


def npm():
    """Install npm 6's own dependencies at two sites, with the public registry's cache lifetimes."""
    modules = npm_package("npm", "6.14.18") / "node_modules"
    lifetimes = "default_type application/json; gzip on; gzip_types application/json; expires 5m;"
    lifetimes += "location /-/ { default_type application/octet-stream; expires 1y; }"
    with deployment(2) as site, origin(site, lifetimes):
        wanted = dict(publish(each.parent, site.library) for each in modules.glob("*/package.json"))
        start(site, f"npm={LOCAL}", clients=2)
        costs = []
        for name in site.names:
            (project := site.folder / name / "project").mkdir()
            (project / "package.json").write_text(json.dumps({"dependencies": wanted}))
            options = "--ignore-scripts", "--no-audit", "--force", "--no-bin-links"
            registry = f"--registry=http://{site.gateway(name, 'site')}/npm/"
            with metered(site.network.server) as meter, site.on(name):
                call("npm", "install", *options, registry, cwd=project, env={"HOME": project})
            assert len(list(project.glob("node_modules/*/package.json"))) == len(wanted)
            costs.append(meter.sent / 1e6)
        show("npm", packages=len(wanted), first_mb=costs[0], second_mb=costs[1])


def image(folder, layer):
    """Write a container image of one layer, in skopeo's `dir:` format."""

    def blob(kind, data):
        (folder / (digest := hashlib.sha256(data).hexdigest())).write_bytes(data)
        about = {"digest": f"sha256:{digest}", "size": len(data)}
        return about | {"mediaType": f"application/vnd.oci.image.{kind}"}

    folder.mkdir()
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer).hexdigest()}"]}
    config = json.dumps({"architecture": "amd64", "os": "linux", "rootfs": rootfs}).encode()
    manifest = {"schemaVersion": 2, "config": blob("config.v1+json", config)}
    manifest["layers"] = [blob("layer.v1.tar+gzip", gzip.compress(layer, 1))]
    (folder / "manifest.json").write_text(json.dumps(manifest))


def registry():
    with deployment(2) as site:
        image(site.folder / "image", (site.library / site.write("layer", 30 * MIB)).read_bytes())
        storage = {"filesystem": {"rootdirectory": str(site.folder / "registry")}}
        settings = {"version": "0.1", "storage": storage, "http": {"addr": "127.0.0.1:5000"}}
        (config := site.folder / "registry.yml").write_text(json.dumps(settings))
        with listening(site, 5000, "docker-registry", "serve", config):
            start(site, "http://127.0.0.1:5000", clients=2)
            copy = (
                "skopeo",
                "--insecure-policy",
                "copy",
                "--src-tls-verify=0",
                "--dest-tls-verify=0",
            )
            remotes = {name: f"docker://{site.gateway(name, 'site')}/a:1" for name in site.names}
            with site.on("c000"):
                call(*copy, f"dir:{site.folder}/image", remotes["c000"])
            for name, remote in remotes.items():
                with metered(site.network.server) as meter, site.on(name):
                    call(*copy, remote, f"dir:{site.folder / name}/pulled")
                show("registry", pulled_at=name, link_mb=meter.sent / 1e6)


if __name__ == "__main__":
    run(__doc__, django, s3, npm, registry)
