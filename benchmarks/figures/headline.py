"""The README's table."""

from .tables import gain, table

PARTS = "day", "traces", "capacity", "viewers", "rounds", "live", "jobs", "prefetch", "cache-tests"


def headline(day, traces, capacity, viewers, rounds, live, jobs, prefetch, cache_tests):
    steady, most = day.one("video-day.csv", clients=40), capacity.one("capacity")
    restless, (news, packages) = day.one("video-day-restless.csv"), traces
    key, films = "less_time_than_best_peer", viewers.one("hls", megabits=50)
    weeks = prefetch.one("series-weeks.csv.gz")
    ours, nginx = (cache_tests.one(name)["required"] for name in ("codedcast", "nginx"))
    lines = [
        (
            "**A whole day of video** at 40 sites that each cache a tenth of the library "
            "(predicted)",
            f"**{gain(steady):.1f}× fewer bytes**, and a {gain(steady, 'peak'):.1f}× lower peak",
        ),
        ("The same day, if viewers seek and leave", f"{gain(restless):.1f}× fewer bytes"),
        (
            "A week of series at those 40 sites, with `--prefetch` (predicted)",
            f"**A {gain(weeks, 'peak'):.1f}× lower peak**, and {gain(weeks):.1f}× fewer bytes",
        ),
        (
            "Real traces of news, and of software packages, at 12 sites (predicted)",
            f"{gain(news):.1f}× and {gain(packages):.1f}× fewer bytes",
        ),
        (
            "The best case: viewers of 2 Mbit/s on a link of 16 Mbit/s, at 12 busy sites that each "
            "cache a quarter",
            f"**{most['codedcast']} viewers**, against nginx's {most['nginx']}",
        ),
        (
            "12 viewers of different HLS films, at those 12 sites",
            f"{films['hpf_films'] / films['films']:.1f}× fewer bytes",
        ),
        (
            "The same 12 sites, all downloading at once, against the fastest of nginx, UFTP "
            "and udpcast",
            f"{min(row[key] for row in rounds.where('12-clients', key)):.1f}× less time",
        ),
        (
            "A live channel that 12 sites watch",
            f"{live.one('one-channel')['copies']:.1f} copies cross the link, "
            f"against nginx's {live.one('nginx')['copies']:.1f}",
        ),
        (
            "A folder that is pushed to 12 sites",
            f"{jobs.one('one-folder', loss=0)['copies']:.1f} copies cross the link, in place of 12",
        ),
        (
            "The required [HTTP cache tests](docs/proxy.md#the-public-cache-tests)",
            f"{ours} pass, against nginx's {nginx.split()[0]}",
        ),
    ]
    return table("[Demand](docs/performance.md) | Against ordinary caches", lines, words=2)
