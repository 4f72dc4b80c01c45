"""Simulated rounds on real bytes, with the daemons' scheduler and codecs but without sockets."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np

from ..codes.shares import WHOLE, Layout, MissingPiecesError, Share, covers
from ..scheduler import QueuedWant, Scheduler
from ..steps import Step, cheapest
from ..stripes import CHUNK_BYTES, Data, Stripe, stripe_digest, stripe_sizes
from .plan import Plan, Scenario, allot, coded_share, prefix_share
from .prediction import Demanded, hpf_bytes

# This much generated content is kept. The rest is generated again when needed.
_KEPT_BYTES = 1 << 30


@dataclass(frozen=True)
class SimulatedRound:
    payload_bytes: int
    hpf_bytes: int
    verified: int
    failed: int


def random_requests(scenario: Scenario, random: np.random.Generator) -> list[tuple[int, int]]:
    """Return one round's (client, rank) pairs.

    A client that draws a file twice asks for it once.
    """
    clients = np.sort(random.choice(len(scenario.caches), scenario.askers, replace=False))
    shape = (len(clients), scenario.batch)
    ranks = random.choice(len(scenario.sizes), shape, p=scenario.popularity)
    pairs = [(int(c), int(rank)) for c, row in zip(clients, ranks, strict=True) for rank in row]
    return list(dict.fromkeys(pairs))


class Simulation:
    """A simulation delivers rounds of generated files under a plan, and checks what is decoded."""

    def __init__(self, plan: Plan, scenario: Scenario, seed: int = 0) -> None:
        self._plan, self._scenario, self._seed = plan, scenario, seed
        self._allotment = cache(partial(allot, plan, scenario.sizes))
        self._coded_share = cache(coded_share)
        self._numbers = np.cumsum(scenario.caches >= plan.member_cache) - 1
        # This maps a stripe's digest to its file's rank and its offset.
        self._origins: dict[bytes, tuple[int, int]] = {}
        longest = max([layout.stripe_bytes for layout in plan.layouts], default=CHUNK_BYTES)
        self._content = lru_cache(_KEPT_BYTES // longest)(self._generate)

    def run(self, requests: list[tuple[int, int]]) -> SimulatedRound:
        """Deliver (client, rank) requests, and compare every stripe with its source."""
        self._origins.clear()
        files = {rank: list(self._stripes(rank)) for rank in sorted({r for _, r in requests})}
        scheduler: Scheduler[None] = Scheduler(self._share_of)
        good: set[tuple[str, Stripe]] = set()
        for client, rank in requests:
            for stripe in files[rank]:
                if self._share_of(str(client), stripe.digest) == WHOLE:
                    good.add((str(client), stripe))
                else:
                    scheduler.add(QueuedWant(str(client), stripe, rank, None))

        sent = 0
        with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
            while dispatches := scheduler.cycle():
                for dispatch in dispatches:
                    step = cheapest(dispatch.step)
                    payload = step.encode(self._read)
                    sent += len(payload)
                    decode = partial(self._decode, step, payload)
                    spread = pool.map if len(payload) > CHUNK_BYTES else map
                    for decoded in spread(decode, dispatch.roles, dispatch.roles.values()):
                        good |= decoded
        verified = sum(all((str(c), s) in good for s in files[rank]) for c, rank in requests)
        caches, sizes = self._scenario.caches, self._scenario.sizes
        starts = sizes.cumsum() - sizes
        baseline = hpf_bytes(
            Demanded(r, int(sizes[r]), int(starts[r]), int(caches[c])) for c, r in requests
        )
        return SimulatedRound(sent, baseline, verified, len(requests) - verified)

    def _decode(self, step: Step, payload: Data, client: str, role: int) -> set[tuple[str, Stripe]]:
        def own_cache(stripe: Stripe, share: Share) -> Data:
            if not covers(self._share_of(client, stripe.digest), share):
                raise MissingPiecesError(f"client {client} does not hold {share}")
            return share.cut(stripe, self._read(stripe))

        try:
            decoded = step.decode(payload, role, own_cache)
        except MissingPiecesError:
            return set()
        pairs = zip(step.stripes(role), decoded, strict=True)
        return {(client, stripe) for stripe, data in pairs if bytes(data) == self._read(stripe)}

    def _share_of(self, client: str, digest: bytes) -> Share | None:
        rank, offset = self._origins[digest]
        allotment = self._allotment(int(self._scenario.caches[int(client)]))
        layout = self._plan.layout_of(rank)
        if isinstance(layout, Layout) and allotment.coded[rank] >= 0:
            return self._coded_share(layout, int(self._numbers[int(client)]))
        size = min(self._plan.stripe_bytes(rank), int(self._scenario.sizes[rank]) - offset)
        return prefix_share(int(allotment.prefix[rank]), offset, size)

    def _stripes(self, rank: int) -> Iterator[Stripe]:
        stride = self._plan.stripe_bytes(rank)
        for index, size in enumerate(stripe_sizes(int(self._scenario.sizes[rank]), stride)):
            digest = stripe_digest(self._content(rank, index * stride, size))
            self._origins.setdefault(digest, (rank, index * stride))
            yield Stripe(digest, size)

    def _read(self, stripe: Stripe) -> bytes:
        return self._content(*self._origins[stripe.digest], stripe.size)

    def _generate(self, rank: int, offset: int, size: int) -> bytes:
        words = np.random.SFC64([self._seed, rank, offset]).random_raw(-(-size // 8))
        return words.view(np.uint8)[:size].tobytes()
