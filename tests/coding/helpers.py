"""These helpers deliver stripes in memory. Each client decodes from its own cache alone."""

import numpy as np

from codedcast_coding.codes.shares import covers
from codedcast_coding.formats.popularity import normalise
from codedcast_coding.planning.plan import Scenario
from codedcast_coding.scheduler import QueuedWant, Scheduler
from codedcast_coding.steps import cheapest
from codedcast_coding.stripes import Stripe, stripe_digest


def scenario(popularity, clients, cache_files, size=8 << 20, **more):
    sizes = np.broadcast_to(size, len(popularity)).astype(np.int64)
    caches = np.broadcast_to(np.multiply(cache_files, sizes.mean()), clients).astype(np.int64)
    return Scenario(normalise(popularity), sizes, caches, **more)


class World:
    def __init__(self):
        self.library, self.caches, self.steps = {}, {}, []
        self.scheduler = Scheduler(lambda c, d: self.caches.get((c, d), (None,))[0])
        self._random = np.random.default_rng(0)

    def stripe(self, size):
        data = self._random.bytes(size)
        stripe = Stripe(stripe_digest(data), size)
        self.library[stripe] = data
        return stripe

    def place(self, client, stripe, share):
        data = bytes(share.cut(stripe, self.library[stripe]))
        assert len(data) == share.size(stripe.size)
        self.caches[str(client), stripe.digest] = share, data

    def want(self, client, stripes, flow=0):
        for stripe in stripes:
            self.scheduler.add(QueuedWant(str(client), stripe, flow, None))

    def cache_of(self, client):
        def read(stripe, share):
            held, data = self.caches[str(client), stripe.digest]
            assert covers(held, share)
            return data if held == share else share.cut(stripe, data)

        return read

    def cycle(self, *link, **how):
        """Run and check one cycle. Return its (client, stripe) deliveries and payload size."""
        delivered, sent = [], 0
        for dispatch in self.scheduler.cycle(*link, **how):
            step = cheapest(dispatch.step)
            payload = bytes(step.encode(self.library.__getitem__))
            assert len(payload) == step.size()
            self.steps.append(step)
            sent += len(payload)
            for want in dispatch.wants:
                role = dispatch.roles[want.client]
                decoded = step.decode(payload, role, self.cache_of(want.client))
                data = decoded[step.stripes(role).index(want.stripe)]
                assert bytes(data) == self.library[want.stripe]
                delivered.append((want.client, want.stripe))
        return delivered, sent

    def deliver(self):
        delivered, sent = [], 0
        while self.scheduler.waiting:
            pairs, size = self.cycle()
            assert pairs
            delivered, sent = delivered + pairs, sent + size
        return delivered, sent
