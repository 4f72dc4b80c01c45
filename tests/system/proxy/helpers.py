from http.client import HTTPConnection

from ..origins.helpers import front


def open_front(site, origin, settings="", *options, **more):
    """Start daemons that serve `origin` under web/, with pass-through."""
    front(site, origin, "pass-through = true\n" + settings, *options, **more)


def send(site, method, target, body=None, headers=None, at="c000"):
    """Send any request to a site's port, and return the response. An iterator `body` is chunked."""
    connection = HTTPConnection(site.gateway(at, "site"), timeout=60)
    with site.on(at):
        connection.request(method, target, body, {"Connection": "close", **(headers or {})})
    return connection.getresponse()


def carried(site):
    """Return the bytes that the server has sent to sites, by its own count."""
    return site.status().wire_bytes
