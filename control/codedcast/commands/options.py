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


SCHEME_HELP = (
    "The caching scheme: auto, hpf, decentralized, grouped, grouped-equal, two-group or "
    "two-group-threshold."
)

Json = Annotated[bool, option("Print the result as one JSON object.", None, "--json")]
Verbose = Annotated[bool, option("Log debug messages too.", None, "--verbose")]
Server = Annotated[
    str | None,
    option(
        "The server's address. Default: the server on this host.",
        "HOST:PORT",
        envvar="CODEDCAST_SERVER",
    ),
]
TokenFile = Annotated[
    Path | None,
    option(
        f"The file with the token for the server. Default: the one in {shown(server_state())}",
        "FILE",
        envvar="CODEDCAST_TOKEN_FILE",
    ),
]
Dscp = Annotated[
    str, option("Mark packets on the link with this DSCP: 0 to 63, or a name like CS1.", "CLASS")
]
Wait = Annotated[
    float, option("How long to wait for a client that is offline.", "SECONDS", min=0, max=1e6)
]
Scheme = Annotated[str, option(SCHEME_HELP, "NAME")]
Encoding = Annotated[
    str | None, option("The text encoding of the popularity files. Default: detected.", "NAME")
]
Batch = Annotated[
    int, option("The number of files that each client asks for at once.", "N", min=1, max=1000)
]
NameColumn = Annotated[
    str | None,
    option("The table column with the file names: its heading, or its number from 1.", "COLUMN"),
]
CountColumn = Annotated[
    str | None, option("The table column with the request counts: its heading or number.", "COLUMN")
]
SizeColumn = Annotated[
    str | None, option("The table column with the file sizes: its heading or number.", "COLUMN")
]
Prefetch = Annotated[
    bool,
    option(
        "Send the next episodes before viewers ask for them. "
        "This lowers the peak, but sends more bytes in total.",
        None,
        "--prefetch",
    ),
]
FollowLinks = Annotated[
    bool,
    option(
        "Follow symbolic links that lead to folders or out of the library.", None, "--follow-links"
    ),
]


@dataclass(frozen=True)
class Setting:
    """The options that describe a scenario, for `plan` and `simulate`."""

    popularity: Annotated[
        list[str],
        option(
            "How popular each file is: uniform, zipf:ALPHA, a table or an access log. "
            "Repeat the option to add up several tables or logs.",
            "P",
        ),
    ]
    clients: Annotated[int | None, option("The number of clients.", "K")] = None
    files: Annotated[
        int | None,
        option(
            "The number of files in the library. With a table, use its N most popular files.", "N"
        ),
    ] = None
    library: Annotated[
        Path | None, option("Take the files and their sizes from a folder.", "DIR")
    ] = None
    cache_files: Annotated[
        float | None, option("The size of each cache, counted in files of the mean size.", "M")
    ] = None
    cache_size: Annotated[
        str | None,
        option(
            "The size of each cache, like 2GiB, or a list of sizes, like 10x2GiB,2x100MB.", "SIZE"
        ),
    ] = None
    file_size: Annotated[
        str | None, option("The size of each file. Default: the table's sizes, or 8MiB.", "SIZE")
    ] = None
    size_sigma: Annotated[
        float,
        option("Spread the file sizes log-normally around --file-size, with this sigma.", "SIGMA"),
    ] = 0
    active: Annotated[float, option("The fraction of the clients that ask at once.", "SHARE")] = 1.0
    batch: Batch = 1
    factor: Annotated[
        float, option("The factor by which popularity may differ within one group of files.", "X")
    ] = 2
    encoding: Encoding = None
    rate: Annotated[
        str | None,
        option(
            "The link's rate, like 50Mbit. With it, the plan limits how long a viewer waits for a "
            "coded step.",
            "R",
        ),
    ] = None
    name_column: NameColumn = None
    count_column: CountColumn = None
    size_column: SizeColumn = None
    follow_links: FollowLinks = False


def with_setting(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the fields of a command's first argument, a `Setting`, into options.

    Typer reads options from a function's signature, so the wrapper lists them there.
    """
    shared, own = signature(Setting).parameters, list(signature(command).parameters.values())[1:]

    def spelled_out(**values: Any) -> None:
        command(Setting(**{name: values.pop(name) for name in shared}), **values)

    vars(spelled_out)["__signature__"] = Signature([*shared.values(), *own])
    return wraps(command, assigned=("__name__", "__doc__"))(spelled_out)


Apply = Callable[[Any], Awaitable[None]]  # This gives a running daemon new settings.


@dataclass(frozen=True)
class Daemon:
    """A daemon's settings, and the function that starts it. Creating this starts nothing."""

    settings: Any
    # This takes a nursery and a function that reloads the daemon, and returns once the daemon has
    # started.
    start: Callable[[Any, Callable[[], Awaitable[str]]], Awaitable[Apply]]
    reloadable: tuple[str, ...]  # These options change without a restart.
    # A reload compares these options by their parsed values, and not by their text.
    parsed: dict[str, Any] = field(default_factory=dict)


def daemon(command: Callable[..., Daemon]) -> Callable[..., None]:
    """Make a command that runs the daemon which `command` describes."""

    @wraps(command)
    def run(**options: Any) -> None:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Ignore SIGHUP until the daemon handles it.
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
    option(
        "Read options from this TOML file. Options on the command line override it.",
        "FILE",
        is_eager=True,
        callback=_read_config,
    ),
]
