"""HOST:PORT addresses."""

import re
from typing import NamedTuple

from codedcast_coding.errors import InputError

_FORM = re.compile(r"(?:\[(?P<v6>[^\s\]]+)\]|(?P<host>[\w.-]{0,253}))(?::(?P<port>[0-9]{1,5}))?")


class Address(NamedTuple):
    host: str  # An empty host means every address of this machine.
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def reachable(self) -> "Address":
        """Return where to connect, on this machine, to reach a listener at this address."""
        local = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}
        return Address(local.get(self.host, self.host), self.port)


def parse_address(text: str, default_port: int | None = None) -> Address:
    found = _FORM.fullmatch(f"127.0.0.1:{text}" if text.isdecimal() else text)
    port = found and (int(found["port"]) if found["port"] else default_port)
    if not text or found is None or port is None or port > 65535:
        raise InputError(f"{text!r} is not an address like 192.0.2.1:7460 or [2001:db8::1]:7460")
    host = found["v6"] or found["host"]
    try:
        host.encode("idna")
    except UnicodeError:
        raise InputError(f"{host!r} is not a host name") from None
    return Address(host, port)
