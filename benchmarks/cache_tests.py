"""Run npm's http-cache-tests, unchanged, through a site. This benchmark needs node and npm."""

import json
import os
import subprocess
from pathlib import Path

from tests.testbed import eventually

from .common import deployment, run, show
from .tools import npm_package

VERSION = os.environ.get("CACHE_TESTS_VERSION", "0.4.5")
PORT = 8000


def grade(name, suite, results):
    script = Path(__file__).with_suffix(".mjs")
    grades = json.loads(subprocess.check_output(["node", script, suite, results]))
    scores = {kind: f"{list(t.values()).count('')} of {len(t)}" for kind, t in grades.items()}
    show(name, **scores)
    return grades


def codedcast():
    suite = npm_package("http-cache-tests", VERSION)
    with deployment() as site:
        settings = {"protocol": "http", "port": str(PORT), "pidfile": str(site.folder / "pid")}
        environment = os.environ | {f"npm_config_{key}": value for key, value in settings.items()}
        origin = subprocess.Popen(
            ["node", "server/server.mjs"], cwd=suite, env=environment, stdout=subprocess.DEVNULL
        )
        try:
            eventually(lambda: f":{PORT} " in subprocess.check_output(["ss", "-ltn"], text=True))
            site.serve("--origin", f"http://127.0.0.1:{PORT}", "--pass-through", folder=False)
            site.add_client("64MiB", "--site", "127.0.0.1:0")
            site.wait_ready()
            environment |= {"npm_config_id": "", "npm_package_config_id": ""}
            environment["npm_config_base"] = f"http://{site.gateway('c000', 'site')}"
            with (results := site.folder / "results.json").open("w") as output:
                command = ["node", "--no-warnings", "cli.mjs"]
                subprocess.run(command, cwd=suite, env=environment, stdout=output, check=True)
        finally:
            origin.kill()
            origin.wait()
        for kind, tests in grade("codedcast", suite, results).items():
            for test, reason in tests.items():
                if reason:
                    show("failed", kind=kind, test=test, reason=reason)


def others():
    """Grade the results of other caches, which come with the suite, by the same rules as ours."""
    suite = npm_package("http-cache-tests", VERSION)
    for name in ("nginx", "apache", "squid", "trafficserver", "varnish"):
        grade(name, suite, suite / "results" / f"{name}.json")


if __name__ == "__main__":
    run(__doc__, codedcast, others)
