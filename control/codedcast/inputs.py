"""Reading users' tables, logs and lists, and building a scenario from them and the options."""

import gc
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import isfinite
from typing import BinaryIO

import numpy as np

from codedcast_coding.errors import InputError
from codedcast_coding.formats import popularity
from codedcast_coding.formats.lists import Item, read_list
from codedcast_coding.formats.popularity.columns import NO_COLUMNS, NamedColumns
from codedcast_coding.planning.plan import MAX_PLANNED_CLIENTS, Scenario
from codedcast_coding.planning.titles import Titles
from codedcast_coding.stripes import Floats, Ints
from codedcast_host.text import abridged, describe
from codedcast_host.units import parse_rate, parse_size
from codedcast_protocol.limits import MAX_FILES, MAX_JOB_PATHS
from codedcast_server.library.folder.tree import Folder

from .commands.options import Setting
from .display import note

DEFAULT_FILE_BYTES = 8 << 20
_NO_CACHE = np.zeros(1, np.int64)
_Given = popularity.Counts | str


def load_popularity(
    names: Sequence[str], encoding: str | None, columns: NamedColumns = NO_COLUMNS
) -> _Given:
    """Return the sum of the named tables and logs, or the name of a popularity law.

    A law cannot be added to anything, so the last name decides which of the two is returned.
    """
    laws = [name for name in names if name == "learned" or popularity.is_law(name)]
    if names[-1] in laws:
        if files := [name for name in names if name not in laws]:
            note(f"Left out {', '.join(files)}: {names[-1]} comes last, and replaces them.")
        return names[-1]
    total = popularity.Counts()
    hint = "popularity is uniform, zipf:ALPHA, learned, a table or an access log"
    for name in (name for name in names if name not in laws):
        with _opened(name, "popularity file", hint) as stream:
            counts = popularity.read_counts(stream, encoding, columns)
        for remark in counts.notes:
            note(f"{name}: {remark}")
        if not total.counts:
            total = counts
            continue
        for path, count in counts.counts.items():
            total.add(path, count, counts.sizes.get(path))
        for path, time in counts.released.items():
            total.release(path, time)
    return total


def load_trace(
    name: str,
    encoding: str | None = None,
    popular: Sequence[str] = (),
    columns: NamedColumns = NO_COLUMNS,
    file_size: int | None = None,
) -> tuple[popularity.Trace, _Given | None]:
    """Return the trace, and the popularity that `popular` names.

    A column option applies to whichever table has a column with that heading.
    """
    tables = [each for each in popular if not popularity.is_law(each)]
    either = {each.casefold() for each in columns.options if each and tables}
    with _opened(name, "trace", "a trace is an access log or a table") as stream:
        trace = popularity.read_trace(stream, encoding, replace(columns, optional=either))
    columns = replace(columns, optional=trace.titles)
    given = load_popularity(popular, encoding, columns) if popular else None
    if file_size is not None or not any(trace.sizes):
        _add_sizes(trace, given, file_size)
    return trace, given


def load_list(name: str, encoding: str | None) -> list[Item]:
    hint = "a list has a path on each line, or the columns site and path"
    with _opened(name, "list", hint) as stream:
        items, notes = read_list(stream, encoding, MAX_JOB_PATHS)
    for remark in notes:
        note(f"{name}: {remark}")
    return items


def _add_sizes(trace: popularity.Trace, given: _Given | None, file_size: int | None) -> None:
    """Fill in missing file sizes from `given`, or else with `file_size`.

    Some logs have no sizes at all, such as IIS's by default.
    """
    if isinstance(given, popularity.Counts):
        for other, own in popularity.spell_as(given.sizes, trace.names).items():
            trace.enlarge(own, given.sizes[other])
    if unknown := trace.sizes.count(0):
        assumed = file_size or DEFAULT_FILE_BYTES
        trace.sizes = [size or assumed for size in trace.sizes]
        hint = "" if file_size else "; give --file-size, or sizes in --popularity"
        trace.notes.append(f"{unknown:,} files have no size, and count as {assumed:,} bytes{hint}")


