import sys


def main() -> None:
    try:
        from . import cli

        cli.main()
    except KeyboardInterrupt:  # This catches Ctrl-C during the imports. Later, typer handles it.
        sys.exit(130)


if __name__ == "__main__":
    main()
