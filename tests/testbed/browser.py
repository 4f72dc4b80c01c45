"""Headless Chromium, driven through chromedriver on a test host."""

import base64
import json
import os
import subprocess
from contextlib import contextmanager, nullcontext
from http.client import HTTPConnection

from .deployment import eventually

_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--autoplay-policy=no-user-gesture-required", "--mute-audio"),
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]


class Browser:
    def __init__(self, port, host):
        self._port, self._host, self.session = port, host, ""

    def call(self, path, body=None, method="POST"):
        driver = HTTPConnection("127.0.0.1", self._port, timeout=90)
        with self._host.entered() if self._host else nullcontext():
            driver.request(method, f"/session{self.session}{path}", body and json.dumps(body))
        response = driver.getresponse()
        value = json.load(response)["value"]
        driver.close()
        assert response.status == 200, value
        return value

    def open(self, url):
        self.call("/url", {"url": url})

    def screenshot(self, path, width):
        size = {"width": width, "height": 1100, "deviceScaleFactor": 1, "mobile": width < 600}
        command = {"cmd": "Emulation.setDeviceMetricsOverride", "params": size}
        self.call("/goog/cdp/execute", command)
        path.write_bytes(base64.b64decode(self.call("/screenshot", method="GET")))

    def script(self, code, *arguments):
        return self.call("/execute/sync", {"script": code, "args": arguments})


@contextmanager
def chromium(folder, host=None, *flags):
    log = folder / "chromedriver.log"
    with host.entered() if host else nullcontext(), log.open("wb") as output:
        driver = subprocess.Popen(["chromedriver", "--port=0"], stdout=output, stderr=output)
    try:
        eventually(lambda: "successfully on port" in log.read_text())
        browser = Browser(int(log.read_text().split("on port ")[-1].partition(".")[0]), host)
        options = {"args": [*_FLAGS, *flags, f"--user-data-dir={folder}/browser"]}
        started = browser.call(
            "", {"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}}
        )
        browser.session = "/" + started["sessionId"]
        try:
            yield browser
        finally:
            browser.call("", method="DELETE")
    finally:
        driver.kill()
        driver.wait()
