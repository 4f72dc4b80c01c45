"""Downloading from a gateway. A file appears under its name only when it is whole."""

import http.client
import os
import sys
from contextlib import closing
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.text import describe
from codedcast_protocol.control.admin import Progress, Reporter
from codedcast_protocol.sockets.address import Address

_PATIENCE_SECONDS = 900.0  # The link may be slow and busy.


def choose_target(path: str, given: str | None) -> Path | None:
    """Return the file to write, or None for standard output.

    An existing file is overwritten only if the user has named it.
    """
    if given == "-":
        return None
    output = Path(given or ".")
    if not output.is_dir():
        if not Path(folder := os.path.dirname(given or "")).is_dir():
            raise InputError(f"there is no folder {folder}")
        return output
    target = output / path.rpartition("/")[2]
    if target.exists():
        raise CodedcastError(f"{target} exists; name it with --output to overwrite it")
    return target


def download(gateway: Address, path: str, target: Path | None, report: Reporter) -> int:
    if target is None:
        return _copy(gateway, path, sys.stdout.buffer, report)
    if target.exists() and not target.is_file():  # A device like /dev/null must not be replaced.
        with target.open("wb") as stream:
            return _copy(gateway, path, stream, report)
    partial = target.with_name(f".codedcast-{os.getpid()}.part")
    try:
        with partial.open("wb") as stream:
            size = _copy(gateway, path, stream, report)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return size


def _copy(gateway: Address, path: str, stream: BinaryIO, report: Reporter) -> int:
    with closing(http.client.HTTPConnection(*gateway.reachable(), _PATIENCE_SECONDS)) as connection:
        try:
            connection.request("GET", "/files/" + quote(path, errors="surrogateescape"))
            response = connection.getresponse()
        except (OSError, http.client.HTTPException) as error:
            reason = describe(error) if isinstance(error, OSError) else "it does not speak HTTP"
            raise CodedcastError(f"no gateway at {gateway}: {reason}; give --gateway") from None
        if response.status != 200 or response.length is None:
            reason = response.read(200).decode(errors="replace").strip()
            raise CodedcastError(f"{path}: {reason} (HTTP {response.status})")
        size, done = response.length, 0
        while data := response.read1(1 << 18):
            stream.write(data)
            done += len(data)
            report(Progress(path, done, size))
    if done != size:
        raise CodedcastError(f"{path}: the gateway stopped after {done:,} of {size:,} bytes")
    return size
