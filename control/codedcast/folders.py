"""Default folders, and how a command finds its server and token."""

import os
from pathlib import Path

from codedcast_coding.errors import InputError
from codedcast_protocol.limits import DEFAULT_PORT
from codedcast_protocol.sockets.address import Address, parse_address

PACKAGED_STATE = Path("/var/lib/codedcast/server")  # deploy/server.toml names this folder.


def _xdg_folder(variable: str, default: str) -> Path:
    """Return our folder under an XDG base directory. The specification ignores relative paths."""
    given = os.environ.get(variable, "").strip()
    return Path(given if os.path.isabs(given) else os.path.expanduser(default), "codedcast")


def server_state() -> Path:
    return _xdg_folder("XDG_STATE_HOME", "~/.local/state") / "server"


def client_folder(name: str) -> Path:
    return _xdg_folder("XDG_DATA_HOME", "~/.local/share") / "clients" / name


def shown(path: Path) -> str:
    """Return a path as --help shows it, with ~ for the home folder."""
    home = os.path.expanduser("~")
    return f"~/{path.relative_to(home)}" if path.is_relative_to(home) else str(path)


def find_server(server: str | None, token_file: Path | None, role: str) -> tuple[Address, Path]:
    """Return the server's address and the token file, with defaults for those not given.

    A server writes its address beside its tokens, so on its own host the token file is enough.
    """
    if token_file is None:
        is_packaged = not os.path.isdir(server_state()) and os.path.isdir(PACKAGED_STATE)
        token_file = (PACKAGED_STATE if is_packaged else server_state()) / f"{role}.token"
        if is_packaged and not os.access(PACKAGED_STATE, os.X_OK):
            raise InputError(
                f"only root can read the server's token {token_file}; use sudo, or --token-file"
            )
    if server is None:
        try:
            server = token_file.with_name("address").read_text().strip()
        except (OSError, ValueError):
            server = "127.0.0.1"
    return parse_address(server, DEFAULT_PORT), token_file
