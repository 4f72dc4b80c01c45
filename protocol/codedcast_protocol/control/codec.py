"""Converting frozen dataclasses to msgpack and back, with checks against their annotations.

A record is an array of its fields in order. Where a union allows several records, the class name
comes first. Readers ignore extra fields at the end and fill in missing ones that have defaults, so
a record can grow without a new protocol version. Every integer is a count, so it is never negative.
"""

import dataclasses
from collections.abc import Callable
from functools import cache
from math import isfinite
from types import NoneType, UnionType
from typing import Any, Generic, TypeVar, get_args, get_origin, get_type_hints

import msgpack

from codedcast_coding.errors import CodedcastError

from ..limits import MAX_FRAME_BYTES

T = TypeVar("T")
_Convert = Callable[[Any], Any]
_LENGTH_BYTES = 4
_PLAIN = bool, str, bytes


class ProtocolError(CodedcastError):
    """The peer broke the protocol."""


class Codec(Generic[T]):
    """Writes and reads the values of one type, which may be a union of records."""

    def __init__(self, kind: Any) -> None:
        self._write, self._read = _converters(kind)

    def dumps(self, value: T) -> bytes:
        # File names need not be UTF-8; their bytes pass through unchanged.
        return bytes(msgpack.packb(self._write(value), unicode_errors="surrogateescape"))

    def loads(self, data: bytes) -> T:
        try:
            raw = msgpack.unpackb(
                data, use_list=False, unicode_errors="surrogateescape", max_map_len=0
            )
            value: T = self._read(raw)
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            reason = str(error)[:200] or type(error).__name__
            raise ProtocolError(f"malformed message: {reason}") from None
        return value

    def frame(self, value: T) -> bytes:
        body = self.dumps(value)
        if len(body) > MAX_FRAME_BYTES:
            raise CodedcastError(f"a message is over the limit of {MAX_FRAME_BYTES >> 20} MiB")
        return len(body).to_bytes(_LENGTH_BYTES, "big") + body


class FrameReader:
    """Cuts a byte stream into frames: a 32-bit length, and then that many bytes."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes | bytearray) -> None:
        self._buffer += data

    def next(self, limit: int = MAX_FRAME_BYTES) -> bytes | None:
        if len(self._buffer) < _LENGTH_BYTES:
            return None
        length = int.from_bytes(self._buffer[:_LENGTH_BYTES], "big")
        if length > limit:
            raise ProtocolError(f"a frame of {length:,} bytes is over the limit of {limit:,}")
        end = _LENGTH_BYTES + length
        if len(self._buffer) < end:
            return None
        body = bytes(self._buffer[_LENGTH_BYTES:end])
        del self._buffer[:end]
        return body


def _same(value: Any) -> Any:
    return value


def _expect(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise ValueError(f"expected {kind.__name__}, got {type(value).__name__}")
    return value


def _count(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 1 << 62:
        raise ValueError("expected a whole number from 0 to 2^62")
    return value


def _real(value: Any) -> float:
    if type(value) not in (int, float) or not isfinite(value):
        raise ValueError("expected a finite number")
    return float(value)


@cache
def _converters(kind: Any) -> tuple[_Convert, _Convert]:
    """Return the writer and the reader for one type annotation."""
    if kind is int:
        return int, _count
    if kind is float:
        return float, _real
    if kind in _PLAIN:
        return _same, lambda value: value if type(value) is kind else _expect(kind, value)
    if isinstance(kind, UnionType):
        return _union(get_args(kind))
    if get_origin(kind) is tuple:
        return _tuple(get_args(kind))
    return _record(kind)


def _tuple(kinds: tuple[Any, ...]) -> tuple[_Convert, _Convert]:
    if kinds[-1] is Ellipsis:
        write, read = _converters(kinds[0])
        return (
            tuple if write is _same else lambda values: list(map(write, values)),
            lambda raw: tuple(map(read, _expect(tuple, raw))),
        )
    writers, readers = zip(*map(_converters, kinds), strict=True)

    def read_each(raw: Any) -> Any:
        return tuple([r(value) for r, value in zip(readers, _expect(tuple, raw), strict=True)])

    def read_plain(raw: Any) -> Any:
        """Check a tuple that needs no conversion in one pass, since responses have many headers."""
        return raw if type(raw) is tuple and tuple(map(type, raw)) == kinds else read_each(raw)

    if all(kind in _PLAIN for kind in kinds):
        return _same, read_plain
    return lambda values: [w(value) for w, value in zip(writers, values, strict=True)], read_each


def _record(kind: Any) -> tuple[_Convert, _Convert]:
    hints = get_type_hints(kind)
    fields = [(field.name, *_converters(hints[field.name])) for field in dataclasses.fields(kind)]

    def write(value: Any) -> list[Any]:
        return [convert(getattr(value, name)) for name, convert, _ in fields]

    def read(raw: Any) -> Any:
        pairs = zip(fields, _expect(tuple, raw), strict=False)
        return kind(*[convert(value) for (_, _, convert), value in pairs])

    return write, read


def _union(kinds: tuple[Any, ...]) -> tuple[_Convert, _Convert]:
    options = [kind for kind in kinds if kind is not NoneType]
    write, read = _converters(options[0]) if len(options) == 1 else _tagged(options)
    if NoneType not in kinds:
        return write, read
    return (
        lambda value: None if value is None else write(value),
        lambda raw: None if raw is None else read(raw),
    )


def _tagged(kinds: list[Any]) -> tuple[_Convert, _Convert]:
    by_name = {kind.__name__: _converters(kind) for kind in kinds}

    def write(value: Any) -> list[Any]:
        name = type(value).__name__
        return [name, *by_name[name][0](value)]

    def read(raw: Any) -> Any:
        if not _expect(tuple, raw) or _expect(str, raw[0]) not in by_name:
            raise ValueError("unknown kind of record")
        return by_name[raw[0]][1](raw[1:])

    return write, read
