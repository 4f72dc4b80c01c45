"""The status page. It runs no script, loads nothing else, and escapes text from other sources."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from codedcast_host.text import abridged, as_html, counted
from codedcast_host.units import format_rate, format_size
from codedcast_protocol.control.admin import ClientStatus, Status
from codedcast_protocol.control.history import TrafficReport
from codedcast_protocol.control.jobs import COMPLETE, FAILED, JobStatus
from codedcast_protocol.reports import last_seen

from . import chart, history_section
from .markup import View, cells, figures

SPANS = {"10m": 600, "2h": 7200, "24h": 86_400}
_REFRESH_SECONDS = 10
_HIGH_LOSS = 0.05
_MOST_TROUBLES = 10
_CLIENT_TITLES = "Name", "State", "Cache", "Loss"
_STYLE = """
:root{color-scheme:light dark;--dim:#666;--line:#ddd;--ours:#0a64c8;--theirs:#c2570c;
--placing:#888;--warn:#fff3d6}
@media(prefers-color-scheme:dark){:root{--dim:#aaa;--line:#444;--ours:#6cb2ff;--theirs:#ffa057;
--warn:#4a3a10}}
body{font:16px/1.4 system-ui,sans-serif;max-width:60em;margin:1.5em auto;padding:0 1em;
overflow-wrap:anywhere}
h1{font-size:1.5em;margin:0}h2{font-size:1.1em;margin:1.6em 0 .8em}h2 a{font-weight:400}
h2 small{margin-left:.6em;word-spacing:.4em}.dim,th{color:var(--dim);font-weight:400}
.figures{display:grid;grid-template-columns:repeat(auto-fit,minmax(9em,1fr));gap:.8em;margin:1em 0}
.figures b{display:block;font-size:1.5em}
#attention{background:var(--warn);border-radius:.4em;padding:.6em 1em .6em 2em}
summary{margin:.5em 0;cursor:pointer}details td:not(:nth-child(2)){white-space:nowrap}
table{width:100%;border-collapse:collapse}td,th{text-align:left;padding:.3em .6em .3em 0}
tr+tr td{border-top:1px solid var(--line)}td+td,th{overflow-wrap:normal}
td:first-child{min-width:7em}
td:last-child,th:last-child{text-align:right;padding-right:0}
.wide{overflow-x:auto}#days,#sites{white-space:nowrap;margin-bottom:1em}
:is(#days,#sites) :is(td+td,th+th){text-align:right}a{color:var(--ours)}
progress{width:6em;margin-right:.5em;accent-color:var(--ours)}
@media(max-width:34em){table{font-size:.85em}progress{display:block}}
"""


class Content(NamedTuple):
    now: Status
    jobs: Sequence[JobStatus]
    report: TrafficReport | None  # This is None if the history cannot be read.
    plan: str
    chart: str
    span: str


def render(content: Content, view: View, *, names: bool) -> str:
    """Return the page. If `names` is false, it reveals nothing about what is in the library."""
    now, jobs, report, plan, load, span = content
    links = " ".join(s if s == span else view.link(s, "link", span=s) for s in SPANS)
    concerns = "".join(
        f"<li>{as_html(each)}</li>" for each in (*_concerns(now, names=names), *_job_concerns(jobs))
    )
    pins = ", ".join(pin or "/" for pin in now.pins) if names else counted(len(now.pins), "path")
    seen = {row.name: last_seen(row) for row in report.sites} if report else {}
    # A long table is cut short, so the clients that need attention come first.
    clients = sorted(now.clients, key=lambda c: c.state != "offline" and not _trouble(c))
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>codedcast status</title>',
        '<meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="refresh" content="{_REFRESH_SECONDS}">' * view.is_live,
        f"<style>{_STYLE}{chart.STYLE}</style><h1>codedcast</h1>",
        '<p>This view does not refresh. <a href="?">Show the present.</a></p>' * (not view.is_live),
        f'<p class="dim" id="library">{as_html(" ".join(_library(now, names=names)))}</p>',
        f"{figures(_figures(now, report))}<h2>Needs attention</h2>",
        f'<ul id="attention">{concerns}</ul>' if concerns else "<p>Nothing.</p>",
        f'<h2 id="link">The link <small>{links}</small></h2>{load}',
        f'<p class="dim">The sending rate is {format_rate(now.rate)}. In this chart, ordinary '
        "caches hold the most popular files whole, and share what they ask for at the same "
        "moment.</p><h2>Sites now</h2>",
        view.table("clients", _CLIENT_TITLES, [_row(c, seen.get(c.name, "")) for c in clients]),
        *(history_section.section(report, view) if report else ()),
        *_jobs(jobs, view),
        *_channels(now, view, names=names),
        *_origins(now, view, names=names),
        f'<h2>What the caches hold</h2><p id="plan">{as_html(plan)}</p>',
        *(f"<p>{as_html(remark)}</p>" for remark in now.remarks),
        f"<p>Pinned: {as_html(pins)}</p>" if now.pins else "",
    ]
    return "\n".join(parts)


def _library(now: Status, *, names: bool) -> Iterable[str]:
    files, size = now.files - now.origin_files, format_size(now.library_bytes - now.origin_bytes)
    if files or not now.origins:
        yield f"The folder {f'{now.library} ' * names}has {counted(files, 'file')}, {size}."
    if now.origins:
        small, large = counted(now.objects, "small object"), format_size(now.origin_bytes)
        yield f"From origins, the server has seen {small}, and {large} of larger ones."


def _figures(now: Status, report: TrafficReport | None) -> Iterable[tuple[str, str]]:
    yield from history_section.headline(report.total, report.since[:7]) if report else ()
    online = sum(client.state != "offline" for client in now.clients)
    yield f"{online} of {len(now.clients)}", "sites connected"
    if now.prefetch:
        used = format_size(now.prefetched_used_bytes)
        yield format_size(now.prefetched_bytes), f"prefetched, {used} of it watched"


def _jobs(jobs: Sequence[JobStatus], view: View) -> Iterable[str]:
    """Yield the section on jobs. A job that is complete at all its sites is collapsed."""
    yield '<h2 id="jobs">Jobs</h2>' * bool(jobs)
    for number, job in enumerate(jobs):
        complete, size = job.count(COMPLETE), format_size(job.total_bytes)
        files, name, rows = counted(job.files, "file"), f"job-{number}", []
        due = f", due by {job.by[:16].replace('T', ' ')}" if job.by else ""
        for site in sorted(job.sites, key=lambda s: (s.state != FAILED, s.state == COMPLETE)):
            held = f"{format_size(site.bytes)} of {format_size(site.total_bytes)}"
            rows.append(
                cells(site.client, site.state + f": {site.reason}" * bool(site.reason), held)
            )
        is_open = complete < len(job.sites) or view.get("all") == name
        yield (
            f"<details{' open' * is_open}><summary>{as_html(job.name)}: "
            f"{complete} of {len(job.sites)} sites complete; {files}, {size}{due}</summary>"
            f"{view.table(name, ('Site', 'State', 'Held'), rows)}</details>"
        )


def _job_concerns(jobs: Sequence[JobStatus]) -> Iterable[str]:
    for job in jobs:
        yield from (f"The job {job.name}: {warning}" for warning in job.warnings)
        if failed := [site.client for site in job.sites if site.state == FAILED]:
            yield f"The job {job.name} has failed at {abridged(failed)}."


def _channels(now: Status, view: View, *, names: bool) -> Iterable[str]:
    rows = []
    for number, each in enumerate(now.channels, 1):
        name = each.playlist if names else f"Channel {number}"
        delay = "-" if each.delay is None else f"{each.delay:.2f} s"
        rows.append(cells(name, abridged(each.sites) if each.sites else "none", delay))
    if rows:
        yield "<h2>Live channels</h2>" + view.table(
            "channels", ("Playlist", "Sites", "Delay"), rows
        )


def _origins(now: Status, view: View, *, names: bool) -> Iterable[str]:
    rows = []
    for each in now.origins:
        name = f"/{each.prefix} from {each.url}" if names else f"/{each.prefix}"
        rows.append(
            cells(name, each.health, f"{each.requests:,}", format_size(each.received_bytes))
        )
    if rows:
        yield "<h2>Origins</h2>"
        yield view.table("origins", ("Path", "State", "Requests", "Received"), rows)
        yield f"<p>Spool: {format_size(now.spool_bytes)} of {format_size(now.spool_size)}.</p>"


def _concerns(now: Status, *, names: bool) -> Iterable[str]:
    yield from filter(None, (now.warning, now.advice))
    yield from (f"The origin of /{o.prefix} {o.trouble}." for o in now.origins if o.trouble)
    if names:
        yield from (f"{each}." for each in now.file_troubles)
    elif now.file_troubles:
        yield "Some of the library's files cannot be read; `codedcast status` names them."
    if not now.clients:
        yield "No client has joined yet."
    if offline := [client.name for client in now.clients if client.state == "offline"]:
        yield f"Offline: {abridged(offline)}."
    alike = defaultdict(list)
    for client in filter(_trouble, now.clients):
        alike[_trouble(client)].append(client.name)
    for trouble, sites in islice(alike.items(), _MOST_TROUBLES):
        yield f"{abridged(sites)}: {trouble}."
    if len(alike) > _MOST_TROUBLES:
        yield "More sites need attention; `codedcast status` lists them all."


def _trouble(client: ClientStatus) -> str:
    return client.note or f"over {_HIGH_LOSS:.0%} of datagrams are lost" * (
        client.loss > _HIGH_LOSS
    )


def _row(client: ClientStatus, seen: str) -> str:
    state, cache, loss = client.state, format_size(client.cache_size), "-"
    if client.transport:
        state += "" if client.transport == "multicast" else ", by unicast"
        bar = f'<progress max="{client.cache_size or 1}" value="{client.cached_bytes}"></progress>'
        cache, loss = f"{bar}{format_size(client.cached_bytes)} of {cache}", f"{client.loss:.1%}"
    elif state == "offline" and seen:
        state += f", last seen {seen}"
    return f"<tr><td>{as_html(client.name)}<td>{state}<td>{cache}<td>{loss}</tr>"
