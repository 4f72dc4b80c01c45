import sys


def main() -> None:
    try:
        from . import cli

        cli.main()
    except KeyboardInterrupt:  # While still importing; later, typer handles it.
        sys.exit(130)


if __name__ == "__main__":
    main()
