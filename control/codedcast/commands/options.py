"""Options that several commands share."""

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
Wait = Annotated[float, option("How long to wait for an absent client.", "SECONDS", min=0, max=1e6)]
Scheme = Annotated[str, option(SCHEME_HELP, "NAME")]
Popularity = Annotated[
    list[str], option("uniform, zipf:ALPHA, or tables and access logs, which add up.", "P")
]
Encoding = Annotated[str | None, option("The popularity file's, if the guess is wrong.", "NAME")]
Active = Annotated[float, option("The share of the clients that ask at once.", "SHARE")]
Batch = Annotated[int, option("Files that a client asks for at once.", "N", min=1, max=1000)]
Clients = Annotated[int | None, option("The number of clients.", "K")]
FileTable = Annotated[int | None, option("The number of files; for a table, its top N.", "N")]
Library = Annotated[Path | None, option("Take the files and their sizes from a folder.", "DIR")]
CacheFiles = Annotated[float | None, option("Each cache, in files of the mean size.", "M")]
CacheSizes = Annotated[
    str | None, option("Each cache, like 2GiB; or unequal ones, like 10x2GiB,2x100MB.", "SIZE")
]
FileSize = Annotated[str | None, option("Default: the table's sizes, or 8MiB.", "SIZE")]
SizeSigma = Annotated[float, option("Spread sizes log-normally around --file-size.", "SIGMA")]
Factor = Annotated[float, option("The popularity factor within a group.", "X")]
Rate = Annotated[str | None, option("The link's, like 50Mbit. It limits a viewer's wait.", "R")]
NameColumn = Annotated[
    str | None, option("A table's names: a title, or a number from 1.", "COLUMN")
]
CountColumn = Annotated[str | None, option("A table's counts.", "COLUMN")]
SizeColumn = Annotated[str | None, option("A table's sizes.", "COLUMN")]
FollowLinks = Annotated[
    bool, option("Follow links to folders, and out of the library.", None, "--follow-links")
]
