"""Ranking a library in which some files belong together, as a film's segments do.

A *title* is a playlist that no other playlist names, with all the files that it leads to. A *unit*
is one rendition of a title, or a file that belongs to no title. The files of a unit are ranked
together and cached alike.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..formats import popularity
from ..formats.playlists import Playlist, PlaylistError, Track, may_be_playlist, parse_playlist
from ..stripes import Floats, Ints
from .openings import OPENING_BYTES, OPENING_SECONDS
from .plan import Plan, Scenario, Zone

Unit = tuple[str, ...]
_MOST_OPENING = 16  # An opening has at most this many segments.


class _Rendition(NamedTuple):
    playlist: str
    kind: str
    track: Track


@dataclass(frozen=True)
class Ranking:
    """Units, the most popular first."""

    units: list[Unit]
    chances: Floats
    sizes: Mapping[str, int]  # These are the sizes of files, by path.

    @property
    def paths(self) -> list[str]:
        return [path for unit in self.units for path in unit]

    def by_unit(self, caches: Ints, active: float, batch: int) -> Scenario:
        """Return the scenario to plan for, in which each request is for a whole unit."""
        sizes = [sum(self.sizes.get(path, 0) for path in unit) for unit in self.units]
        parts = np.array([len(unit) for unit in self.units])
        return Scenario(self.chances, np.array(sizes, np.int64), caches, active, batch, parts)

    def per_unit(self, lengths: Mapping[str, int]) -> Ints:
        """Return each unit's total of `lengths`, with each length capped at its file's size."""
        sums = (
            sum(min(lengths[path], self.sizes.get(path, 0)) for path in unit if path in lengths)
            for unit in self.units
        )
        return np.fromiter(sums, np.int64, len(self.units))

    def by_file(self, caches: Ints, active: float, batch: int) -> Scenario:
        parts = np.array([len(unit) for unit in self.units])
        sizes = np.array([self.sizes.get(path, 0) for path in self.paths], np.int64)
        return Scenario((self.chances / parts).repeat(parts), sizes, caches, active, batch)

    def unfold(self, plan: Plan) -> Plan:
        """Convert a plan whose zones count units into one whose zones count files."""
        ends = [0, *accumulate(map(len, self.units))]
        return _rezone(plan, lambda units: ends[min(units, len(self.units))])

    def fold(self, plan: Plan, paths: Sequence[str]) -> tuple["Ranking", Plan]:
        """Convert a plan for the files `paths` into a ranking of units and a plan for those."""
        ranks = {path: rank for rank, path in enumerate(paths)}
        firsts = np.array([min(ranks.get(p, len(paths)) for p in unit) for unit in self.units])
        order = np.argsort(firsts, kind="stable")
        ranking = Ranking([self.units[n] for n in order], self.chances[order], self.sizes)
        return ranking, _rezone(plan, lambda files: int(np.count_nonzero(firsts < files)))


def _rezone(plan: Plan, convert: Callable[[int], int]) -> Plan:
    ends = [0, *map(convert, accumulate(zone.files for zone in plan.zones))]
    zones = (Zone(ends[n + 1] - ends[n], zone.layout) for n, zone in enumerate(plan.zones))
    return replace(plan, zones=tuple(zones))


class Titles:
    """A library's files, grouped into titles by its playlists so that they can be ranked."""

    def __init__(self, sizes: Mapping[str, int], read: Callable[[str], bytes]) -> None:
        """`sizes` are those of the library's files. `read` may raise OSError."""
        self._sizes = sizes
        playlists: dict[str, Playlist] = {}
        for path in sorted(path for path, size in sizes.items() if may_be_playlist(path, size)):
            with suppress(OSError, PlaylistError):
                playlists[path] = parse_playlist(path, read(path))
        named = {name for playlist in playlists.values() for name, _ in playlist.variants}
        self.titles: dict[str, list[_Rendition]] = {}
        for path, playlist in playlists.items():
            renditions = [_Rendition(path, track.kind, track) for track in playlist.tracks]
            for name, kind in playlist.variants:
                tracks = playlists[name].tracks if name in playlists else ()
                renditions += [_Rendition(name, kind, track) for track in tracks]
            if renditions and path not in named:
                self.titles[path] = renditions
        inside = {p for each in self.titles.values() for r in each for p in self._files(r)}
        self._alone = sorted(sizes.keys() - inside - self.titles.keys())

    @property
    def names(self) -> list[str]:
        """Return the sorted names that people ask for: titles, and files outside any title."""
        return sorted([*self.titles, *self._alone])

    def openings(self) -> dict[str, int]:
        """Return the files that a start needs, each with the number of leading bytes needed."""
        found = dict.fromkeys(self._alone, OPENING_BYTES)
        for title, renditions in self.titles.items():
            for each in renditions:
                track, spans = each.track, each.track.header_spans
                first = [s for s in track.segments[:_MOST_OPENING] if s.start < OPENING_SECONDS]
                needs = [(title, None), (each.playlist, None), *((s.path, s.span) for s in first)]
                for path, span in [
                    *needs,
                    *((path, spans.get(path)) for path in track.headers[:1]),
                ]:
                    length = span.stop if span else self._sizes.get(path, 0)
                    found[path] = max(found.get(path, 0), length)
        return found

    def by_law(self, law: str) -> Ranking:
        names = self.names
        return self._rank(dict(zip(names, popularity.law(law, len(names)).tolist(), strict=True)))

    def by_counts(self, counts: Mapping[str, float]) -> tuple[Ranking, list[str]]:
        """Rank the units by request counts, and also return the names that match nothing.

        A folder's count is divided among the titles in it.
        """
        folders: dict[str, list[str]] = defaultdict(list)
        for title in self.titles:
            folder = title
            while folder := folder.rpartition("/")[0]:
                folders[folder].append(title)
        found, unmatched = popularity.identify(counts, [*sorted(self._sizes), *folders])
        for folder in folders.keys() & found.keys():
            for title in folders[folder]:
                found[title] = found.get(title, 0) + found[folder] / len(folders[folder])
        return self._rank(found), unmatched

    def _rank(self, counts: Mapping[str, float]) -> Ranking:
        weights: dict[Unit, float | None] = {(path,): counts.get(path) for path in self._alone}
        renditions = [each for title in self.titles for each in self._units(title, counts)]
        taken: set[str] = set()  # A file that several titles share goes with the most popular one.
        for paths, weight in sorted(renditions, key=lambda each: -(each[1] or 0)):
            if unit := tuple(path for path in dict.fromkeys(paths) if path not in taken):
                weights[unit] = weight
                taken.update(unit)
        units = sorted(weights)
        chances = popularity.smooth([weights[unit] for unit in units])
        order = np.argsort(-chances, kind="stable")
        return Ranking([units[n] for n in order], chances[order], self._sizes)

    def _units(
        self, title: str, counts: Mapping[str, float]
    ) -> Iterable[tuple[list[str], float | None]]:
        """Return each video rendition's files and weight. Other tracks join the most watched."""
        renditions = self.titles[title]
        kind = "video" if any(r.kind == "video" for r in renditions) else renditions[0].kind
        main = [each for each in renditions if each.kind == kind]
        weights = [self._viewings(each, title, counts) for each in main]
        if title in counts and weights.count(None) == len(main):
            weights = [counts[title] / len(main)] * len(main)
        files = [self._files(each) for each in main]
        favourite = files[int(np.argmax([weight or 0 for weight in weights]))]
        others = (path for each in renditions if each.kind != kind for path in self._files(each))
        favourite[:0] = [title, *others]
        return zip(files, weights, strict=True)

    def _viewings(self, each: _Rendition, title: str, counts: Mapping[str, float]) -> float | None:
        """Return how often a rendition was watched, judging by its own files' counts.

        Watching half of it counts as half a viewing.
        """
        segments = {
            s.path: self._sizes[s.path] for s in each.track.segments if s.path in self._sizes
        }
        if not counts.keys().isdisjoint(segments):
            watched = sum(counts.get(path, 0) * size for path, size in segments.items())
            return watched / (sum(segments.values()) or 1)
        return counts.get(each.playlist) if each.playlist != title else None

    def _files(self, each: _Rendition) -> list[str]:
        paths = [each.playlist, *each.track.headers, *(s.path for s in each.track.segments)]
        return [path for path in paths if path in self._sizes]
