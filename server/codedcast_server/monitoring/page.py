"""The status page. It runs no script and loads nothing, and whatever others wrote stays text."""

from collections.abc import Iterable, Sequence

from codedcast_host.text import abridged, as_html, counted
from codedcast_host.units import format_rate, format_size
from codedcast_protocol.control.admin import ClientStatus, Status
from codedcast_protocol.control.jobs import COMPLETE, FAILED, JobStatus

from . import chart

SPANS = {"10m": 600, "2h": 7200, "24h": 86_400}
_REFRESH_SECONDS = 10
_HIGH_LOSS = 0.05
_FIGURE = '<div><b>{}</b><span class="dim">{}</span></div>'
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
tr+tr td{border-top:1px solid var(--line)}td+td{overflow-wrap:normal}
td:last-child,th:last-child{text-align:right;padding-right:0}
progress{width:6em;margin-right:.5em;accent-color:var(--ours)}
@media(max-width:34em){table{font-size:.85em}progress{display:block}}
"""


def render(now: Status, jobs: Sequence[JobStatus], load: str, span: str, *, names: bool) -> str:
    """`load` is the chart. Without `names`, nothing tells what is in the library."""
    links = " ".join(s if s == span else f'<a href="?span={s}">{s}</a>' for s in SPANS)
    concerns = "".join(
        f"<li>{as_html(each)}</li>" for each in (*_concerns(now, names=names), *_job_concerns(jobs))
    )
    library = f"{now.files:,} files, {format_size(now.library_bytes)}"
    pins = ", ".join(pin or "/" for pin in now.pins) if names else f"{len(now.pins)} paths"
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>codedcast status</title>',
        '<meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="refresh" content="{_REFRESH_SECONDS}">',
        f"<style>{_STYLE}{chart.STYLE}</style><h1>codedcast</h1>",
        f'<p class="dim">{as_html(now.library) + ": " if names else ""}{library}</p>',
        f'<div class="figures">{"".join(_figures(now))}</div><h2>Needs attention</h2>',
        f'<ul id="attention">{concerns}</ul>' if concerns else "<p>Nothing.</p>",
        f"<h2>The link <small>{links}</small></h2>{load}",
        '<p class="dim">Ordinary caches hold the most popular files whole. Totals are since the '
        f"server started. The sending rate is {format_rate(now.rate)}.</p><h2>Clients</h2>",
        '<table id="clients"><tr><th>Name<th>State<th>Cache<th>Loss</tr>',
        *map(_row, now.clients),
        "</table>",
        *_jobs(jobs),
        *_channels(now, names=names),
        *_origins(now, names=names),
        f"<h2>Plan</h2><p>{as_html(now.plan)}</p>",
        *(f"<p>{as_html(remark)}</p>" for remark in now.remarks),
        f"<p>Pinned: {as_html(pins)}</p>" if now.pins else "",
    ]
    return "\n".join(parts)


def _figures(now: Status) -> Iterable[str]:
    share = now.saved_bytes / now.hpf_bytes if now.hpf_bytes else 0
    online = sum(client.state != "offline" for client in now.clients)
    for figure, label in (
        (f"{abs(share):.0%}", f"{'less' if now.saved_bytes >= 0 else 'more'} than ordinary caches"),
        (format_size(now.wire_bytes), "sent for readers"),
        (format_size(now.placement_wire_bytes), "sent for placement"),
        (f"{online} of {len(now.clients)}", "clients connected"),
    ):
        yield _FIGURE.format(figure, label)
    if now.prefetch:
        used = format_size(now.prefetched_used_bytes)
        yield _FIGURE.format(format_size(now.prefetched_bytes), f"prefetched, {used} of it watched")


def _jobs(jobs: Sequence[JobStatus]) -> Iterable[str]:
    """A job that all its sites have is folded away."""
    yield '<h2 id="jobs">Jobs</h2>' * bool(jobs)
    for job in jobs:
        complete, size = job.count(COMPLETE), format_size(job.total_bytes)
        files = counted(job.files, "file")
        due = f", due by {job.by[:16].replace('T', ' ')}" if job.by else ""
        yield (
            f"<details{' open' * (complete < len(job.sites))}><summary>{as_html(job.name)}: "
            f"{complete} of {len(job.sites)} sites complete; {files}, {size}{due}"
            "</summary><table><tr><th>Site<th>State<th>Held</tr>"
        )
        for site in job.sites:
            held = f"{format_size(site.bytes)} of {format_size(site.total_bytes)}"
            yield _cells(site.client, site.state + f": {site.reason}" * bool(site.reason), held)
        yield "</table></details>"


def _job_concerns(jobs: Sequence[JobStatus]) -> Iterable[str]:
    for job in jobs:
        yield from (f"The job {job.name}: {warning}" for warning in job.warnings)
        if failed := [site.client for site in job.sites if site.state == FAILED]:
            yield f"The job {job.name} has failed at {abridged(failed)}."


def _channels(now: Status, *, names: bool) -> Iterable[str]:
    if not now.channels:
        return
    yield '<h2>Live channels</h2><table id="channels"><tr><th>Playlist<th>Sites<th>Delay</tr>'
    for number, each in enumerate(now.channels, 1):
        name = each.playlist if names else f"Channel {number}"
        delay = "-" if each.delay is None else f"{each.delay:.2f} s"
        yield _cells(name, abridged(each.sites) if each.sites else "none", delay)
    yield "</table>"


def _cells(*cells: str) -> str:
    return "<tr>" + "".join(f"<td>{as_html(cell)}" for cell in cells) + "</tr>"


def _origins(now: Status, *, names: bool) -> Iterable[str]:
    if not now.origins:
        return
    yield '<h2>Origins</h2><table id="origins"><tr><th>Path<th>State<th>Requests<th>Received</tr>'
    for each in now.origins:
        name = f"/{each.prefix} from {each.url}" if names else f"/{each.prefix}"
        yield _cells(name, each.health, f"{each.requests:,}", format_size(each.received_bytes))
    yield f"</table><p>Spool: {format_size(now.spool_bytes)} of {format_size(now.spool_size)}.</p>"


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
    for client in now.clients:
        if client.note:
            yield f"{client.name}: {client.note}."
        elif client.loss > _HIGH_LOSS:
            yield f"{client.name} loses {client.loss:.0%} of its datagrams."


def _row(client: ClientStatus) -> str:
    state, cache, loss = client.state, format_size(client.cache_size), "-"
    if client.transport:
        state += "" if client.transport == "multicast" else ", by unicast"
        bar = f'<progress max="{client.cache_size or 1}" value="{client.cached_bytes}"></progress>'
        cache, loss = f"{bar}{format_size(client.cached_bytes)} of {cache}", f"{client.loss:.1%}"
    return f"<tr><td>{as_html(client.name)}<td>{state}<td>{cache}<td>{loss}</tr>"
