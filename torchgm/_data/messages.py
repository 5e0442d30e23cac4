"""Errors and notes that name options, which Python and the command line spell differently."""

import re
from string import Formatter
from typing import Any

_LITERALS = {"true": True, "false": False, "0": 0, "[]": []}


class Message(str):
    """A text as a caller in Python reads it.

    Attributes:
        command: The same for the command line.
        options: The names of the reader's options that it speaks of.
    """

    command: str
    options: frozenset[str]

    def __new__(cls, python: str, command: str = "", *options: str) -> "Message":
        self = super().__new__(cls, python)
        self.command, self.options = command, frozenset(options)
        return self


def for_command(text: object) -> str:
    """A message, an error or any other text, as the command line prints it."""
    message = _message(text)
    return message.command if isinstance(message, Message) else str(message)


def from_command(text: str) -> Message:
    """A text that a release stored in the command's spelling."""
    return Message(re.sub(r"\bdata\.(?=\w+=)", "", text).replace("=false", "=False"), text)


def say(template: str, /, *items: object, **values: Any) -> Message:
    """A message with the next item for each `{}`, and an option for each `{name}`.

    An option's value is its keyword's, or is written as in `{time:false}`. The user's own text
    must come as an item, never in the template.
    """
    parts, remaining = [], iter(items)
    for text, name, literal, _ in Formatter().parse(template):
        parts.append(_message(text))
        if name and literal:
            parts.append(option(name, _LITERALS.get(literal, literal)))
        elif name:
            parts.append(option(name, values[name]) if name in values else option(name))
        elif name is not None:
            parts.append(_message(next(remaining)))
    named = (name for part in parts if isinstance(part, Message) for name in part.options)
    return Message("".join(map(str, parts)), "".join(map(for_command, parts)), *named)


def option(name: str, *choices: Any) -> Message:
    """An option of the reader's as it is typed: bare, with a value, or with one of several."""
    command = f"data.{name}={_either([_typed(value) for value in choices])}"
    if "'" in command:  # which a shell would take away
        command = '"' + re.sub(r'(["$`])', r"\\\1", command) + '"'
    return Message(f"{name}={_either([repr(value) for value in choices])}", command, name)


def _message(text: object) -> object:
    """The message of an error that has one, or else `text` itself."""
    first = text.args[0] if isinstance(text, Exception) and text.args else None
    return first if isinstance(first, Message) else text


def _either(words: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _typed(value: object, plain: str = r"[\w%./:+-]+") -> str:
    """A value in Hydra's grammar."""
    if isinstance(value, list):
        return f"[{','.join(_typed(x, r'[A-Za-z_]+|-?[0-9]+([.][0-9]+)?|-inf') for x in value)}]"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return text if re.fullmatch(plain, text) else "'" + text.replace("'", "\\'") + "'"
