"""Comparing a cache with the plan: what it must drop, cut down or learn, and what it lacks."""

from itertools import islice

from pyroaring import BitMap

from codedcast_coding.codes.shares import Share, covers
from codedcast_coding.holdings.desired import Changes
from codedcast_coding.holdings.inventory import Inventory, as_numbers
from codedcast_coding.holdings.ranked import TargetSet
from codedcast_coding.stripes import CHUNK_BYTES, Stripe
from codedcast_protocol.control.messages import KEY_LENGTH, Manifest, Tidy

from ..plan.targets import Targets
from .cache import Cache

_TIDY_ITEMS = 2000
_MANIFEST_BYTES = 50  # Beyond its path and digests.


def next_tidy(cache: Cache, target_set: TargetSet, targets: Targets) -> Tidy | None:
    """The next part of what takes no new data. It counts as done from now on."""
    drop, trim = BitMap(), list[tuple[Stripe, Share]]()
    for held, numbers in list(cache.held.shares.items()):
        if not (wrong := _first(numbers - target_set.shares.get(held, BitMap()))):
            continue
        for share, wished in target_set.shares.items():
            if covers(held, share) and (smaller := wrong & wished):
                trim += [(targets.source(number).stripe, share) for number in smaller]
                cache.held.put(share, smaller)
                cache.filling |= smaller
                wrong -= smaller
        drop |= wrong
    cache.held.remove(drop)
    forget = _first(cache.catalog - target_set.catalog)
    cache.catalog -= forget
    keys = tuple(cache.table.digest(number)[:KEY_LENGTH] for number in forget)
    # The store must have made room first.
    learn = () if drop or trim or forget else _learn(cache, target_set, targets)
    if not (drop or trim or forget or learn):
        return None
    return Tidy(tuple(map(cache.table.digest, drop)), tuple(trim), keys, learn)


def as_tidy(changes: Changes, cache: Cache, targets: Targets) -> Tidy | None:
    """A shelf's changes. They count as done from now on."""
    drop, trim, forget, learn = changes.drop, changes.trim, changes.forget, changes.learn
    if not (drop or trim or forget or learn):
        return None
    cache.held.remove(drop)
    cache.filling -= drop
    for number, share in trim.items():
        cache.held.put(share, BitMap([number]))
    cache.filling.update(trim)
    cache.catalog = (cache.catalog - forget) | BitMap(learn)
    return Tidy(
        tuple(map(cache.table.digest, drop)),
        tuple((targets.source(number).stripe, share) for number, share in trim.items()),
        tuple(cache.table.digest(number)[:KEY_LENGTH] for number in forget),
        tuple(map(targets.manifest, learn.values())),
    )


def lacking(cache: Cache, target_set: TargetSet) -> Inventory:
    held = cache.held.numbers()
    return Inventory({share: wished - held for share, wished in target_set.shares.items()})


def _learn(cache: Cache, target_set: TargetSet, targets: Targets) -> tuple[Manifest, ...]:
    numbers, manifests, size = _first(target_set.catalog - cache.catalog), [], 0
    if not numbers:
        return ()
    for number, rank in zip(numbers, targets.ranked.places(as_numbers(numbers)), strict=True):
        manifests.append(manifest := targets.manifest(int(rank)))
        cache.catalog.add(number)
        size += len(manifest.digests) + len(manifest.path) + _MANIFEST_BYTES
        if size >= CHUNK_BYTES:
            break
    return tuple(manifests)


def _first(numbers: BitMap) -> BitMap:
    return BitMap(islice(numbers, _TIDY_ITEMS))
