"""HTTP headers, as a list of fields in their order, with names in lower case."""

Headers = tuple[tuple[str, str], ...]


def combined(headers: Headers) -> dict[str, str]:
    """Return each name's value, for reading. Repeated fields are joined (RFC 9110, 5.3)."""
    values: dict[str, str] = {}
    for name, value in headers:
        values[name] = f"{values[name]}, {value}" if name in values else value
    return values


def without(headers: Headers, *names: str) -> Headers:
    return tuple(field for field in headers if field[0] not in names)


def replaced(headers: Headers, *fields: tuple[str, str]) -> Headers:
    """Return the headers with `fields` in place of any others of their names."""
    return without(headers, *(name for name, _ in fields)) + fields
