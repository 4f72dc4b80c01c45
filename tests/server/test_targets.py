import random
from itertools import pairwise

from codedcast_coding.codes.arrays import Grid
from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.holdings.digests import DigestTable
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_server.library import Entry
from codedcast_server.library.source import Stamp
from codedcast_server.plan.saved import SavedPlan, renamed
from codedcast_server.plan.targets import Targets

PLAN = Plan("auto", (Zone(2, WHOLE), Zone(3, Grid(10, 6))))
SAVED = SavedPlan(PLAN, "", tuple("mdxbqf"), (1 / 6,) * 6, 1, 1)


async def test_changes_lead_to_the_same_targets_as_a_fresh_start():
    pick, table, entries = random.Random(0), DigestTable(), {}
    targets = Targets(SAVED, table)
    await targets.build({})

    def entry(path):
        size = pick.choice([0, 7, 1 << 20, 5 << 20, 6_000_000])
        chunks = b"".join(bytes([pick.randrange(60)]) * 32 for _ in range(-(-size // (1 << 20))))
        return Entry(path, Stamp(size, 0, 0), chunks, b"v")

    for _ in range(150):
        paths = pick.sample("abcdefmnqxyz", pick.randint(1, 6))
        changes = {path: entry(path) if pick.random() < 0.7 else None for path in paths}
        entries = {path: each for path, each in (entries | changes).items() if each}
        moves = [(old, new) for old, new in pairwise(paths) if changes[new] and not changes[old]]
        if (saved := renamed(targets.saved, moves, entries.__contains__)) == targets.saved:
            await targets.update(changes)
        else:
            targets = await targets.revised(saved, changes)
        assert len(set(saved.paths)) == len(SAVED.paths)
        fresh = Targets(saved, table)
        await fresh.build(dict(entries))
        assert targets.orphaned == fresh.orphaned
        assert [targets.start(p, 0) for p in "abmz"] == [fresh.start(p, 0) for p in "abmz"]
        for size in (0, 9 << 20, 1 << 30):
            assert targets.ranked.target_set(size, 3) == fresh.ranked.target_set(size, 3)
        for number in targets.ranked.files.stripes.tolist():
            assert targets.location(number).stripe.digest == table.digest(number)
