"""A small HTTP/1 server, for the gateway and the status page.

It can end a connection in the middle of a body, which is the only honest way to report that a
file could not be completed, and it cancels a handler whose reader has gone.
"""

from .access_log import AccessLog
from .cors import allowing, check_origin
from .exchange import Exchange, Handler
from .serving import serve_http

__all__ = ["AccessLog", "Exchange", "Handler", "allowing", "check_origin", "serve_http"]
