"""Test a folder as the library's source."""

import errno
import os
import time
from contextlib import closing

import psutil
import pytest
import trio

from codedcast_server.library.folder import FolderSource, mounts, watching
from codedcast_server.library.source import Stamp, UnsettledError


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "library").mkdir()
    (folder / "file").write_bytes(b"content")
    return folder


@pytest.fixture
async def source(folder):
    with closing(FolderSource(folder, folder.parent / "state")) as source:
        await source.names("")
        yield source


async def stamp(source, path):
    return (await source.stat({path: None}))[0]


async def test_a_write_that_is_never_closed_expires_without_other_events(
    folder, source, monkeypatch
):
    monkeypatch.setattr(watching, "_has_writer", lambda descriptor: None)
    os.truncate(folder / "file", 3)
    await source.changes()
    assert (await stamp(source, "file")).size is None  # The file is assumed to be still open.
    monkeypatch.setattr(watching, "_OPEN_SECONDS", 0)
    with trio.fail_after(5):
        await source.changes()
    answer = await stamp(source, "file")
    assert isinstance(answer, Stamp | UnsettledError)
    assert answer.size == 3


async def test_renames_are_quick_after_many_new_folders_and_links(folder, source):
    """rsync makes such bursts. They must be quick, since the event loop handles their events."""
    for number in range(2000):
        (folder / f"folder{number}").mkdir()
        (folder / f"link{number}").symlink_to("file")
    for number in range(2000):
        (folder / f"link{number}").rename(folder / f"moved{number}")
    began = time.thread_time()
    assert "moved1999" in await source.changes()
    assert time.thread_time() - began < 1


async def test_a_folder_of_many_folders_is_listed_once(folder, source, monkeypatch):
    paths, listed, listdir = [f"{number}/file" for number in range(200)], [], os.listdir
    for path in paths:
        (folder / path).parent.mkdir()
        (folder / path).touch()
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(path) or listdir(path))
    await source.stat(dict.fromkeys(paths))
    assert listed.count(f"{folder}/") == 1


async def test_the_mount_table_may_be_unreadable(source, monkeypatch):
    def fail(**options):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(mounts, "_TABLE_SECONDS", 0)
    monkeypatch.setattr(psutil, "disk_partitions", fail)
    assert await source.names("") == ["file"]


async def test_an_overlong_path_costs_the_event_loop_nothing(folder, source):
    (folder / "link").symlink_to(folder / "file")
    await source.names("")
    began = time.thread_time()
    assert await stamp(source, "a/" * 30_000 + "b") is None
    assert time.thread_time() - began < 0.1
