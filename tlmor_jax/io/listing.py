"""Names in messages, which stay short however many names a file has, and however long they are."""

from collections.abc import Iterable, Sequence

MAX_NAME_CHARACTERS = 80
"""A longer name is cut in its middle. Few real names are, but a line that was split wrongly can be."""

MAX_LIST_CHARACTERS = 400
"""A list ends with the name that takes it past this length, which is four or five lines on a terminal."""


def shortened(name: str) -> str:
    """`name`, without its middle if it is too long for a message."""
    half = MAX_NAME_CHARACTERS // 2
    return name if len(name) <= MAX_NAME_CHARACTERS else f"{name[:half]}...{name[-half:]}"


def listed(names: Iterable[str]) -> str:
    """The names between commas. A long list gives its first names, and then counts the rest."""
    remaining = iter(names)
    shown: list[str] = []
    for name in remaining:
        shown.append(shortened(name))
        if len(", ".join(shown)) > MAX_LIST_CHARACTERS:
            break
    more = sum(1 for _ in remaining)
    return ", ".join(shown) + (f" and {more} more" if more else "")


def numbered(names: Sequence[str], columns: Iterable[int]) -> str:
    """A list of these columns, each with its number and with its name from `names`, if it has one."""
    return listed(f"{k} {names[k]!r}" if names[k] else str(k) for k in columns)
