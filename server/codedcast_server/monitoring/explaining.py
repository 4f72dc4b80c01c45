"""The `explain` command: where a file is held, in what form, and why."""

from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE, Layout, RandomShare, SlotShare
from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.holdings.desired import held_bytes
from codedcast_coding.holdings.ranked import File
from codedcast_protocol.control.admin import Explanation, Holding
from codedcast_protocol.limits import KEEPING_LEVEL, check_path

from ..caches.cache import Contents, Phase
from ..caches.desired import DesiredStates
from ..components import Server
from ..library import Entry
from ..registry import Enrolment


async def explain(server: Server, path: str) -> Explanation:
    entry = await server.library.get(path := check_path(path.removeprefix("./").strip("/")))
    if entry is None:
        is_folder = server.library.index.count(path + "/")
        raise InputError(
            f"{path} is a folder; name a file"
            if is_folder
            else f"{path}: no such file in the library"
        )
    if not isinstance(entry, Entry):
        raise CodedcastError(f"{path}: {entry}")
    await server.placement.take_in(entry)
    states = server.caches.desired
    if not (states and (file := states.targets.file(entry))):
        raise CodedcastError(f"{path} is in no plan yet; try again, or run `codedcast place`")
    saved, utility = states.targets.saved, states.policy.utility
    ranked = file.rank < len(saved.paths)
    clients = (client for _, client in sorted(server.registry.clients.items()))
    sites = tuple(_holding(server, states, client, file) for client in clients)
    chance = utility.forecast.chance(None, file.name, utility.prior(file.rank))
    rank, planned = file.rank + 1 if ranked else None, _planned(states, file, ranked)
    return Explanation(path, entry.size, rank, planned, chance, _delivery(sites), sites)


def _planned(states: DesiredStates, file: File, ranked: bool) -> str:
    targets = states.targets
    if file.name in targets.pinned:
        return "pinned, so whole at every site"
    if not ranked:
        return "added since the last placement" if targets.saved.placed else "nothing is placed"
    if isinstance(layout := targets.plan.layout_of(file.rank), Layout):
        return f"coded under {layout}"
    if layout:
        return "in the head, so whole at every site"
    return (
        "in the tail, held only in spare room" if targets.plan.zones else "whole, if its rank fits"
    )


def _holding(server: Server, states: DesiredStates, client: Enrolment, file: File) -> Holding:
    form, size = _form(server.caches.contents(client), file)
    session = server.link.sessions.get(client.name)
    planned = states.targets.target_set(client.cache_size, client.number)
    as_placed = (form, size) == _form(dict(planned.shares.items()), file)
    if session is None:
        reason = "it is offline; this is the last that is known"
    elif (cache := server.caches.connected[session]).trouble:
        reason = cache.trouble
    elif cache.phase != Phase.FULL:
        reason = f"its cache is not ready: {cache.phase.value}"
    elif file.name in states.targets.pinned:
        reason = "pinned"
    elif form != "none":
        reason = "placed" if as_placed else "changed by traffic: it is worth its room in this form"
    elif states.targets.plan.scheme != "auto":
        reason = "not placed, and only the scheme auto follows traffic"
    elif session.level < KEEPING_LEVEL:
        reason = "not placed, and its release keeps nothing from traffic"
    else:
        refusal = states.policy.refusal(client.name, file)
        past = "not placed" if as_placed else "evicted for more useful files"
        reason = f"{past}; " + (refusal or "it would be kept if it were sent now")
    return Holding(client.name, form, size, reason, session is not None)


def _form(contents: Contents, file: File) -> tuple[str, int]:
    held = {
        share: some for share, each in contents.items() if share and (some := each & file.stripes)
    }
    size = sum(held_bytes(file, share, some)[0] for share, some in held.items())
    usable = (
        some for s, some in held.items() if s == WHOLE or isinstance(s, SlotShare | RandomShare)
    )
    if file.stripes <= held.get(WHOLE, BitMap()):
        return "whole", size
    if file.stripes <= BitMap().union(*usable):
        return "coded", size
    return "partial" if held else "none", size


def _delivery(sites: tuple[Holding, ...]) -> str:
    forms = {site.form for site in sites}
    if forms == {"whole"}:
        return "Every site serves it without the link."
    if "coded" not in forms:
        return "What a site lacks of it is sent plain."
    if forms <= {"coded", "whole"}:
        return "It is sent in coded steps, together with other coded files."
    return "It is coded only among the sites that hold it, and sent plain to the others."