@contextmanager
def _opened(name: str, what: str, hint: str) -> Iterator[BinaryIO]:
    """Open a file, or standard input for `-`, and add its name to any error."""
    # Reading makes millions of objects and no cycles, so turning off the collector saves a tenth of
    # the time.
    gc.disable()
    try:
        with open(0 if name == "-" else name, "rb", closefd=name != "-") as stream:
            yield stream
    except OSError as error:
        raise InputError(f"cannot read the {what} {name}: {describe(error)}; {hint}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    finally:
        gc.enable()


def report_unmatched(count: int, names: list[str] | tuple[str, ...]) -> None:
    if count:
        note(f"Names that match no library file ({count:,}): {abridged(names, total=count)}")


def load_scenario(setting: Setting) -> Scenario:
    if setting.files is not None and not 1 <= setting.files <= MAX_FILES:
        raise InputError(f"--files must be from 1 to {MAX_FILES:,}, not {setting.files}")
    columns = NamedColumns(setting.name_column, setting.count_column, setting.size_column)
    given = load_popularity(setting.popularity, setting.encoding, columns)
    if given == "learned":
        raise InputError("only a server learns popularity; try: place --popularity learned")
    scenario = _library(setting, given) if setting.library else _ranked_model(setting, given)
    if not (scenario.popularity * scenario.sizes).any():
        raise InputError("every file that is asked for is empty")
    rate = None if setting.rate is None else parse_rate(setting.rate)
    return replace(scenario, caches=_caches(setting, scenario.sizes), rate=rate)


def _library(setting: Setting, given: _Given) -> Scenario:
    assert setting.library is not None
    if setting.files or setting.file_size or setting.size_sigma:
        raise InputError("--library gives the files: drop --files, --file-size and --size-sigma")
    folder = Folder(setting.library, follow_links=setting.follow_links)
    if not (sizes := folder.sizes()):
        raise InputError(f"the library {setting.library} has no files")
    titles = Titles(sizes, folder.playlist)
    if isinstance(given, str):
        ranking = titles.by_law(given)
    else:
        ranking, unmatched = titles.by_counts(given.counts)
        report_unmatched(len(unmatched), unmatched)
    return ranking.by_unit(_NO_CACHE, setting.active, setting.batch)


def _ranked_model(setting: Setting, given: _Given) -> Scenario:
    weights, sizes = _model(setting, given)
    order = np.argsort(-weights, kind="stable")[: setting.files]
    chances = popularity.normalise(weights[order])
    return Scenario(chances, sizes[order], _NO_CACHE, setting.active, setting.batch)


def _model(setting: Setting, table: _Given) -> tuple[Floats, Ints]:
    if isinstance(table, str):
        if setting.files is None:
            raise InputError(f"--popularity {table} needs --files or --library")
        return popularity.law(table, setting.files), _sizes(setting, setting.files)
    names = list(table.counts)
    unnamed = max((setting.files or 0) - len(names), 0)
    weights, _ = popularity.match(table.counts, names + [f"\0{n}" for n in range(unnamed)])
    if not table.sizes or setting.file_size or setting.size_sigma:
        return weights, _sizes(setting, len(weights))
    typical = int(np.median(list(table.sizes.values())))
    if unknown := len(weights) - len(table.sizes):
        note(f"{unknown:,} files have no size; taking the median, {typical:,} bytes")
    sizes = [table.sizes.get(name, typical) for name in names] + [typical] * unnamed
    return weights, np.array(sizes, np.int64)


def _sizes(setting: Setting, files: int) -> Ints:
    size = DEFAULT_FILE_BYTES if setting.file_size is None else parse_size(setting.file_size)
    if not 0 < size * files < 1 << 60:
        raise InputError("--file-size must be at least one byte, and the library under 1 EiB")
    if not 0 <= setting.size_sigma <= 3:
        raise InputError(f"--size-sigma must be from 0 to 3, not {setting.size_sigma}")
    spread: Floats = np.random.default_rng(0).lognormal(0, setting.size_sigma, files)
    return np.maximum(size * spread / float(spread.mean()), 1).round().astype(np.int64)


def _caches(setting: Setting, sizes: Ints) -> Ints:
    if (setting.cache_files is None) == (setting.cache_size is None):
        raise InputError("give the cache either as --cache-files or as --cache-size")
    if setting.cache_files is None:
        return cache_sizes(setting.cache_size or "", setting.clients)
    if not (isfinite(setting.cache_files) and setting.cache_files >= 0):
        raise InputError(f"--cache-files must be zero or more, not {setting.cache_files:g}")
    size = int(min(setting.cache_files * int(sizes.sum()) / len(sizes), 1 << 61))
    return _for_clients([size], setting.clients)


def cache_sizes(text: str, clients: int | None) -> Ints:
    return _for_clients([size for item in text.split(",") for size in _repeated(item)], clients)


def _for_clients(caches: list[int], clients: int | None) -> Ints:
    if clients is not None and not 1 <= clients <= MAX_PLANNED_CLIENTS:
        raise InputError(f"--clients must be from 1 to {MAX_PLANNED_CLIENTS:,}, not {clients}")
    if len(caches) == 1:
        if clients is None:
            raise InputError("give the number of --clients")
        return np.full(clients, caches[0], np.int64)
    if clients not in (None, len(caches)):
        raise InputError(f"--cache-size lists {len(caches)} caches for {clients} clients")
    return np.array(caches, np.int64)


def _repeated(item: str) -> list[int]:
    """Parse one size like `2GiB`, or a repeated one like `10x2GiB`."""
    found = re.fullmatch(r"\s*([1-9][0-9]{0,4})x(.+)", item)
    return [parse_size(found[2])] * int(found[1]) if found else [parse_size(item)]
