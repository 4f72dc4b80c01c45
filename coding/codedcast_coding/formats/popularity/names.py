"""Which library files the names in a table or a log stand for."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ...errors import InputError
from .access_log import url_host, url_path

_MOST_FOLDERS = 6  # A prefix has at most this many folders.


def identify(
    counts: Mapping[str, float], paths: Sequence[str]
) -> tuple[dict[str, float], list[str]]:
    """Return the counts of the `paths` that are named, and the names that match none of them."""
    index = {path: path for path in paths}
    for path in paths:
        index.setdefault(unicodedata.normalize("NFC", path), path)
    known = {name: own for name in counts if (own := _find(name, index)) is not None}
    if 2 * sum(counts[name] for name in known) <= sum(counts.values()):
        known = _under_prefix(counts, index, known)
    if not known:
        first = next(iter(counts), None)
        examples = f", such as {first!r}, is a library file, such as {paths[0]!r}"
        raise InputError(f"none of the {len(counts):,} names{examples if counts else ' match'}")
    found: dict[str, float] = {}
    for name, path in known.items():
        found[path] = found.get(path, 0) + counts[name]
    return found, [name for name in counts if name not in known]


def spell_as(names: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """Map each of `names` to its spelling in `others`. Leave out the names that have none."""
    others = list(others)
    index = {form: other for other in others for form in _spellings(other)}
    index.update(zip(others, others, strict=True))
    found = ((n, next((index[f] for f in _spellings(n) if f in index), None)) for n in names)
    return {name: other for name, other in found if other is not None}


def _under_prefix(
    counts: Mapping[str, float], index: Mapping[str, str], bare: dict[str, str]
) -> dict[str, str]:
    """Match names to paths after removing the prefix that matches the most requests.

    A web server often serves the library under such a prefix.
    """
    matches: dict[str, dict[str, str]] = {}
    requests: dict[str, float] = {}
    for name in counts:
        for prefix, rest in _splits(name):
            if (path := _find(rest, index)) is not None:
                matches.setdefault(prefix, {})[name] = path
                # A bare folder does not count, since any would match the library's index.html.
                requests[prefix] = requests.get(prefix, 0) + counts[name] * bool(rest)
    best = max(requests, key=lambda prefix: (requests[prefix], -len(prefix)), default=None)
    files = {name: path for name, path in bare.items() if name[-1:] != "/"}
    if best is None or (bare and requests[best] <= sum(counts[name] for name in files)):
        return bare
    # The library may be served under two prefixes, or each link may contain a token or a version.
    alike = [prefix for prefix in requests if prefix.count("/") == best.count("/")]
    leads = files or 2 * requests[best] > sum(requests[prefix] for prefix in alike)
    taken = (prefix for prefix in alike if not leads or 2 * requests[prefix] > requests[best])
    return {name: path for prefix in taken for name, path in matches[prefix].items()} | files


def _splits(name: str) -> Iterator[tuple[str, str]]:
    path = (url_path(name) if "://" in name else name).replace("\\", "/").lstrip("/")
    end = 0
    for _ in range(_MOST_FOLDERS):
        if not (end := path.find("/", end) + 1):
            return
        yield path[:end], path[end:]


def _find(name: str, index: Mapping[str, str]) -> str | None:
    return index.get(name) or next((index[f] for f in _spellings(name) if f in index), None)


def _spellings(name: str) -> Iterator[str]:
    """Yield the library paths that a name may stand for, the most literal first."""
    yield name
    path = name.replace("\\", "/")
    if host := url_host(path):
        yield host + url_path(path)  # `wget --mirror` gives each host a folder like this.
    forms = [form.removeprefix("./").lstrip("/") for form in dict.fromkeys((path, url_path(path)))]
    yield from forms
    plain = len(forms)
    # The gateway's own URLs begin with files/.
    forms += [form[6:] for form in forms if form.startswith("files/")]
    forms += [form + "index.html" for form in forms if not form or form.endswith("/")]
    # The name may be a title's folder.
    forms += [form[:-1] for form in forms if form.endswith("/")]
    # IIS logs a space as a plus.
    forms += [form.replace("+", " ") for form in forms if "+" in form]
    yield from forms[plain:]
    yield from (unicodedata.normalize("NFC", form) for form in forms if not form.isascii())
