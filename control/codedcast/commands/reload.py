from .options import Json, Server, TokenFile
from .simple import run_simple


def reload(server: Server = None, token_file: TokenFile = None, json: Json = False) -> None:
    """Make the server read its --config file again.

    Downloads in progress continue.
    """
    from codedcast_protocol.control.admin import Reload

    run_simple(Reload(), server, token_file, json=json)
