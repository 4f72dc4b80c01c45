"""Test git's smart HTTP protocol through a site, against git's own backend."""

import os
import subprocess

from ...testbed import MIB
from ..origins.helpers import content
from .helpers import open_front


def backend(root):
    def page(request):
        path, _, query = request.path.partition("?")
        given = {f"HTTP_{n.upper().replace('-', '_')}": v for n, v in request.headers.items()}
        given |= {"PATH_INFO": path, "QUERY_STRING": query, "REQUEST_METHOD": request.command}
        given |= {"CONTENT_TYPE": request.headers["Content-Type"] or "", "REMOTE_USER": "ann"}
        given |= {"GIT_PROJECT_ROOT": root, "GIT_HTTP_EXPORT_ALL": "1", "PATH": os.environ["PATH"]}
        if not request.headers["Authorization"]:
            return b"HTTP/1.0 401 No\r\nWWW-Authenticate: Basic\r\n\r\n"
        output = subprocess.check_output(["git", "http-backend"], input=request.body, env=given)
        return b"HTTP/1.0 200 OK\r\n" + output

    return page


def test_git_clones_and_pushes(site, origin, program, tmp_path):
    def git(*arguments):
        author = "-c", "user.name=test", "-c", "user.email=test@example.org"
        done = program("git", *author, *arguments, cwd=tmp_path)
        assert not done.returncode, done.stderr

    git("init", "--bare", "a.git")
    for path in ("info/refs", "git-upload-pack", "git-receive-pack"):
        origin.pages[f"/a.git/{path}"] = backend(tmp_path)
    open_front(site, origin, cache=16 * MIB)
    url = f"http://ann:secret@{site.gateway('c000', 'site')}/web/a.git"
    git("clone", url, "first")
    (tmp_path / "first/data").write_bytes(data := content(3 * MIB))
    git("-C", "first", "add", ".")
    git("-C", "first", "commit", "-m", "Add data")
    git("-C", "first", "push", "origin", "HEAD")
    git("clone", url, "second")
    assert (tmp_path / "second/data").read_bytes() == data
