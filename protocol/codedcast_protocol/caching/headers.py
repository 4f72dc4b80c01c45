"""HTTP headers, as a list of fields in their order, with names in lower case."""

import re

Headers = tuple[tuple[str, str], ...]
# A browser sends the same headers with most requests, so functions of headers cache this many
# results.
REMEMBERED_HEADERS = 128

_HOP_BY_HOP = {
    *("connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding"),
    *("upgrade", "proxy-authenticate", "proxy-authentication-info", "proxy-authorization"),
}
_CREDENTIAL = re.compile("auth|cookie|token|session|secret|passw|api[-_]?key")


def is_credential(name: str) -> bool:
    return _CREDENTIAL.search(name) is not None


def combined(headers: Headers) -> dict[str, str]:
    """Return a dictionary of the values, with repeated fields joined (RFC 9110, 5.3)."""
    values: dict[str, str] = {}
    for name, value in headers:
        values[name] = f"{values[name]}, {value}" if name in values else value
    return values


def without(headers: Headers, *names: str) -> Headers:
    return tuple([field for field in headers if field[0] not in names])


def replaced(headers: Headers, *fields: tuple[str, str]) -> Headers:
    """Return the headers with `fields` in place of any others of their names."""
    return without(headers, *[name for name, _ in fields]) + fields


def selected(headers: Headers, *names: str) -> Headers:
    return tuple([field for field in headers if field[0] in names])


def members(headers: Headers, name: str) -> list[str]:
    """Return the members of a header that is a list, in lower case."""
    found: list[str] = []
    for other, value in headers:
        if other == name:
            found += filter(None, map(str.strip, value.lower().split(",")))
    return found


def end_to_end(headers: Headers) -> Headers:
    """Leave out the fields that describe one connection (RFC 9110, 7.6.1)."""
    return without(headers, *_HOP_BY_HOP, *members(headers, "connection"))
