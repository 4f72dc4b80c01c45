"""Push jobs and reload settings during the soak. Each job must complete, whatever the faults."""

import signal
from collections import Counter

from codedcast_protocol.control import admin, jobs
from tests.testbed import eventually

# A job may take this many seconds, since a store that could not be written is tried again only
# after a minute.
JOB_LIMIT = 200
RATES = "", 'rate = "00:00,400Mbit"', 'rate = "00:00,off Mon-12:00,200Mbit"'


class Operator:
    def __init__(self, site, random, readers):
        self.site, self.random, self.readers, self.counts = site, random, readers, Counter()
        self.config, self._has_job = site.folder / "server.toml", False
        self.config.write_text("")

    def act(self):
        """Between rounds, perhaps reload, or push or finish a job. A job spans several rounds."""
        if self.random.random() < 0.05:
            self._reload()
        if self.random.random() < 0.15:
            self._finish() if self._has_job else self._push()

    def _reload(self):
        pick, lines = self.random, [self.random.choice(RATES)]
        lines += [f'origin = "spare={self.readers.origin.url}"'] * (pick.random() < 0.5)
        lines += ['fill-hours = "never"'] * (is_bad := pick.random() < 0.2)
        self.config.write_text("\n".join(lines))
        if pick.random() < 0.5:
            logged = self._reloads()
            self.site.processes["server"].send_signal(signal.SIGHUP)
            eventually(lambda: self._reloads() > logged)
        else:
            assert bool(self.site.cli("reload").returncode) == is_bad
        # Remove the bad line, because the server also reads this file when it restarts.
        self.config.write_text("\n".join(lines[: len(lines) - is_bad]))
        self.counts["refused reloads" if is_bad else "reloads"] += 1

    def _reloads(self):
        return sum(map(self.site.log("server").count, ("Reloaded", "the old settings stay")))

    def _push(self):
        pick, site = self.random, self.site
        choices = [*site.paths, "web/p2", "title/index.m3u8"]
        site.push({name: pick.sample(choices, 1) for name in pick.sample(site.names, 3)})
        self._has_job = True

    def _finish(self):
        site, job = self.site, self.site.job(check=True)
        eventually(lambda: set(site.states()) == {"complete"}, JOB_LIMIT)
        site.call(jobs.Cancel(job.name), admin.Done)
        self.counts["jobs"], self._has_job = self.counts["jobs"] + 1, False
