"""Errors meant for people. Each carries its one-line message and its exit code."""


class CodedcastError(Exception):
    """Work failed, for the reason in the message."""

    exit_code = 1


class InputError(CodedcastError, ValueError):
    """An option, parameter or input file cannot be used."""

    exit_code = 2
