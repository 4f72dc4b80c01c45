"""Options that several commands share."""

import signal
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import wraps
from inspect import Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from ..folders import server_state, shown


def option(text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, **more)


SCHEME_HELP = "auto, hpf, decentralized, grouped, grouped-equal, two-group or two-group-threshold."

Json = Annotated[bool, option("Print one JSON object.", None, "--json")]
Verbose = Annotated[bool, option("Log more.", None, "--verbose")]
Server = Annotated[
    str | None,
    option("The server. Default: the one on this host.", "HOST:PORT", envvar="CODEDCAST_SERVER"),
]
TokenFile = Annotated[
    Path | None,
    option(f"Default: in {shown(server_state())}", "FILE", envvar="CODEDCAST_TOKEN_FILE"),
]
Dscp = Annotated[str, option("Mark what is sent over the link: 0 to 63, or like CS1.", "CLASS")]
Wait = Annotated[float, option("How long to wait for an absent client.", "SECONDS", min=0, max=1e6)]
Scheme = Annotated[str, option(SCHEME_HELP, "NAME")]
Encoding = Annotated[str | None, option("The popularity file's, if the guess is wrong.", "NAME")]
Batch = Annotated[int, option("Files that a client asks for at once.", "N", min=1, max=1000)]
NameColumn = Annotated[
    str | None, option("A table's names: a title, or a number from 1.", "COLUMN")
]
CountColumn = Annotated[str | None, option("A table's counts.", "COLUMN")]
SizeColumn = Annotated[str | None, option("A table's sizes.", "COLUMN")]
Prefetch = Annotated[
    bool, option("Send the next episodes ahead: more bytes, a lower peak.", None, "--prefetch")
]
FollowLinks = Annotated[
    bool, option("Follow links to folders, and out of the library.", None, "--follow-links")
]


@dataclass(frozen=True)
class Setting:
    """The options that describe a scenario, for `plan` and `simulate`."""

    popularity: Annotated[
        list[str], option("uniform, zipf:ALPHA, or tables and access logs, which add up.", "P")
    ]
    clients: Annotated[int | None, option("The number of clients.", "K")] = None
    files: Annotated[int | None, option("The number of files; for a table, its top N.", "N")] = None
    library: Annotated[
        Path | None, option("Take the files and their sizes from a folder.", "DIR")
    ] = None
    cache_files: Annotated[float | None, option("Each cache, in files of the mean size.", "M")] = (
        None
    )
    cache_size: Annotated[
        str | None, option("Each cache, like 2GiB; or unequal ones, like 10x2GiB,2x100MB.", "SIZE")
    ] = None
    file_size: Annotated[str | None, option("Default: the table's sizes, or 8MiB.", "SIZE")] = None
    size_sigma: Annotated[
        float, option("Spread sizes log-normally around --file-size.", "SIGMA")
    ] = 0
    active: Annotated[float, option("The share of the clients that ask at once.", "SHARE")] = 1.0
    batch: Batch = 1
    factor: Annotated[float, option("The popularity factor within a group.", "X")] = 2
    encoding: Encoding = None
    rate: Annotated[
        str | None, option("The link's, like 50Mbit. It limits a viewer's wait.", "R")
    ] = None
    name_column: NameColumn = None
    count_column: CountColumn = None
    size_column: SizeColumn = None
    follow_links: FollowLinks = False


def with_setting(command: Callable[..., None]) -> Callable[..., None]:
    """Typer reads options from a signature, so spell out the command's first argument there."""
    shared, own = signature(Setting).parameters, list(signature(command).parameters.values())[1:]

    def spelled_out(**values: Any) -> None:
        command(Setting(**{name: values.pop(name) for name in shared}), **values)

    vars(spelled_out)["__signature__"] = Signature([*shared.values(), *own])
    return wraps(command, assigned=("__name__", "__doc__"))(spelled_out)


Apply = Callable[[Any], Awaitable[None]]  # This gives a running daemon new settings.


@dataclass(frozen=True)
class Daemon:
    """What a daemon's options stand for. Making it starts nothing."""

    settings: Any
    # This takes a nursery and the daemon's way to reload itself, and returns once it has started.
    start: Callable[[Any, Callable[[], Awaitable[str]]], Awaitable[Apply]]
    reloadable: tuple[str, ...]  # These options change without a restart.
    parsed: dict[str, Any] = field(default_factory=dict)  # A reload compares these in this form.


def daemon(command: Callable[..., Daemon]) -> Callable[..., None]:
    """Make a command that runs the daemon which `command` describes."""

    @wraps(command)
    def run(**options: Any) -> None:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # The daemon will listen for it.
        from ..service import run_daemon

        run_daemon(command, options)

    return run


def _read_config(context: typer.Context, path: Path | None) -> Path | None:
    if path is not None:
        from ..config import Config

        context.default_map = Config(path).defaults(context)
    return path


ConfigFile = Annotated[
    Path | None,
    option("Options in TOML. The command line wins.", "FILE", is_eager=True, callback=_read_config),
]
