"""Reading a daemon's options again, for SIGHUP and the `reload` command."""

import logging
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import trio
import typer

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.text import printable

from .commands.options import Apply, Daemon

log = logging.getLogger(__name__)

Options = dict[str, Any]


class Reloader:
    """Parses the daemon's command line again, so that its options still win over the file's."""

    def __init__(self, command: Callable[..., Daemon], options: Options) -> None:
        self._command, self._first, self._last = command, options, options
        self._turn = trio.Lock()
        self.apply: Apply | None = None  # This is set once the daemon has started.

    async def reload(self) -> str:
        """Reload, and return what has changed, in words. After an error, the old settings stay."""
        async with self._turn:
            try:
                outcome = await self._reload()
            except CodedcastError as error:
                log.error("%s", printable(refusal := f"{error}; the old settings stay"))
                raise InputError(refusal) from None
        log.info("%s", printable(outcome))
        return outcome

    async def _reload(self) -> str:
        if (path := self._first["config"]) is None:
            return "There is nothing to reload, since this daemon was started without --config."
        if self.apply is None:
            raise CodedcastError("this daemon is still starting")
        options, daemon = await trio.to_thread.run_sync(self._parse)
        await self.apply(daemon.settings)
        logging.getLogger().setLevel(logging.DEBUG if options["verbose"] else logging.INFO)
        live = {*daemon.reloadable, "verbose"}
        changed = [name for name in live if options[name] != self._last[name]]
        waiting = [name for name in options.keys() - live if options[name] != self._first[name]]
        self._last, outcome = options, f"Reloaded {path}."
        if not (changed or waiting):
            outcome += " Nothing has changed. Options on the command line win over the file's."
        for title, names in (("Changed", changed), ("These change only with a restart", waiting)):
            if names:
                outcome += f" {title}: {', '.join(sorted(names)).replace('_', '-')}."
        return outcome

    def _parse(self) -> tuple[Options, Daemon]:
        @wraps(self._command)
        def collect(**options: Any) -> tuple[Options, Daemon]:
            daemon = self._command(**options)
            return options | daemon.parsed, daemon

        app = typer.Typer(add_completion=False)
        app.command()(collect)
        arguments = sys.argv[sys.argv.index(self._command.__name__, 1) + 1 :]
        try:
            found = typer.main.get_command(app).main(arguments, standalone_mode=False)
        except typer.BadParameter as error:
            raise InputError(error.format_message().rstrip(".")) from None
        return found  # type: ignore[no-any-return]
