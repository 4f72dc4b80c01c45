"""`make figures`, without its benchmarks."""

import subprocess

import pytest

from benchmarks import capacity
from benchmarks.figures import pages, runs
from benchmarks.figures.__main__ import main


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_the_pages_say_what_was_measured(page):
    text = page.read_text()
    assert pages.filled(text) == text
    assert "-->\n<!-- end -->" not in text


@pytest.mark.parametrize("guess", [1, 9, 10, 11, 20])
def test_a_count_passes_only_in_three_trials_of_three(guess):
    tried = []

    def carries(count):
        tried.append(count)
        return count <= 9 or (count == 10 and tried.count(10) < 3)

    assert capacity.most(carries, guess) == 9
    assert tried.count(9) == 3


def test_a_result_names_its_source_and_a_failure_leaves_it(tmp_path, monkeypatch):
    def commit(path, text):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_text(text)
        git = "git -c user.name=test -c user.email=test@example.org"
        subprocess.run(f"git init -q; git add .; {git} commit -qm .", shell=True, cwd=tmp_path)

    monkeypatch.setattr(runs, "PROJECT", tmp_path)
    monkeypatch.setattr(runs, "RESULTS", tmp_path / "results")
    commit("server/a.py", "")
    commit("benchmarks/__init__.py", "")
    commit("benchmarks/quick.py", """print('{"mb": 1}')""")
    assert not runs.is_current("quick")
    runs.measure("quick")
    commit("README.md", "Words")
    assert runs.is_current("quick")

    commit("server/a.py", "changed")
    commit("benchmarks/quick.py", """print('{"mb": 2}'); exit(1)""")
    with pytest.raises(subprocess.CalledProcessError):
        runs.measure("quick")
    assert not runs.is_current("quick")
    assert runs.load("quick")["rows"] == [{"mb": 1}]

    (tmp_path / "server/a.py").write_text("not committed")
    with pytest.raises(SystemExit, match=r"server/a\.py"):
        runs.measure("quick")


def test_only_a_part_that_is_named_is_run_again(monkeypatch):
    measured = []
    monkeypatch.setattr(runs, "measure", measured.append)
    monkeypatch.setattr(runs, "is_current", lambda command: False)
    monkeypatch.setattr(runs, "load", lambda command: {"source": "an earlier commit"})
    monkeypatch.setattr(pages, "write", lambda: None)
    for parts in ([], ["capacity"]):
        monkeypatch.setattr("sys.argv", ["figures", *parts])
        main()
    assert measured == ["capacity"]
