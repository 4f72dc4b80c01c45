"""The `codedcast` command. Each subcommand imports heavy modules only when it runs."""

import os
import sys
from typing import Annotated

import typer

from codedcast_coding.errors import CodedcastError
from codedcast_host.text import describe, printable

from .commands import (
    client,
    demo,
    explain,
    get,
    jobs,
    members,
    place,
    plan,
    purge,
    reload,
    replay,
    report,
    round,
    serve,
    simulate,
    status,
)

app = typer.Typer(
    name="codedcast",
    help="Coded caching on a real network: one multicast packet serves many caches.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    demo.demo,
    plan.plan,
    simulate.simulate,
    replay.replay,
    serve.serve,
    client.client,
    status.status,
    report.report,
    place.place,
    jobs.push,
    jobs.jobs,
    jobs.cancel,
    explain.explain,
    purge.purge,
    round.round,
    get.get,
    reload.reload,
    members.token,
    members.remove,
    members.rotate,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("codedcast", version("codedcast"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if sys.getfilesystemencoding() != "utf-8":
        # Hosts must agree on what a file is called, whatever their locales.
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    # We do no linear algebra, so OpenBLAS's thread pool would only cost each daemon memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="codedcast")
    except CodedcastError as error:
        _fail(str(error), error.exit_code)
    except OSError as error:
        _fail(describe(error) + (f": {error.filename}" if error.filename else ""), 1)
    except MemoryError:
        _fail("not enough memory", 1)


def _fail(message: str, code: int) -> None:
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(code)
