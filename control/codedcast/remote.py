"""Sending one command to a server. It uses plain blocking sockets, which load fast."""

import socket
import ssl
import time
from pathlib import Path
from typing import TypeVar

from codedcast_coding.errors import CodedcastError
from codedcast_host.text import describe
from codedcast_protocol.control import admin
from codedcast_protocol.control.codec import FrameReader, ProtocolError
from codedcast_protocol.limits import GREETING_SECONDS, SILENCE_SECONDS
from codedcast_protocol.sockets.tokens import RefusedError, pinning_context, read_token

from .folders import find_server

Result = TypeVar("Result")


class UnreachableError(CodedcastError):
    """No server answers. One may be about to start, so a caller can try again."""


class Remote:
    """Runs admin commands on a server, with a new connection for each."""

    def __init__(self, server: str | None, token_file: Path | None) -> None:
        self._server, self._token_file = server, token_file

    def status(self) -> admin.Status:
        return self.call(admin.GetStatus(), admin.Status)

    def wait_for(self, clients: int, timeout: float) -> admin.Status:
        """Wait until the server answers and has this many clients, and return its status."""
        deadline = time.monotonic() + timeout
        while True:
            try:
                now = self.status()
                connected = sum(bool(client.transport) for client in now.clients)
                if connected >= clients:
                    return now
                problem = f"only {connected} of {clients} clients are connected"
            except UnreachableError as error:
                problem = str(error)
            if time.monotonic() > deadline:
                raise CodedcastError(f"after {timeout:g} s, {problem}")
            time.sleep(0.2)

    def call(
        self,
        command: admin.Command,
        kind: type[Result],
        on_progress: admin.Reporter = lambda progress: None,
    ) -> Result:
        address, token_file = find_server(self._server, self._token_file, "admin")
        if not token_file.exists():
            raise UnreachableError(
                f"there is no token file {token_file}: start a server, which writes its tokens "
                "in its state folder, or give --token-file and --server"
            )
        token, frames = read_token(token_file), FrameReader()
        try:
            with (
                socket.create_connection(address.reachable(), GREETING_SECONDS) as plain,
                pinning_context().wrap_socket(plain) as secure,
            ):
                secure.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                secure.settimeout(SILENCE_SECONDS)
                greeting = token.greeting("admin", secure.getpeercert(True))
                secure.sendall(greeting + admin.COMMAND.frame(command))
                while isinstance(reply := _receive(secure, frames), admin.Progress):
                    on_progress(reply)
        except OSError as error:
            reason = "it does not speak TLS" if type(error) is ssl.SSLError else describe(error)
            raise UnreachableError(f"no answer from a server at {address}: {reason}") from None
        if isinstance(reply, admin.Refused):
            raise RefusedError(reply.reason, reply.kind)
        if not isinstance(reply, kind):
            raise ProtocolError(f"the server answered with {type(reply).__name__}")
        return reply


def _receive(secure: ssl.SSLSocket, frames: FrameReader) -> admin.Reply:
    while (body := frames.next()) is None:
        if not (data := secure.recv(1 << 16)):
            raise ConnectionError("it closed the connection")
        frames.feed(data)
    return admin.REPLY.loads(body)
