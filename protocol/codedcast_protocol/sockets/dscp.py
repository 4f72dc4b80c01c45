"""Marking packets with a DSCP (RFC 2474), so that routers can classify them."""

import re
import socket

from codedcast_coding.errors import InputError

_NAMES = {"ef": 46, "le": 1, **{f"cs{number}": 8 * number for number in range(8)}}
_NAMES |= {f"af{kind}{drop}": 8 * kind + 2 * drop for kind in (1, 2, 3, 4) for drop in (1, 2, 3)}


def parse_dscp(text: str) -> int:
    if re.fullmatch("[0-5]?[0-9]|6[0-3]", text):
        return int(text)
    if text.lower() not in _NAMES:
        raise InputError(
            f"{text!r} is not a DSCP: give 0 to 63, or a name like CS1, AF11, EF or LE"
        )
    return _NAMES[text.lower()]


def mark(descriptor: int, dscp: int) -> None:
    """Mark all that a socket sends. A listener's connections inherit its mark."""
    if dscp:
        with socket.socket(fileno=socket.dup(descriptor)) as twin:
            # An IPv6 socket may carry IPv4 too. The two lowest bits are ECN's.
            twin.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
            if twin.family == socket.AF_INET6:
                twin.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
