"""Running a command whose result is one line."""

from typing import TYPE_CHECKING

from .options import Server, TokenFile

if TYPE_CHECKING:
    from codedcast_protocol.control.admin import Command


def run_simple(command: "Command", server: Server, token_file: TokenFile, *, json: bool) -> None:
    from codedcast_protocol.control.admin import Done

    from ..display import print_json, show
    from ..remote import Remote

    message = Remote(server, token_file).call(command, Done).message
    print_json({"message": message}) if json else show(message)
