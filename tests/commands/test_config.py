"""Test `--config`, and the errors for mistakes in its file."""

import pytest
from typer.testing import CliRunner

from codedcast.cli import app
from codedcast.config import Config
from codedcast_coding.errors import InputError
from codedcast_protocol.caching.keys import CacheKey

from ..testbed import eventually

ORIGIN = '# Ours\n[[origin]]\nurl = "http://a.example"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ttl = 1\nrate = 50Mbit", "line 2: Expected newline"),
        ('ttl = 1\n\nrate = "fast"', "line 3: rate: .*fast"),
        ("ttl = 300", "line 1: ttl: 300 is not in the range"),
        ("ttl = [\n1,\n]", "line 1: ttl: it takes one value"),
        ('verbose = "maybe"', "line 1: verbose: .*boolean"),
        ("spool-sise = 1", "line 1: spool-sise: .* did you mean spool-size"),
        ("half-life = 1\nhalf_life = 2", "line 2: half_life: it is given twice"),
        ('origin = [\n"a=http://a.example",\n"ftp://b"]', "line 1: origin: an origin is a URL"),
        (ORIGIN + "rate = 5", "line 4: rate: there is no such setting here"),
        (ORIGIN + '[[origin]]\nprefix = "b"', "line 4: origin: an origin needs a url"),
        (ORIGIN + ORIGIN, "line 5: origin: two origins have the prefix /"),
        (ORIGIN + 'prefix = "../up"', "line 4: prefix: .* not a path"),
        (ORIGIN + 'ca = "none.pem"', "line 4: ca: cannot use .*none.pem"),
        (ORIGIN + 'ca = "my.toml"', "line 4: ca: .* no certificate"),
        (ORIGIN + 'redirect-hosts = ["http://b"]', "line 4: redirect-hosts: .* is no host"),
        (ORIGIN + 'headers = "x"', "line 4: headers: it takes a table"),
        (ORIGIN + '[origin.headers]\nA = "1"\nB = "secret\\n"', "line 6: B: a header's value must"),
        (ORIGIN + '[origin.lifetimes]\n"*.a" = 0\n"*.b" = "ages"', r"line 6: \*.b: .*ages"),
        ('[[origin]]\nurl = "http://me:secret@a.example:x"', "line 2: url: an origin is a URL"),
        ("# caf\udce9", "line 1: it is not UTF-8"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(tmp_path, text, message):
    (path := tmp_path / "my.toml").write_text(text, errors="surrogateescape")
    arguments = "serve", "--config", str(path), "--state", str(tmp_path / "state")
    with pytest.raises(InputError, match=message) as refusal:
        CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert "secret" not in str(refusal.value).removeprefix(str(path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_origins_settings(tmp_path, encoding):
    text = """[[origin]]
        url = "HTTPS://Me:p%40ss@Video.example:443/films"
        prefix = "/v/"
        ignore_query = "token"
        redirect-hosts = ["*.cdn.example"]
        lifetimes = { "*.m3u8" = 0, "/hd/*" = "1h" }"""
    (path := tmp_path / "my.toml").write_text(text, encoding, newline="\r\n")
    (origin,) = Config(path).origins()
    assert (origin.route.prefix, origin.route.url) == ("v/", "https://video.example/films/")
    assert origin.headers == (("authorization", "Basic TWU6cEBzcw=="),)
    keys = map(CacheKey.parse, ("v/hd/a.m3u8?x", "v/hd/a/1.ts", "v/b"))
    assert list(map(origin.lifetime, keys)) == [0, 3600, None]
    urls = "https://a.cdn.example/", "http://a.cdn.example/", "https://cdn.example.org/", "file:///"
    assert list(map(origin.may_follow, urls)) == [True, False, False, False]


def test_the_daemons_take_their_options_from_files_and_the_command_line_wins(site):
    path = site.write("file", 100)
    (server := site.folder / "server.toml").write_text('library = "library"\nrate = "8Mbit"')
    text = 'cache-size = 5\nhttp = "127.0.0.1:0"\naccess_log = "log"\nallow-origin = ["*"]'
    (client := site.folder / "client.toml").write_text(text)
    site.serve("--config", server, folder=False)
    site.add_client(7, "--config", client)
    site.wait_ready()
    assert (site.status().rate, site.client("c000").cache_size) == (8e6, 7)
    assert site.get("c000", path).headers["Access-Control-Allow-Origin"] == "*"
    eventually(lambda: "/files/file" in (site.folder / "log").read_text())
