"""The soak test injects these faults before a round and while the round runs."""

import os
import signal
import time
from collections import Counter, defaultdict
from contextlib import suppress

from tests.testbed import MIB
from tests.testbed.faults import steer

from .common import timed
from .soak_readers import PAGES

# The first two clients are never killed, so that their memory can be watched throughout.
SURVIVORS = 2
UDP, YEAR = "meta l4proto udp", 365 * 86_400
BEFORE = {
    "loss": 20,
    "damage": 14,
    "rewrite": 3,
    "replan": 1,
    "slow_copy": 2,
    "rename": 4,
    "odd_date": 2,
    "io_error": 3,
    "republish": 4,
    "bad_reply": 4,
    "origin_down": 3,
    "restart_encoder": 1,
    "ad_break": 1,
    "odd_playlist": 1,
    "lagging_node": 1,
    "retry_after": 1,
    "packager_clock": 1,
    None: 34,
}
DURING = {"kill": 5, "freeze": 8, "kill_server": 6, "narrow": 3, "own_mtu": 2, "clock": 4, None: 78}


class Faults:
    def __init__(self, site, random, pool, readers):
        self.site, self.random, self.pool, self.readers = site, random, pool, readers
        # This is how long a host was frozen, or the server was down, in this round.
        self.down_seconds = 0
        self.counts, self.lately, self.standing = Counter(), [], {}
        # A reader may be given any of these complete versions of a path.
        self.versions = defaultdict(list)
        self.copying = None

    def before(self):
        self.lately, self.down_seconds = [], 0
        self._strike(BEFORE)

    def during(self, *, spare_server):
        time.sleep(self.random.uniform(0, 0.1))
        self._strike(DURING | ({"kill_server": 0} if spare_server else {}))

    def mend(self):
        """End the origin's and the library's faults. Return whether the library was failing."""
        self.readers.origin.down = False
        for page in map(self.readers.origin.pages.get, PAGES):
            page.fault, page.delay = None, 0
        if self.copying:
            self.copying.result()
        with suppress(FileNotFoundError):
            (self.site.folder / "orders").unlink()
            return True
        return False

    def _strike(self, weights):
        if fault := self.random.choices(list(weights), list(weights.values()))[0]:
            self.counts[fault] += 1
            self.lately.append(f"{fault} {getattr(self, fault)()}")

    def content(self, path):
        size = int(self.random.lognormvariate(0, 0.3) * MIB * self.random.choice([0.2, 1, 1]))
        self.versions[path] = [*self.versions[path][-1:], self.random.randbytes(size)]
        return self.versions[path][-1]

    def loss(self):
        name, share = (
            self.random.choice(self.site.names),
            self.random.choice([0, 0, 0.01, 0.05, 0.3]),
        )
        match = self.random.choice(["", UDP]) if share < 0.3 else UDP
        self.site.host(name).drop(share, match)
        self.standing[name] = f"{share:.0%} of {'UDP' if match else 'all'}"
        return name

    def damage(self):
        store = self.site.store(name := self.random.choice(self.site.names))
        path = self.random.choice([*sorted(store.glob("pieces/*.*")), store / "small.sqlite"])
        with suppress(FileNotFoundError):
            if self.random.random() < 0.3:
                path.unlink()
            else:
                with path.open("r+b") as stream:
                    stream.seek(self.random.randrange(path.stat().st_size + 1))
                    stream.write(self.random.randbytes(64))
        return name

    def rewrite(self):
        (self.site.library / (path := self.random.choice(self.site.paths))).write_bytes(
            self.content(path)
        )
        return path

    def slow_copy(self):
        """Start to overwrite a file slowly, so that the round asks for it during the copy."""
        path, reopening = self.random.choice(self.site.paths), self.random.random() < 0.5
        data, stream = self.content(path), (self.site.library / path).open("wb", buffering=0)

        def copy(stream):
            for start in range(0, len(data), 200_000):
                stream.write(data[start : start + 200_000])
                if reopening:
                    stream.close()
                time.sleep(0.1)
                stream = (self.site.library / path).open("ab", buffering=0) if reopening else stream
            stream.close()

        self.copying = self.pool.submit(copy, stream)
        return path

    def rename(self):
        paths, library = self.site.paths, self.site.library
        old = paths[place := self.random.randrange(len(paths))]
        new = paths[place] = f"{self.random.choice('abc')}/{self.counts['rename']}"
        (library / new).parent.mkdir(exist_ok=True)
        (library / old).rename(library / new)
        self.versions[new] = self.versions.pop(old)
        return new

    def odd_date(self):
        path, year = self.random.choice(self.site.paths), self.random.choice([1601, 1969, 30828])
        os.utime(self.site.library / path, ((year - 1970) * YEAR,) * 2)
        return path

    def io_error(self):
        order = f"{self.random.choice(['stat', 'read'])} {self.random.choice(self.site.paths)}"
        steer(self.site.folder / "orders", order)
        return order

    def republish(self):
        self.readers.publish(page := self.random.choice(list(PAGES)), self.random)
        return page

    def bad_reply(self):
        how = self.random.choice(["short", "reset", "stall", "late"])
        for page in map(self.readers.origin.pages.get, PAGES):
            at = self.random.randrange(len(page.body))
            page.fault, page.delay = (None, 3) if how == "late" else ((at, how), 0)
        return how

    def origin_down(self):
        self.readers.origin.down = True

    def restart_encoder(self):
        """Restart an encoder, which then reuses the names of its segments and of its key."""
        (encoder := self.random.choice(self.readers.encoders)).__exit__()
        for path in encoder.folder.glob("*.ts"):
            path.unlink()
        encoder.restart()
        encoder.ads = set()
        return encoder.__enter__().folder

    def ad_break(self):
        encoder = self.random.choice(self.readers.encoders)
        encoder.ads = set(range(encoder.count, encoder.count + self.random.choice([1, 3, 8])))
        return encoder.folder

    def odd_playlist(self):
        """Make a playlist offer blocking reloads, carry a malformed tag, or become plain again."""
        tags = "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES", "#EXT-X-BYTERANGE:odd", "#PLAIN"
        encoder = self.random.choice(self.readers.encoders)
        encoder.tags = self.random.choices(tags, [3, 1, 3])
        self.standing[f"tag of {encoder.folder}"] = encoder.tags[0]
        return encoder.tags

    def lagging_node(self):
        self.readers.cluster.lag = self.standing["lag"] = self.random.choice([0, 1, 3])
        return self.standing["lag"]

    def retry_after(self):
        self.readers.cluster.busy_until = time.monotonic() + self.random.choice([1, 5])

    def packager_clock(self):
        ahead = self.readers.packager.ahead = self.random.choice([0, 30, -30, 3600])
        self.standing["packager ahead"] = ahead
        return ahead

    def replan(self):
        return self.site.place(f"zipf:{self.random.choice([0, 0.3, 0.8])}").scheme

    def kill(self, name=None):
        self.site.kill(name := name or self.random.choice(self.site.names[SURVIVORS:]))
        self.site.restart(name)
        return name

    def kill_server(self):
        self.down_seconds = timed(lambda: self.kill("server"))

    def freeze(self):
        name = self.random.choice([*self.site.names, "server"])
        seconds = self.random.choices([0.1, 0.5, 1, 2, 12], [45, 5, 45, 3.5, 1.5])[0]
        self.site.kill(name, signal.SIGSTOP)
        time.sleep(seconds)
        self.down_seconds = seconds
        self.site.kill(name, signal.SIGCONT)
        return f"{name} for {seconds} s"

    def narrow(self):
        name = self.random.choice([*self.site.names, "server"])
        mtu = self.random.choices([1500, 1400, 1280, 1000], [12, 4, 3, 1])[0]
        self.site.network.narrow(mtu, self.site.host(name))
        self.standing[f"port of {name}"] = mtu
        return f"{name} to {mtu}"

    def own_mtu(self):
        name = self.random.choice([*self.site.names, "server"])
        mtu = self.standing[f"eth0 of {name}"] = self.random.choice([1500, 1500, 1300])
        self.site.host(name).sh(f"ip link set eth0 mtu {mtu}")
        return f"{name} to {mtu}"

    def clock(self):
        end = self.random.choice(["server", "clients"])
        steer(self.site.folder / f"{end}-clock", jump := self.random.choice([0, 0.4, YEAR, -YEAR]))
        return f"{end} by {jump} s"
