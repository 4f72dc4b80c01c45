"""Compressing the messages that carry origins' headers, which mostly repeat earlier headers."""

import zlib
from functools import cached_property

from .codec import ProtocolError
from .messages import FROM_SERVER, Deflated, FromServer, Response, Tidy

_WINDOW_BITS, _MEMORY_LEVEL = 14, 5  # With these, the compressor takes 80 KiB for each client.
_MOST_BYTES = 1 << 16  # Compressing a longer message would block the event loop.


class Deflater:
    """Compresses one connection's messages as a single deflate stream.

    Private responses are not compressed, because their compressed sizes in a shared stream would
    leak their secrets.
    """

    def pack(self, message: FromServer) -> FromServer:
        has_headers = isinstance(message, Response | Tidy) and message.metadata
        if not has_headers or (isinstance(message, Response) and message.private):
            return message
        if len(body := FROM_SERVER.dumps(message)) > _MOST_BYTES:
            return message
        return Deflated(self._stream.compress(body) + self._stream.flush(zlib.Z_SYNC_FLUSH))

    @cached_property
    def _stream(self) -> "zlib._Compress":
        return zlib.compressobj(wbits=_WINDOW_BITS, memLevel=_MEMORY_LEVEL)


class Inflater:
    def __init__(self) -> None:
        self._stream = zlib.decompressobj()

    def unpack(self, message: FromServer) -> FromServer:
        if not isinstance(message, Deflated):
            return message
        try:
            return FROM_SERVER.loads(self._stream.decompress(message.data, _MOST_BYTES + 1))
        except zlib.error as error:
            raise ProtocolError(f"malformed message: {error}") from None
