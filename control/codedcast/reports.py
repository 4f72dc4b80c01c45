"""Printing the server's status, and the results of the other commands to the server."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import asdict
from typing import Any, TypeVar

from codedcast_host.text import abridged, counted, printable
from codedcast_host.units import format_size
from codedcast_protocol.control.admin import (
    ChannelStatus,
    Explanation,
    PlaceResult,
    RoundResult,
    Status,
)
from codedcast_protocol.control.jobs import STATES

from .display import note, print_json, saving, show, table
from .remote import Remote, UnreachableError

Value = TypeVar("Value")


def print_explanation(result: Explanation) -> None:
    """Print the result of `explain`, with one row for all sites that are in the same state."""
    alike = defaultdict(list)
    for site in result.sites:
        status = site.cache_status.removeprefix("codedcast; ")
        alike[site.form, format_size(site.cached_bytes), status, site.reason].append(site.client)
    rows = [[abridged(names, 3), *key] for key, names in alike.items()]
    rank = f"rank {result.rank:,}, " if result.rank else ""
    files = f"{result.files:,} files, " if result.files > 1 else ""
    show(f"{result.path}, {files}{format_size(result.size)}" if result.files else result.path)
    if result.caching:
        show(result.caching)
    if result.files:
        rarity = 1 / min(max(result.chance, 1e-12), 1)
        show(
            f"Plan: {rank}{result.planned}.",
            f"Forecast: about one request in {rarity:,.0f} is for it.",
        )
    if rows:
        titles = ["sites", "form", "held", "next Cache-Status", "why"]
        show(result.delivery, "", *table(titles, rows, [2]))
    else:
        show("No client has joined yet.")


def print_placement(result: PlaceResult, *, dry_run: bool) -> None:
    if result.kept:
        show("The plan in force stays, since a new one would gain little.")
    ideal = "" if result.scheme in ("auto", "hpf") else " if files were infinitely large"
    show(
        f"Plan: {result.scheme}. {result.plan}",
        f"Predicted load: {result.predicted_rate:.2f} files a round{ideal}; "
        f"ordinary caches: {result.predicted_hpf_rate:.2f}.",
    )
    source = "as measured" if result.measured else "as given or assumed"
    demand = f"{result.active:.0%} of the clients asking"
    if result.viewers:
        demand = f"{result.viewers:,.0f} viewers watching"
    show(f"It is made for {demand} at once, {source}.")
    if result.pinned_files:
        show(f"Every site first keeps {counted(result.pinned_files, 'pinned file')} whole.")
    if dry_run:
        show(
            f"Nothing was changed. From the present caches, placement would send about "
            f"{format_size(result.predicted_bytes)}; from empty ones, "
            f"{format_size(result.predicted_placement_bytes)}."
        )
    else:
        show(f"Placement sent {format_size(result.wire_bytes)} in {result.seconds:.1f} s.")


def print_round(result: RoundResult) -> None:
    rows = [
        (r.client, r.path, format_size(r.size), r.error or "delivered") for r in result.requests
    ]
    show(
        *table(("client", "file", "size", "result"), rows, (2,)),
        "",
        f"{result.delivered} delivered and {result.failed} failed in {result.seconds:.2f} s, "
        f"with {format_size(result.wire_bytes)} on the wire.",
        saving(result.payload_bytes, result.hpf_bytes),
    )


def watch(
    first: Value,
    fetch: Callable[[], Value],
    render: Callable[[Value], list[str]],
    as_json: Callable[[Value], dict[str, Any]] | None,
) -> None:
    """Show a value every second until Ctrl-C. On a terminal it is redrawn in place."""
    from rich.live import Live
    from rich.text import Text

    redraw = sys.stdout.isatty() and not as_json
    live, now = Live(auto_refresh=False), first
    with suppress(KeyboardInterrupt), live if redraw else nullcontext():
        while True:
            if redraw:
                live.update(Text("\n".join(map(printable, render(now)))), refresh=True)
            else:
                print_json(as_json(now)) if as_json else show(*render(now))
            while True:
                time.sleep(1)
                try:
                    now = fetch()
                    break
                except UnreachableError as error:
                    live.update(Text(str(error)), refresh=True) if redraw else note(str(error))


def watch_status(remote: Remote, first: Status, *, json: bool) -> None:
    watch(first, remote.status, _render, _fields if json else None)


def print_status(now: Status, *, json: bool) -> None:
    print_json(_fields(now)) if json else show(*_render(now))


def _fields(now: Status) -> dict[str, Any]:
    return {**asdict(now), "saved_bytes": now.saved_bytes}


def _render(now: Status) -> list[str]:
    rows = [
        (
            client.name,
            client.state,
            client.transport or "-",
            "-" if client.slot is None else str(client.slot),
            f"{format_size(client.cached_bytes) if client.transport else '?'} of "
            f"{format_size(client.cache_size)}",
            f"{min(client.cached_bytes / client.planned_bytes, 1):.0%}"
            if client.planned_bytes
            else "-",
            f"{client.loss:.1%}" if client.transport else "-",
        )
        for client in now.clients
    ]
    titles = "client", "state", "transport", "slot", "cache", "placed", "loss"
    head = [
        f"Library: {now.library}, {now.files:,} files, {format_size(now.library_bytes)}"
        + f", with {now.origin_files:,} from origins" * bool(now.origin_files),
        f"Plan: {now.scheme}. {now.plan}" if now.scheme else f"Plan: {now.plan}",
        *_traffic(now),
        *_origins(now),
        *map(_channel, now.channels),
        *now.remarks,
        *(f"Warning: {each}." for each in now.file_troubles),
        *([f"Warning: {now.warning}"] if now.warning else []),
        "",
    ]
    foot = [
        *(f"{client.name}: {client.note}" for client in now.clients if client.note),
        "",
        f"Saved since the server started: {format_size(now.saved_bytes)}. "
        + saving(now.payload_bytes, now.hpf_bytes),
        f"On the wire: {format_size(now.wire_bytes)} for delivery and "
        f"{format_size(now.placement_wire_bytes)} for jobs and placement. "
        f"Rate: {now.rate / 1e6:,.1f} Mbit/s.",
        "This saving counts readers' requests only. For the whole link, run `codedcast report`.",
        *([_prefetched(now)] if now.prefetch else []),
        *([f"Advice: {now.advice}"] if now.advice else []),
    ]
    clients = table(titles, rows, (3, 4, 5, 6)) if rows else ["No client has joined yet."]
    return [*head, *clients, *foot]


def _prefetched(now: Status) -> str:
    sent, used = now.prefetched_bytes, now.prefetched_used_bytes
    if not sent:
        return "Prefetch has sent nothing yet. It begins once viewers watch titles in order."
    return (
        f"Prefetched: {format_size(sent)}, of which {format_size(used)} ({used / sent:.0%}) has "
        f"been watched. That cost the link {format_size(now.prefetch_payload_bytes)}."
    )


def _channel(it: ChannelStatus) -> str:
    delay = "" if it.delay is None else f"; a new segment takes {it.delay:.2f} s"
    sites = f"watched at {abridged(it.sites)}" if it.sites else "not watched"
    return f"Live: {printable(it.playlist)}, {sites}{delay}."


def _origins(now: Status) -> list[str]:
    lines = [
        f"Origin of /{each.prefix}: {each.url}, {each.health}. {each.requests:,} requests, "
        f"{each.failures:,} failed, {format_size(each.received_bytes)} received."
        for each in now.origins
    ]
    spool = f"Spool: {format_size(now.spool_bytes)} of {format_size(now.spool_size)}."
    spool += f" Small objects: {now.objects:,}." * bool(now.objects)
    return lines + [spool] * bool(lines)


def _traffic(now: Status) -> list[str]:
    lines = []
    if now.pins:
        lines.append(f"Pinned: {', '.join(pin or '/' for pin in now.pins)}")
    for job in now.jobs:
        counts = (f"{getattr(job, state)} {state}" for state in STATES if getattr(job, state))
        lines.append(
            " ".join([f"Job {job.name}, sites: {', '.join(counts) or 'none'}.", *job.warnings])
        )
    if now.added_files:
        since = "the last placement" if now.scheme else "the server started"
        follows = now.scheme in (None, "auto")
        how = "when somebody reads them" if follows else "where they have spare room"
        lines.append(f"Files added since {since}: {now.added_files:,}. Sites cache them {how}.")
    if now.busy_clients:
        lines.append(f"Clients busy at once: {now.busy_clients:.1f}, as measured.")
    return lines
