"""The parts of `make figures`: each one's commands, and its table."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .tables import gain, ordinary, table, waits

TOOLS = {"auto": "codedcast", "nginx": "nginx", "uftp": "UFTP", "udpcast": "udpcast"}
PARTS = {}


class Part(NamedTuple):
    commands: tuple[str, ...]
    table: Callable


def part(*commands):
    def add(function):
        PARTS[function.__name__.replace("_", "-")] = Part(commands, function)
        return function

    return add


@part("demand video-day")
def day(rows):
    return table(
        "Viewers | Sites | Ordinary, GB | Ours, GB | Times less | Ordinary peak, Mbit/s | Ours "
        "| Times less | `static`: times less",
        [
            (
                "Restless" if "restless" in row["benchmark"] else "Steady",
                row["clients"],
                *(f"{size:.0f}" for size in (ordinary(row), row["codedcast_gb"])),
                f"{gain(row):.2f}",
                *(f"{rate:.0f}" for rate in (ordinary(row, "peak"), row["codedcast_peak"])),
                f"{gain(row, 'peak'):.2f}",
                f"{gain(row, policy='static'):.2f}",
            )
            for row in rows
        ],
    )


@part("demand real-traces")
def traces(rows):
    names = "News clicks, 12 caches of 100 MB", "Package downloads, 12 caches of 1 GB"
    return table(
        "The second week of | LRU, GB | HPF, GB | codedcast, GB",
        [
            (name, *(f"{row[f'{policy}_gb']:.2f}" for policy in ("lru", "hpf", "codedcast")))
            for name, row in zip(names, rows, strict=True)
        ],
    )


@part("compare 12-clients --tools auto nginx uftp udpcast")
def rounds(rows):
    def cells(row):
        failed = f" ({row['failed']} copies failed)" * bool(row["failed"])
        return f"{row['mb']:.1f}", f"{row['seconds']:.2f}{failed}"

    losses, keys = (0, 0.05), ("fewer_bytes_than_best_peer", "less_time_than_best_peer")
    lines = [
        (name, *(c for loss in losses for c in cells(rows.one("12-clients", tool=tool, loss=loss))))
        for tool, name in TOOLS.items()
    ]
    gains = (rows.one("12-clients", key, loss=loss)[key] for loss in losses for key in keys)
    lines.append(("**The best peer over codedcast**", *(f"**{each:.2f}×**" for each in gains)))
    return table("Per round | MB | Seconds | MB at 5% loss | Seconds at 5% loss", lines)


@part("compare log-normal half-idle --tools auto nginx uftp udpcast")
def uneven_rounds(rows):
    cases = {
        "log-normal": "Unequal sizes: log-normal, with a mean of 2 MiB and σ = 1",
        "half-idle": "Only 6 of the 12 ask, for files of 2 MiB",
    }
    gains = {name: rows.one(case, "less_time_than_best_peer") for case, name in cases.items()}
    return table(
        "Against the best peer | Fewer bytes | Less time | Rounds to repay placement",
        [
            (
                name,
                f"{row['fewer_bytes_than_best_peer']:.2f}×",
                f"{row['less_time_than_best_peer']:.2f}×",
                f"{repaid:.0f}" if (repaid := row["rounds_to_repay_placement"]) else "never",
            )
            for name, row in gains.items()
        ],
    )


@part(
    "push different-files",
    "push one-folder",
    "push beside-readers",
    "push timetable",
    "push large-job",
)
def jobs(rows):
    tools = {"push": "`push`", "round": "`round`", "uftp": "UFTP"}
    different = ((name, rows.one("different-files", tool=tool)) for tool, name in tools.items())
    pages = "idle_page", "page", "longest_page"
    shares = [row["share"] for row in rows.where("timetable") if row["traffic"] != "outside"]
    lines = [
        (
            "Copies on the link of one folder of 40 files for all 12; with 5% loss at each",
            "; ".join(f"{rows.one('one-folder', loss=loss)['copies']:.2f}" for loss in (0, 0.05)),
        ),
        (
            "Copies of the files that changed, for a site that was off",
            f"{rows.one('catching-up')['copies']:.2f}",
        ),
        (
            "What is sent over a timetable's rate of 2 to 40 Mbit/s, private downloads included",
            f"{min(shares):.3f} to {max(shares):.3f}",
        ),
        (
            "What is sent outside the fill hours, to keep in touch with three sites",
            f"{rows.one('timetable', traffic='outside')['megabits'] * 1000:.0f} kbit/s",
        ),
    ]
    forms = {
        "folder": "a folder",
        "lines": "a list",
        "table": "a list that gives each site its own",
    }
    for form, row in ((forms[row["form"]], row) for row in rows.where("large-job")):
        seconds = f"{row['accept_seconds']:.1f} s; {row['longest_jobs_seconds']:.2f} s"
        lines.append(
            (f"100,000 files for 300 sites, as {form}: `push`; the slowest `jobs`", seconds)
        )
    tables = (
        table(
            "Four files for each site | MB | Seconds",
            [(name, f"{row['mb']:.1f}", f"{row['seconds']:.2f}") for name, row in different],
        ),
        table(
            "Beside a job on | Viewers of 4 Mbit/s | Stalls in all | Longest start "
            "| Median page, idle link | Beside the job | Slowest page",
            [
                (
                    f"{r['megabits']} Mbit/s",
                    r["viewers"],
                    *waits(r),
                    *(f"{r[k]:.2f} s" for k in pages),
                )
                for r in rows.where("beside-readers")
            ],
        ),
        table("Case | Result", lines),
    )
    return "\n\n".join(tables)


@part("capacity")
def capacity(rows):
    def line(tool):
        most = rows.one("capacity")[tool]
        trials = rows.where("trial", tool=tool, viewers=most)
        stalling = sorted({r["viewers"] for r in rows.where("trial", tool=tool) if r["stalled"]})
        return (
            tool,
            most,
            f"{max(row['longest_start_up'] for row in trials):.1f} s",
            f"{max(row['megabits'] for row in trials):.1f}",
            ", ".join(map(str, stalling)),
        )

    titles = "Tool | Viewers | Longest start | Mean Mbit/s, at most | Counts that stalled"
    return table(titles, map(line, ("codedcast", "nginx")))


@part("viewers whole-files", "viewers hls")
def viewers(rows):
    files, bulk = rows.one("whole-files"), rows.one("beside-bulk")
    speeds = " and ".join(f"{speed:.0f}" for speed in bulk["download_megabits"])
    lines = [
        ("Whole files", "50 Mbit/s", f"{files['films']:.2f}", *waits(files)),
        (f"The same, beside downloads that get {speeds} Mbit/s", "50 Mbit/s", "", *waits(bulk)),
    ]
    for row in rows.where("hls"):
        path = f", a {row['round_trip'] * 1000:.0f} ms round trip, {row['loss']:.0%} loss"
        link = f"{row['megabits']} Mbit/s" + path * bool(row["loss"])
        lines.append(("HLS with uneven segments", link, f"{row['films']:.2f}", *waits(row)))
    return table("Films | Link | On the link, in films | Stalls in all | Longest start", lines, 2)


@part("viewers restless-hls restless-files")
def restless(rows):
    def line(row):
        films = "HLS" if "hls" in row["benchmark"] else "Whole files"
        who = (
            f"Samplers, through {row['tool']}" if "tool" in row else f"Restless, seed {row['seed']}"
        )
        sizes = f"{row['mb']:.0f}", f"{row['of_hpf']:.2f}"
        return films, who, *sizes, *waits(row), f"{row['median_start_up']:.1f} s"

    return table(
        "Films | Viewers | MB | Share of HPF's bytes | Stalls in all | Longest start or seek "
        "| Median",
        [line(row) for row in rows if "of_hpf" in row],
        words=2,
    )


@part("prefetch command", "prefetch weeks", "prefetch short-days")
def prefetch(rows):
    def gains(row, policy="codedcast"):
        return (f"{row[f'hpf_{key}'] / row[f'{policy}_{key}']:.2f}" for key in ("gb", "peak"))

    def line(sites, tenths, is_on, seeds):
        about = {"clients": sites, "tenths": tenths, "prefetch": is_on}
        found = [(rows.where("series", seed=seed, **about) or [first])[0] for seed in range(seeds)]
        cells = ("; ".join(column) for column in zip(*map(gains, found), strict=True))
        caches = "A tenth" if tenths == 1 else "A fifth"
        return f"codedcast {'with' if is_on else 'without'} prefetch", caches, sites, *cells

    first, real = rows.one("series-weeks.csv.gz"), rows.one("short-days")
    lines = [line(40, *setting, 4) for setting in ((1, False), (1, True), (2, True))]
    lines += [line(sites, 1, True, 1) for sites in (12, 200)]
    lines.append(("HPF with the same prefetch", "A tenth", 40, *gains(first, "hpf-prefetch")))
    cases = [
        ("The time of the two weeks' `replay --prefetch`", f"{first['seconds']:.0f} s"),
        ("The share of what it prefetched that was watched", f"{first['used']:.0%}"),
        (
            "Short days: payload of real daemons; of `replay`",
            f"{real['mb']:.0f}; {real['replay_mb']:.0f} MB",
        ),
        (
            "The next episodes' bytes that had been prefetched: real daemons; `replay`",
            f"{real['next_episodes_hit']:.0%}; {real['replay_next_episodes_hit']:.0%}",
        ),
        ("The night's films there: stalls in all; longest start", "; ".join(waits(real))),
    ]
    titles = "Policy | Caches | Sites | Times less than HPF, in all | At the peak"
    return table(titles, lines, words=2) + "\n\n" + table("Case | Result", cases)


@part("prefetch nothing-to-foresee")
def nothing_to_foresee(rows):
    def line(name, off, on):
        return name, *(f"{on[k] / off[k] - 1:+.1%}" for k in ("codedcast_gb", "codedcast_peak"))

    names = "News clicks", "Package downloads", "The day of video"
    titles = "Where nothing can be foreseen, `--prefetch` adds | In all | At the peak"
    return table(titles, map(line, names, rows[::2], rows[1::2]))


@part("live one-channel", "live satellite", "live from-an-origin")
def live(rows):
    found = {
        "codedcast on 50 Mbit/s": rows.one("one-channel"),
        "nginx proxy_cache on 50 Mbit/s": rows.one("nginx"),
        "codedcast on 4 Mbit/s, with a 600 ms round trip and 1% loss": rows.one("satellite"),
        "codedcast on 50 Mbit/s, at an origin": rows.one("origin"),
        "The same, if half of the origin's playlists are a segment behind": rows.one("lagging"),
    }
    lines = [(name, f"{row['copies']:.2f}", *waits(row)) for name, row in found.items()]
    places = {"In the folder": rows.one("delay"), "At an origin": rows.one("origin-delay")}
    delays = [
        (name, row["segments"], *(f"{row[key]:.2f} s" for key in ("median_delay", "longest_delay")))
        for name, row in places.items()
    ]
    reloads = rows.one("reloads")
    return "\n\n".join(
        (
            table("One channel | Copies on the link | Stalls in all | Longest start", lines),
            table(
                "From its listing until the last player has it | Segments | Median | Longest",
                delays,
            ),
            f"For one viewer of 6 s segments, the origin gets {reloads['in_24_seconds']} requests "
            f"for the playlist in 24 s. It then answers `Retry-After: 30`, and gets "
            f"{reloads['when_told_to_wait']} in 12 s.",
        )
    )


@part("broadcast five-minutes")
def broadcast(rows):
    def cells(player):
        found = [rows.one("broadcast", player=player, way=way) for way in ("gateway", "direct")]
        return player, *(f"{r['seconds']:.0f} s" for r in found), *(r["starts"] for r in found)

    titles = "Player | Played through a gateway | Straight | Starts through a gateway | Straight"
    return table(titles, map(cells, ("ffmpeg", "hls.js", "dash.js")))


@part("origins apt", "origins large-file")
def origins(rows):
    middle, (near, far) = rows.one("middle"), rows.where("lone-download")
    lines = [
        (
            f"Copies on the link, and from the origin, when 12 sites download {row['mb']:.0f} MB "
            f"of packages 3 s apart through {row['tool']}",
            f"{row['link']:.2f}; {row['origin']:.2f}",
        )
        for row in rows.where("apt")
    ]
    lines += [
        (
            "A range in the middle of an unseen 20 GB file; what the origin sends for it",
            f"{middle['seconds']:.2f} s; {middle['origin_mb']:.1f} MB",
        ),
        (
            "A lone download of 64 MiB; the same with a 600 ms round trip",
            f"{near['megabits']:.1f}; {far['megabits']:.1f} Mbit/s",
        ),
        (
            "A fresh hit, with that round trip",
            f"{rows.one('fresh-hit')['seconds'][-1] * 1e3:.0f} ms",
        ),
    ]
    return table("Case | Result", lines)


@part("readers")
def readers(rows):
    def line(peer):
        ours = [rows.one(peer["benchmark"], cache=each) for each in ("empty", "full", "placed")]
        sizes = (f"{row['mb']:.1f}" for row in (peer, *ours))
        return f"`{peer['benchmark']}`", *sizes, f"{max(row['time'] for row in ours):.2f}"

    return table(
        "Reader | nginx, MB | Our cache empty | Full | Placed | Our longest time over nginx's",
        [line(row) for row in rows if row.get("cache") == "nginx"],
    )


@part("transport rate-finding satellite", "transport without-raptorq")
def transport(rows):
    lines = [
        (
            re.sub(r"(?:latency|limit) (\d+)", r"a queue of \1 ", row["link"]).replace("kb", "kB"),
            f"{row['loss']:.0%}",
            f"{row['payload_share_of_link']:.0%}",
        )
        for row in rows.where("rate-finding")
    ]
    far = rows.one("satellite", options=[])["payload_share_of_link"]
    lines.append(("20 Mbit/s, a round trip of 600 ms", "1%", f"{far:.0%}"))
    costs = (r["wire_bytes"] / r["payload_bytes"] for r in rows.where("without-raptorq"))
    return table("Link | Loss | Payload's share of the link", lines) + (
        "\n\nWith 5% loss at each of 12 hosts, a byte of payload costs {:.3f} bytes with raptorq, "
        "{:.3f} if one client\nlacks it, and {:.3f} if all hosts do."
    ).format(*costs)


@part("cache_tests codedcast others")
def cache_tests(rows):
    names = {"codedcast": "codedcast", "squid": "Squid", "apache": "Apache httpd", "nginx": "nginx"}
    lines = [(t, *(rows.one(n)[k] for k in ("required", "optimal"))) for n, t in names.items()]
    return table("Cache | Required tests | Optimal tests", lines)


@part("hits")
def hits(rows):
    cases = {
        "hit": "A hit of 10 kB",
        "hit-in-a-folder": "The same from a folder, where the server confirms each hit",
        "miss": "A miss of 10 kB",
        "large-hit": "A MiB of a large hit, beside nginx with `sendfile on`",
        "large-hit-in-a-folder": "The same from a folder",
        "large-hit-without-sendfile": "The same from an origin, beside nginx without `sendfile`",
    }
    found = ((title, rows.one(name)) for name, title in cases.items())
    return table(
        "Request | Ours, µs | nginx, µs | Times nginx's",
        [
            (
                title,
                f"{r['microseconds']:,.0f}",
                f"{r['nginx_microseconds']:.0f}",
                f"{r['ratio']:.1f}",
            )
            for title, r in found
        ],
    )


@part("objects")
def objects(rows):
    cases = {"by-real-requests": "Has room", "millions": "Has room", "millions-full": "Is full"}
    found = ((title, rows.one(name)) for name, title in cases.items())
    return table(
        "The cache | Objects at the site | A hit's time, as a ratio | A miss's time, as a ratio "
        "| Peak memory: server; site | Serving after a start: server; site",
        [
            (
                title,
                f"{r['site_objects']:,}",
                *(f"{r[key]:.2f}" for key in ("hit_ratio", "miss_ratio")),
                f"{r['server_megabytes']}; {r['site_megabytes']} MB",
                f"{r['server_seconds']:.1f}; {r['site_seconds']:.1f} s"
                if "site_seconds" in r
                else "",
            )
            for title, r in found
        ],
    )


@part("terabytes")
def large_library(rows):
    servers = table(
        "Server: stripes | Clients | Peak memory | Start | Processor time for all to join",
        [
            (
                f"{row['stripes']:,}",
                row["clients"],
                f"{row['mb']} MB",
                *(f"{row[key]:.1f} s" for key in ("start_seconds", "joining_processor_seconds")),
            )
            for row in rows.where("server")
        ],
    )
    clients = table(
        "Client: shares | Peak memory | From a restart until it is ready",
        [
            (f"{row['shares']:,}", f"{row['client_mb']} MB", f"{row['seconds']:.1f} s")
            for row in rows.where("client restart")
        ],
    )
    return f"{servers}\n\n{clients}"


@part("demand honest-evening", "demand honest-restless")
def honesty(rows):
    cases = {
        "honest-evening": "20 viewings that begin within a minute",
        "honest-restless": "12 restless viewers of 1 Mbit/s, under stripes of 3 MiB",
    }
    found = {name: rows.one(case) for case, name in cases.items()}
    return table(
        "Payload | Real daemons, MB | `replay`, MB",
        [(name, f"{row['mb']:.0f}", f"{row['replay_mb']:.0f}") for name, row in found.items()],
    )


@part("soak --rounds 2000")
def soak(rows):
    end, along = rows.one("soak", "rounds"), rows.where("soak", "server_mb")
    readers, peak = end["readers"], {key: max(row[key] for row in along) for key in along[0]}
    segments = sum(count for name, count in readers.items() if name.startswith("segments"))
    faults = ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in sorted(end["faults"].items()))
    lines = [
        (
            "Rounds",
            f"{end['rounds']:,}. The median took {end['median_seconds']:.2f} s, "
            f"and the slowest {end['slowest_seconds']:.1f} s.",
        ),
        (
            "Compared beside them",
            f"{end['reads']:,} files, {segments:,} live segments, and for restless readers "
            f"{readers['bytes of films'] / 1e6:,.0f} MB of the folder "
            f"and {readers['bytes of the origin'] / 1e6:,.0f} MB of the origin",
        ),
        ("Faults", faults),
        *(
            ("Beside them", ", ".join(f"{n} {what}" for what, n in sorted(end[key].items())))
            for key in end.keys() & {"operator"}
        ),
        (
            "The most memory and open files",
            f"The server {peak['server_mb']} MB and {peak['server_files']}; "
            f"a client {peak['c000_mb']} MB and {peak['c000_files']}",
        ),
    ]
    return table("Subject | Result", lines, words=2)
