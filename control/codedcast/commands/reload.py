from .options import Json, Server, TokenFile
from .simple import run_simple


def reload(server: Server = None, token_file: TokenFile = None, json: Json = False) -> None:
    """Have the server read its --config again. No reader is cut off."""
    from codedcast_protocol.control.admin import Reload

    run_simple(Reload(), server, token_file, json=json)
