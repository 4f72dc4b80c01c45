"""Network interfaces, by name or by address."""

import fcntl
import ipaddress
import os
import socket
import struct
from dataclasses import dataclass

import psutil

from codedcast_coding.errors import InputError

_SIOCGIFMTU, _REQUEST = 0x8921, struct.Struct("16si20x")


@dataclass(frozen=True)
class Interface:
    name: str
    index: int
    mtu: int
    addresses: tuple[str, ...]

    @property
    def loopback(self) -> bool:
        return any(ipaddress.ip_address(address).is_loopback for address in self.addresses)

    def address(self, ip_version: int) -> str | None:
        """Return the interface's address of this IP version, and prefer a routable one."""
        found = [a for a in map(ipaddress.ip_address, self.addresses) if a.version == ip_version]
        return str(min(found, key=lambda address: address.is_link_local)) if found else None


def current_mtu(device: str) -> int | None:
    """Return a device's MTU, or None if it cannot be read.

    This avoids psutil, which would also ask every driver for its speed, and fail if one cannot say.
    """
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            reply = fcntl.ioctl(sock, _SIOCGIFMTU, _REQUEST.pack(os.fsencode(device), 0))
    except OSError:
        return None
    return int(_REQUEST.unpack(reply)[1])


def find_interface(name_or_address: str) -> Interface:
    wanted = name_or_address.removeprefix("::ffff:").partition("%")[0]
    addresses = {
        name: [e.address.partition("%")[0] for e in entries if e.family != psutil.AF_LINK]
        for name, entries in psutil.net_if_addrs().items()
    }
    for name, own in addresses.items():
        device = name.partition(":")[0]  # An alias such as eth0:1 is not a device of its own.
        if (wanted == name or wanted in own) and (mtu := current_mtu(device)):
            own.sort(key=lambda address: address != wanted)
            return Interface(device, socket.if_nametoindex(device), mtu, tuple(own))
    known = ", ".join(
        f"{name} ({' '.join(own) or 'no address'})" for name, own in addresses.items()
    )
    raise InputError(f"no interface {name_or_address!r}; this host has {known}")
