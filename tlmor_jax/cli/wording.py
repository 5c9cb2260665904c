"""The library's messages as the command says them: with its flags in place of Python's arguments."""

import re
from collections.abc import Iterable

from tlmor_jax.cli.arguments import OPTIONS, flag
from tlmor_jax.cli.samples import SAMPLE_FLAGS

_ARGUMENT = "|".join([*OPTIONS["reduce"], *SAMPLE_FLAGS, "order", "horizon", "dt", "names", "ports"])
"""Matches each argument of the library that has a flag of the same name."""

_QUOTED = r"(?<![\w=])'[^'\n]*'(?!\w)"
"""Matches text that a message quotes from a file, such as the name of a column."""

_BOTH_FORMS = re.compile(r"(?:names=\{.*?\}|\b\w+) \((--(?:[^()]|\([^()]*\))*)\)")
"""Finds a remedy that is given for Python and then for the command, as in "dt (--dt)"."""

_KEYWORD = re.compile(rf"""(?<![^\s(])({_ARGUMENT})=(["']?)([-\w.+]*\w|)\2""")
"""Finds an argument with a value, as in weights="log". Group 1 is the argument, and group 3 its value."""

_BARE_ARGUMENT = re.compile(
    rf"(?:^|(?<=[.:] ))(?:{_ARGUMENT})(?= (?:must|is|has|needs) )"  # "margin is a bound"
    rf"|(?<=Leave )(?:{_ARGUMENT})(?= out)"
    r"|(?<=smaller )margin"
    r"|(?<!\S)(?:tol|dc_gain)(?=[.,;]?(?:\s|$))(?! =)"
    r"|(?<=[a-z] )(?:in|out)put_weights\b"  # after a word, and so not in the formula of the output bound
)
"""Finds an argument without a value, where it cannot be an ordinary word."""

_METHOD = re.compile(rf"\b([Uu]se|that is) ({'|'.join(OPTIONS)})\b")
"""Finds the advice to call another method."""


def with_flags(message: object, paths: Iterable[str] = ()) -> str:
    """A message of the library with flags for its arguments: weights="log" becomes --weights log.

    Quoted text stays as it is. So do the user's `paths`, which may look like arguments, as dt=0.1.mat does.
    """
    verbatim = [rf"(?<!\S){re.escape(path)}(?!\w)" for path in paths if "=" in path]
    parts = re.split(f"({'|'.join([*verbatim, _QUOTED])})", _BOTH_FORMS.sub(r"\1", str(message)))
    parts[::2] = map(_reworded, parts[::2])
    return "".join(parts)


def _reworded(text: str) -> str:
    """`with_flags` for a part of a message that holds none of the user's own text."""
    text = _KEYWORD.sub(_as_flag, text)
    text = _BARE_ARGUMENT.sub(lambda found: flag(found[0]), text)
    text = _METHOD.sub(r"\1 --method \2", text)
    return text.replace("math.inf", "inf")


def _as_flag(keyword: re.Match[str]) -> str:
    """The flag and the value for a match of `_KEYWORD`."""
    name, _, value = keyword.groups()
    if value in ("", "True"):
        return flag(name)
    if value in ("False", "None"):
        return f"no {flag(name)}"
    if value.startswith("-"):  # after a blank, argparse may take it for another flag
        return f"{flag(name)}={value}"
    return f"{flag(name)} {value}"
