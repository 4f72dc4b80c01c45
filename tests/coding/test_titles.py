import numpy as np
import pytest

from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_coding.planning.titles import Titles


def media(*names):
    return "#EXTM3U\n#EXT-X-TARGETDURATION:4\n" + "".join(f"#EXTINF:4,\n{name}\n" for name in names)


FILES = {
    "films/a/index.m3u8": media("z.ts", "y.ts"),
    "films/b/master.m3u8": '#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,URI="en.m3u8"\n'
    + "".join(f"#EXT-X-STREAM-INF:BANDWIDTH=1\n{name}.m3u8\n" for name in ("hi", "lo")),
    **{f"films/b/{name}.m3u8": media(f"{name}0", f"{name}1") for name in ("hi", "lo", "en")},
    **{f"films/b/{name}{n}": "x" * 100 for name in ("hi", "lo", "en") for n in range(2)},
    **dict.fromkeys(["films/a/z.ts", "films/a/y.ts", "book.pdf"], "x" * 100),
    "broken.m3u8": "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n../out.ts",
}
A = ("films/a/index.m3u8", "films/a/z.ts", "films/a/y.ts")


def ranked(counts):
    titles = Titles({path: len(text) for path, text in FILES.items()}, lambda p: FILES[p].encode())
    ranking, unmatched = (
        (titles.by_law(counts), []) if type(counts) is str else titles.by_counts(counts)
    )
    assert (sorted(ranking.paths), unmatched) == (sorted(FILES), [])
    return ranking


@pytest.mark.parametrize("name", ["films/a/index.m3u8", "films/a", "/files/films/a/"])
def test_a_playlist_or_a_folder_stands_for_its_title(name):
    ranking = ranked({name: 9, "book.pdf": 3})
    assert ranking.units[:2] == [A, ("book.pdf",)]
    assert ranking.chances[0] == pytest.approx(3 * ranking.chances[1])


def test_renditions_share_a_masters_count_and_the_sound_goes_with_the_first():
    ranking = ranked({"films/b/master.m3u8": 8, "book.pdf": 5})
    assert ranking.units[0] == ("book.pdf",)
    assert ranking.chances[1] == ranking.chances[2] == pytest.approx(0.8 * ranking.chances[0])
    assert any({"films/b/en1", "films/b/hi0"} <= set(unit) for unit in ranking.units[1:3])


def test_a_log_of_segments_ranks_the_rendition_that_was_watched():
    counts = {"films/b/master.m3u8": 8, "films/b/lo0": 8, "films/b/lo1": 4, "book.pdf": 3}
    ranking = ranked(counts)
    assert {"films/b/lo1", "films/b/en0", "films/b/master.m3u8"} <= set(ranking.units[0])
    assert ranking.chances[0] == pytest.approx(2 * ranking.chances[1])
    assert ranking.units[1] == ("book.pdf",)


def test_a_law_counts_titles_and_a_plan_converts_both_ways():
    ranking = ranked("zipf:1")
    assert ranking.units[:3] == [("book.pdf",), ("broken.m3u8",), A]
    plan = Plan("auto", (Zone(1, WHOLE), Zone(2, Subset(3, 1))))
    assert [zone.files for zone in ranking.unfold(plan).zones] == [1, 4]
    folded, again = ranked({"films/b": 1}).fold(ranking.unfold(plan), ranking.paths)
    assert (folded.units[:3], again) == (ranking.units[:3], plan)
    assert ranking.by_file(np.array([0]), 1, 1).popularity.sum() == pytest.approx(1)
