"""Test the library on a source in memory, instead of a folder."""

from collections import Counter
from math import inf

import pytest
import trio
import trio.testing

from codedcast_coding.stripes import CHUNK_BYTES, stripe_digest
from codedcast_server.library import ChangedError, LaggingError, Library, Source, UnavailableError
from codedcast_server.library.source import Stamp


class Memory(Source):
    """In this source, each top folder is a volume. A read waits until its volume's gate opens."""

    name, watched = "memory", True

    def __init__(self):
        self.files, self.gates, self.broken, self.reads = {}, {}, set(), Counter()
        self.tell, self._news = trio.open_memory_channel(inf)

    def volume(self, path):
        return path.partition("/")[0]

    def _stamp(self, path):
        if path in self.broken:
            return UnavailableError("broken")
        return Stamp(len(data), 0, hash(data) >> 1) if (data := self.files.get(path)) else None

    async def stat(self, known):
        return list(map(self._stamp, known))

    async def read(self, spans):
        for path, _, _ in spans:
            self.reads[path] += 1
            if (gate := self.gates.get(self.volume(path))) is not None:
                await gate.wait()
        return [(self.files[p][at : at + size], self._stamp(p)) for p, at, size in spans]

    async def names(self, folder):
        rests = (path[len(folder) :] for path in self.files if path.startswith(folder))
        return sorted({folder + "".join(rest.partition("/")[:2]) for rest in rests})

    async def changes(self):
        return await self._news.receive()

    async def present(self):
        return True

    def troubles(self):
        return []


@pytest.fixture
async def library(tmp_path, nursery):
    library = Library(source := Memory(), tmp_path, 1)
    source.files = {"a/one": b"1" * 100, "b/two": b"2" * (9 * CHUNK_BYTES)}
    await nursery.start(library.run, lambda done, total: None)
    yield library
    library.close()


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.01)


async def test_files_are_hashed_once_however_many_ask(library):
    source, found = library.source, []
    source.files["a/new"] = data = bytes(range(256)) * 40_000

    async def ask():
        found.append(await library.get("a/new"))

    async with trio.open_nursery() as nursery:
        for _ in range(5):
            nursery.start_soon(ask)
    assert (len(set(found)), source.reads["a/new"]) == (1, 3)
    assert found[0].locate(1, 2 * CHUNK_BYTES).stripe.digest == stripe_digest(
        data[2 << 20 : 4 << 20]
    )
    assert await library.get("a/absent") is None


async def test_a_volume_that_hangs_holds_up_no_other(library):
    source, answers = library.source, {}
    source.gates["b"] = trio.Event()
    source.files |= {"b/new": b"b", "a/new": b"a"}
    async with trio.open_nursery() as nursery:
        nursery.start_soon(library.get_each, ["b/new", "a/new"], 0, answers.__setitem__)
        await until(lambda: answers)
        assert (list(answers), library.indexer.settled) == (["a/new"], False)
        location = library.entries["b/two"].locate(0, CHUNK_BYTES)
        with pytest.raises(LaggingError):
            reader = library.reader([location], patient=False)
            await trio.to_thread.run_sync(reader.checked, location.stripe)
        source.gates["b"].set()
    assert answers["b/new"].size == 1


async def test_news_is_followed_and_an_error_forgets_nothing(library):
    source, journal = library.source, library.index.journal
    journal.take_first()
    source.files["c/moved"] = source.files.pop("a/one")
    source.broken.add("b/two")
    source.tell.send_nowait(["a/", "b/two", "c/"])
    assert await library.indexer.news.receive() == ["a/", "b/two", "c/"]
    await until(lambda: "c/moved" in library.entries and "a/one" not in library.entries)
    assert journal.take(library.entries)[1] == [("a/one", "c/moved")]
    assert (str(await library.get("b/two")), "b/two" in library.entries) == ("broken", True)


@pytest.mark.parametrize("how", ["checked", "trusted"])
async def test_changed_content_is_never_read_as_the_old(library, how):
    location = library.entries["a/one"].locate(0, CHUNK_BYTES)
    library.source.files["a/one"] = b"x" * 100
    with pytest.raises(ChangedError):
        await trio.to_thread.run_sync(getattr(library.reader([location]), how), location.stripe)


async def test_it_is_never_settled_between_news_and_the_index(library):
    """A lease granted in that gap would cover the old version for as long as hashing takes."""
    library.index.journal.take_first()
    old, library.source.files["a/one"] = library.entries["a/one"], b"new"
    library.source.tell.send_nowait(["a/one"])
    await library.indexer.news.receive()
    with trio.fail_after(30):
        while library.entries["a/one"] is old:
            assert not library.indexer.settled
            await trio.lowlevel.checkpoint()


async def test_a_late_answer_that_a_file_is_absent_does_not_stop_its_hashing(library, nursery):
    source, stat, late = library.source, library.source.stat, trio.Event()

    async def slow_stat(known):
        source.stat, stamps = stat, await stat(known)
        await late.wait()
        return stamps

    source.stat, source.gates["a"] = slow_stat, trio.Event()
    nursery.start_soon(library.get, "a/new")
    await until(lambda: source.stat == stat)
    source.files["a/new"] = b"new"
    source.tell.send_nowait(["a/new"])
    await until(lambda: source.reads["a/new"])
    late.set()
    await trio.testing.wait_all_tasks_blocked()
    source.gates["a"].set()
    await until(lambda: "a/new" in library.entries)
