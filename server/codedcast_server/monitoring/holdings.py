"""Tells `explain` in what form each site holds some files, and why."""

from collections import Counter
from collections.abc import Sequence

import trio
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE, Layout, RandomShare, SlotShare
from codedcast_coding.errors import CodedcastError
from codedcast_coding.holdings.desired import share_sizes
from codedcast_coding.holdings.digests import as_numbers
from codedcast_coding.holdings.ranked import File, Ranked
from codedcast_protocol.caching.status import CacheStatus, Presence
from codedcast_protocol.control.admin import Explanation, Holding
from codedcast_protocol.limits import KEEPING_LEVEL

from ..caches.cache import Contents, Phase
from ..caches.desired import DesiredStates
from ..components import Server
from ..library import Entry
from ..registry import Enrolment

_BATCH_FILES = 1000  # Other tasks get a turn after each batch of this many files.
PRESENCE = {"whole": Presence.WHOLE, "none": Presence.NONE}


async def explain_files(
    server: Server, path: str, entries: Sequence[Entry], *, is_stale: bool = False
) -> Explanation:
    """Explain one file, or all the files of a folder together. A folder's path ends in a slash."""
    files, stripes = list[File](), BitMap()
    await server.placement.take_in(entries[-1])
    for start in range(0, len(entries), _BATCH_FILES):
        await trio.lowlevel.checkpoint()
        if targets := server.caches.targets:
            files += (
                batch := list(filter(None, map(targets.file, entries[start:][:_BATCH_FILES])))
            )
            stripes |= BitMap().union(*(file.stripes for file in batch))
    if not ((states := server.caches.desired) and files):
        raise CodedcastError(f"{path} is in no plan yet; try again, or run `codedcast place`")
    stripes &= states.targets.ranked.stripes
    utility, sites = states.policy.utility, []
    for _, client in sorted(server.registry.clients.items()):
        form, size = _form(server.caches.contents(client), stripes, states.targets.ranked)
        reason = _reason(server, states, client, files, (form, size), stripes)
        is_required = reason.startswith(("pinned", "pushed"))
        if len(entries) == 1 and not is_required:
            foreseen = server.prefetch.reason(client.name, entries[0])
            if not foreseen.startswith("not "):
                reason = foreseen or reason
            elif form != "whole":
                reason += f"; {foreseen}"
        status = CacheStatus("stale" * is_stale, "", 304 * is_stale)
        status = status.given(PRESENCE.get(form, Presence.PARTIAL))
        online = client.name in server.link.sessions
        sites.append(Holding(client.name, form, size, reason, online, str(status)))
    # The forecast's file count is still unset if there has been no request yet.
    utility.forecast.files = len(utility.ranked.files.sizes)
    chance = sum(utility.forecast.chance(None, f.name, utility.prior(f.rank)) for f in files)
    is_ranked = not path.endswith("/") and files[0].rank < len(states.targets.saved.paths)
    planned = Counter(_planned(states, file) for file in files)
    texts = (f"{count:,} {text}" if len(planned) > 1 else text for text, count in planned.items())
    about = path, sum(entry.size for entry in entries), files[0].rank + 1 if is_ranked else None
    return Explanation(
        *about, "; ".join(texts), chance, _delivery(sites), tuple(sites), len(entries)
    )


def _planned(states: DesiredStates, file: File) -> str:
    targets = states.targets
    if file.name in targets.pinned:
        return "pinned, so every site is to hold it whole"
    if file.rank >= len(targets.saved.paths):
        return "added since the last placement" if targets.saved.placed else "nothing is placed"
    if isinstance(layout := targets.plan.layout_of(file.rank), Layout):
        is_opened = file.stripes.intersect(targets.ranked.openings(targets.plan.member_cache))
        return f"coded under {layout}" + ", with its first seconds whole" * is_opened
    if layout:
        return "in the head, so every site is to hold it whole"
    return (
        "in the tail, held only in spare room" if targets.plan.zones else "whole, if its rank fits"
    )


def _reason(
    server: Server,
    states: DesiredStates,
    client: Enrolment,
    files: Sequence[File],
    held: tuple[str, int],
    stripes: BitMap,
) -> str:
    targets, session = states.targets, server.link.sessions.get(client.name)
    if session is None:
        return "it is offline; this is its last known state"
    cache, is_pinned = (
        server.caches.connected[session],
        all(f.name in targets.pinned for f in files),
    )
    if is_pinned and held[0] == "whole":
        return "pinned"
    names = BitMap(file.name for file in files)
    if job := next(
        (j.name for j in server.caches.sets(session).jobs if names <= j.files.names), ""
    ):
        return f"pushed by the job {job}" + ", and not all sent yet" * (held[0] != "whole")
    is_coming = any(each.intersect(stripes) for each in cache.missing.shares.values())
    if is_coming or cache.in_flight.intersect(stripes):
        when = (
            "still being sent to it" if server.caches.may_fill(cache) else "sent in the fill hours"
        )
        return cache.trouble or ("pinned, and " if is_pinned else "") + when
    if cache.phase in (Phase.JOINING, Phase.STALE):
        return f"its cache is not ready: {cache.phase.value}"
    if is_pinned:
        return cache.trouble or "pinned, but it has no room yet, or the file cannot be read"
    planned = targets.target_set(client.cache_size, client.number)
    as_placed = held == _form(dict(planned.shares.items()), stripes, targets.ranked)
    if held[0] != "none":
        return "placed" if as_placed else "changed by traffic: it is worth its room in this form"
    if cache.trouble:
        return cache.trouble
    if targets.plan.scheme != "auto":
        return "not placed, and only the scheme auto follows traffic"
    if session.level < KEEPING_LEVEL:
        return "not placed, and its release is too old to keep files from traffic"
    past = "not placed" if as_placed else "evicted for more useful files"
    if len(files) > 1:
        return past
    refusal = states.policy.refusal(client.name, files[0])
    return f"{past}; " + (refusal or "it would be kept if it were sent now")


def _form(contents: Contents, stripes: BitMap, ranked: Ranked) -> tuple[str, int]:
    held = {share: some for share, each in contents.items() if share and (some := each & stripes)}
    sizes = (share_sizes(s, ranked.measure(as_numbers(some))[1]) for s, some in held.items())
    size = sum(int(each.sum()) for each in sizes)
    usable = (
        some for s, some in held.items() if s == WHOLE or isinstance(s, SlotShare | RandomShare)
    )
    if stripes <= held.get(WHOLE, BitMap()):
        return "whole", size
    if stripes <= BitMap().union(*usable):
        return "coded", size
    return "partial" if held else "none", size


def _delivery(sites: Sequence[Holding]) -> str:
    forms = {site.form for site in sites}
    if forms == {"whole"}:
        return "Every site has all of its bytes."
    if "coded" not in forms:
        return "What a site lacks of it is sent plain."
    if forms <= {"coded", "whole"}:
        return "It is sent in coded steps, together with other coded files."
    return "It is coded only among the sites that hold it, and sent plain to the others."
