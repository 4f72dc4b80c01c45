"""`--config FILE`: a command's options in TOML, and each origin's own settings."""

import difflib
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from codedcast_coding.errors import InputError
from codedcast_host.http import check_origin
from codedcast_host.text import describe
from codedcast_host.timetable import parse_hours, parse_rates
from codedcast_host.units import parse_seconds, parse_size, parse_time_of_day
from codedcast_protocol.limits import check_name
from codedcast_protocol.sockets.address import parse_address
from codedcast_protocol.sockets.dscp import parse_dscp

if TYPE_CHECKING:
    from codedcast_server.library.origin import OriginSettings

# A place locates a value by its keys, and by its indices in arrays of tables.
Place = tuple[str | int, ...]

_MOST_BYTES = 1 << 20
# The command line takes these options as plain text. They are checked here too, so that an error
# can name its line in the file.
_CHECKS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("cache_size", "spool_size"), parse_size),
    **dict.fromkeys(("listen", "group", "server"), lambda text: parse_address(text, 1)),
    **dict.fromkeys(("metrics", "http", "site", "site_tls"), parse_address),
    "rate": parse_rates,
    "fill_hours": parse_hours,
    "dscp": parse_dscp,
    "half_life": parse_seconds,
    "replace_at": parse_time_of_day,
    "name": check_name,
    "allow_origin": check_origin,
}
_PATHS = {"library", "state", "copy_client_token", "store", "output", "token_file", "access_log"}
_PATHS |= {"tls_cert", "tls_key"}
_ORIGIN_KEYS = "url", "prefix", "headers", "ca", "lifetimes", "ignore_query", "redirect_hosts"
_MORE_KEYS = "timeout", "unsized_limit", "pass_through"
_OUR_HEADERS = "range", "content-length", "transfer-encoding", "connection", "accept-encoding"
_MISPLACED = ". The server's own options go above the first [[origin]]"
_TOKEN = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")


