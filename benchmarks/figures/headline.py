"""The README's table."""

from .tables import gain, table


def headline(day, capacity, viewers, live, rounds, traces):
    steady, most = day.one("video-day.csv", clients=40), capacity.one("capacity")
    restless, (news, packages) = day.one("video-day-restless.csv"), traces
    key, films = "less_time_than_best_peer", viewers.one("hls", megabits=50)
    lines = [
        (
            "**A whole day of video** at 40 sites that cache a tenth (predicted)",
            f"**{gain(steady):.1f}× fewer bytes**, and {gain(steady, 'peak'):.1f}× at the peak",
        ),
        ("The same day, if viewers seek and leave", f"{gain(restless):.1f}× fewer bytes"),
        (
            "Real traces of news, and of software packages, at 12 sites (predicted)",
            f"{gain(news):.1f}× and {gain(packages):.1f}× fewer bytes",
        ),
        (
            "The best case, 12 busy sites that cache a quarter: viewers of 2 Mbit/s on 16 Mbit/s",
            f"**{most['codedcast']} viewers**, and {most['nginx']} with nginx",
        ),
        (
            "Such sites, with 12 viewers of different HLS films",
            f"{films['hpf_films'] / films['films']:.1f}× fewer bytes",
        ),
        (
            "Such sites, all asking at once, against the best of nginx, UFTP and udpcast",
            f"{min(row[key] for row in rounds.where('12-clients', key)):.1f}× less time",
        ),
        (
            "A live channel that 12 sites watch",
            f"{live.one('one-channel')['copies']:.1f} copies, "
            f"and {live.one('nginx')['copies']:.1f} with nginx",
        ),
    ]
    return table("[Demand](docs/performance.md) | Against ordinary caches", lines, words=2)