class Config:
    """One configuration file. Relative paths in it start from the file's folder."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            with path.open("rb") as stream:
                data = stream.read(_MOST_BYTES + 1)
            if len(data) > _MOST_BYTES:
                raise InputError(f"{path} is over the limit of {_MOST_BYTES >> 20} MiB")
            text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            self._lines, self._values = text.split("\n"), tomllib.loads(text)
        except OSError as error:
            raise InputError(f"cannot read {path}: {describe(error)}") from None
        except UnicodeDecodeError as error:
            line = error.object[: error.start].count(b"\n") + 1
            raise InputError(f"{path}: line {line}: it is not UTF-8") from None
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
            cause, number = found.groups() if found else (str(error), text.count("\n") + 1)
            cause += "; text and patterns need quotes" * cause.startswith("Invalid")
            raise InputError(f"{path}: line {number}: {cause}") from None

    def defaults(self, context: typer.Context) -> dict[str, Any]:
        """Return the file's values as the command's defaults, which the command line overrides."""
        options = {p.name: p for p in context.command.params if p.name and p.name != "config"}
        defaults: dict[str, Any] = {}
        for key, value in self._values.items():
            with self._at(key):
                name = _known(key, options, defaults)
                if name == "origin":
                    defaults[name] = []  # The method `origins` reads these.
                elif options[name].multiple:
                    defaults[name] = [self._scalar(name, each) for each in _listed(value)]
                else:
                    defaults[name] = self._scalar(name, value)
                try:
                    options[name].type_cast_value(context, defaults[name])
                except typer.BadParameter as error:
                    raise InputError(error.message) from None
        return defaults

    def origins(self, pass_through: bool = False) -> list["OriginSettings"]:
        """Return the file's origins. `pass_through` is the default for those that do not set it."""
        from codedcast_server.library.origin.settings import parse_origin

        found: dict[str, OriginSettings] = {}
        for number, given in enumerate(_listed(self._values.get("origin", []))):
            origin = (
                self._origin(given, ("origin", number), pass_through)
                if isinstance(given, dict)
                else None
            )
            with self._at("origin", number):
                origin = origin or parse_origin(_text(given)).with_pass_through(pass_through)
                if found.setdefault(origin.route.prefix, origin) is not origin:
                    raise InputError(f"two origins have the prefix /{origin.route.prefix}")
        return list(found.values())

    def _origin(self, table: dict[str, Any], place: Place, pass_through: bool) -> "OriginSettings":
        from codedcast_server.library.origin.settings import check_redirect_host, origin_at

        keys: dict[str, str] = {}
        for key in table:
            with self._at(*place, key):
                keys[_known(key, (*_ORIGIN_KEYS, *_MORE_KEYS), keys, _MISPLACED)] = key
        with self._at(*place, *["url"] * ("url" in table)):
            if "url" not in table:
                raise InputError("an origin needs a url")
            origin = origin_at("", url := _text(table["url"])).with_pass_through(pass_through)
        for name, key in keys.items():
            with self._at(*place, key):
                value, route = table[key], origin.route
                if name == "prefix":
                    origin = replace(
                        origin,
                        route=replace(route, prefix=origin_at(_text(value), url).route.prefix),
                    )
                elif name == "ignore_query":
                    origin = replace(
                        origin, route=replace(route, ignored=tuple(map(_text, _listed(value))))
                    )
                elif name == "redirect_hosts":
                    hosts = (check_redirect_host(_text(each)) for each in _listed(value))
                    origin = replace(origin, redirect_hosts=tuple(hosts))
                elif name == "pass_through":
                    if not isinstance(value, bool):
                        raise InputError("it takes true or false")
                    origin = origin.with_pass_through(value)
                elif name == "ca":
                    origin = replace(origin, ca=_check_ca(self._path.parent / _text(value)))
                elif name == "timeout":
                    origin = replace(origin, timeout=parse_seconds(_text(value)))
                elif name == "unsized_limit":
                    origin = replace(origin, unsized_limit=parse_size(_text(value)))
                elif name != "url" and not isinstance(value, dict):
                    raise InputError('it takes a table, like { "name" = "value" }')
        headers = self._entries(table, (*place, keys.get("headers", "")), _header)
        lifetimes = self._entries(table, (*place, keys.get("lifetimes", "")), _lifetime)
        return replace(origin, headers=origin.headers + headers, lifetimes=lifetimes)

    def _entries(
        self, table: Mapping[str, Any], place: Place, convert: Callable[[str, str], Any]
    ) -> tuple[Any, ...]:
        entries = []
        for name, value in table.get(str(place[-1]), {}).items():
            with self._at(*place, name):
                entries.append(convert(name, _text(value)))
        return tuple(entries)

    def _scalar(self, name: str, value: Any) -> str:
        text = _text(value)
        _CHECKS.get(name, str)(text)
        if name in _PATHS and text != "-":
            return str(self._path.parent / Path(text).expanduser())
        return text

    @contextmanager
    def _at(self, *place: str | int) -> Iterator[None]:
        try:
            yield
        except (InputError, RuntimeError) as error:
            key = next(each for each in reversed(place) if isinstance(each, str))
            raise InputError(f"{self._path}: line {self._line(place)}: {key}: {error}") from None

    def _line(self, place: Place) -> int:
        """Return the number of the line on which a value begins.

        tomllib keeps no positions, so find the longest prefix of the file that parses and lacks the
        value. The value begins on the next line.
        """
        line = 1
        for count in range(1, len(self._lines)):
            try:
                found: Any = tomllib.loads("\n".join([*self._lines[:count], ""]))
            except tomllib.TOMLDecodeError:
                continue
            try:
                for step in place:
                    found = found[step] if isinstance(step, str) else _listed(found)[step]
            except LookupError:
                line = count + 1
            else:
                break
        return line


def _known(key: str, names: Any, taken: Mapping[str, Any], advice: str = "") -> str:
    if (name := key.replace("-", "_")) in taken:
        raise InputError("it is given twice")
    if name not in names:
        close = difflib.get_close_matches(name, names, 1)
        hint = f"did you mean {close[0]}?" if close else f"use one of {', '.join(names)}{advice}"
        raise InputError(f"there is no such setting here; {hint.replace('_', '-')}")
    return name


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        raise InputError("it takes one value, not a list or a table")
    if "\0" in (text := str(value).lower() if isinstance(value, bool) else str(value)):
        raise InputError("it contains a NUL character")
    return text


def _header(name: str, value: str) -> tuple[str, str]:
    """Check a header for an origin. No error quotes the value, which may be a secret."""
    if not _TOKEN.fullmatch(name) or name.lower() in _OUR_HEADERS:
        raise InputError("this is not a header that can be set")
    if not (value.isascii() and value.isprintable()):
        raise InputError("a header's value must be one line of ASCII")
    return name.lower(), value.strip()


def _lifetime(pattern: str, value: str) -> tuple[str, float]:
    return pattern, parse_seconds(value, zero=True)


def _check_ca(path: Path) -> Path:
    import ssl

    try:
        ssl.create_default_context(cafile=path)
    except OSError as error:
        cause = (
            "it holds no certificate in PEM" if isinstance(error, ssl.SSLError) else describe(error)
        )
        raise InputError(f"cannot use {path}: {cause}") from None
    return path
