"""Command lines as people type them, rewritten in Hydra's stricter grammar.

Hydra refuses accents, brackets and commas outside quotes, and the shell has already eaten the
user's. It also reads `1.10` and `2024_01` as numbers. Settings that hold file names, column names
and other free text are quoted here, so that they stay the text that was typed.
"""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

MULTIRUN = ("-m", "--multirun")

_FOLDERS = {"hydra.run.dir", "hydra.sweep.dir"}
_PATHS = {"data.path", "run", "resume", "hydra.sweep.subdir", *_FOLDERS}
_LISTS = {"data.columns", "data.inputs", "data.id", "data.time", "data.missing", "trusted"}
_TEXTS = {"data.sheet", "data.separator", "data.decimal", "data.date_format", "hydra.job.name"}

# What `${...}` can begin with in the shipped configs. Other configs may define anything.
_ROOTS = {
    *("data", "model", "optimizer", "trainer", "logger", "forecast", "seed", "plots", "run"),
    *("validation", "early_stopping", "standard_errors", "checkpoint_seconds", "resume", "trusted"),
    *("metric", "hydra", "now", "new_folder", "python_version", "oc", ""),
}
_OTHER_CONFIGS = re.compile(r"--config-|-c[dnp]\b|\+*hydra\.searchpath")
_REFERENCE = re.compile(r"(?<!\\)\$\{\s*([\w-]*)")
_NETWORK_PATH = re.compile(r"\\\\[^\\]")  # Hydra would take its two backslashes for one
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""


def quote_free_text(arguments: list[str]) -> list[str]:
    """The same arguments, with quotes where Hydra needs them. Doing it twice changes nothing."""
    sweeping = any(argument in (*MULTIRUN, "hydra.mode=MULTIRUN") for argument in arguments)
    roots = _ROOTS | {key_of(x).partition(".")[0] for x in arguments if is_override(x)}
    if any(map(_OTHER_CONFIGS.match, arguments)):
        roots |= {root for argument in arguments for root in _REFERENCE.findall(argument)}
    return [_quote_value(argument, sweeping, roots) for argument in arguments]


def is_override(argument: str) -> bool:
    """Whether an argument sets or deletes a key, rather than being one of Hydra's flags."""
    return argument.startswith("~") or ("=" in argument and not argument.startswith("-"))


def key_of(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]


def with_overrides(arguments: list[str], overrides: list[str]) -> list[str]:
    """`arguments` with these overrides too, in place of any others of the same keys."""
    keys = set(map(key_of, overrides))
    kept = [item for item in arguments if not (is_override(item) and key_of(item) in keys)]
    # Hydra takes overrides only in one unbroken stretch.
    at = next((i for i, item in enumerate(kept) if is_override(item)), 0)
    return [*kept[:at], *overrides, *kept[at:]]


def value_of(key: str, arguments: list[str]) -> str | None:
    """The text of the value that quoted arguments give to `key`, if any."""
    for argument in reversed(arguments):
        if argument.lstrip("+").startswith(f"{key}="):
            value = OverridesParser.create().parse_override(argument).value()
            return None if value is None else str(value).replace(r"\${", "${")
    return None


def quoted(text: str) -> str:
    """`text` as a value that Hydra takes letter for letter."""
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


def _quote_value(argument: str, sweeping: bool, roots: set[str]) -> str:
    prefix, _, value = argument.partition("=")
    key = prefix.lstrip("+")
    if prefix in ("data._target_", "+metric"):  # which the config may or may not have
        return f"++{key}={value}"
    if key not in _PATHS | _LISTS | _TEXTS or value == "null" or not is_override(argument):
        return argument
    if sweeping and (choice := re.fullmatch(r"choice\(([^=]*)\)", value)):
        value = choice[1]  # the call would drop the quotes
    if key in _FOLDERS:
        value = _from_home(value)
        if _REFERENCE.search(value) and not _refers(value, roots):
            raise ValueError(
                f"{argument} names no setting, and Hydra allows no other ${{ in a folder"
            )
    if key in _PATHS and os.path.exists(value):
        return f"{prefix}={quoted(value)}"
    if key in _PATHS and _NETWORK_PATH.match(value) and not _refers(value, roots):
        return f"{prefix}={_quote_each(value) if sweeping else quoted(value)}"
    if _refers(value, roots):
        whole = f"{prefix}={value}"
        if _parses(whole, sweeping) and not _NETWORK_PATH.match(value):
            return whole
        if key in _PATHS and (not sweeping or _NETWORK_PATH.match(value)):
            return f"{prefix}={QuotedString(value, Quote.single).with_quotes()}"
    elif _parses(f"{prefix}={value}", sweeping) and not _is_misread(key, value, sweeping):
        words = re.compile(rf"{_QUOTED}|(?:\\.|[^,\[\]()\\])+")
        return f"{prefix}={words.sub(lambda word: _as_typed(word[0], key), value)}"
    if key in _LISTS and ("," in value or value.startswith("[")):
        bracketed = value.startswith("[") and value.endswith("]")
        items = _quote_each(value[1:-1] if bracketed else value)
        return f"{prefix}={items}" if sweeping and not bracketed else f"{prefix}=[{items}]"
    return f"{prefix}={_quote_each(value) if sweeping and key in _PATHS else quoted(value)}"


def _from_home(value: str) -> str:
    """With the home folder for a leading `~`, which not every shell expands after `=`."""
    bare = value[1:-1] if re.fullmatch(_QUOTED, value) else value
    return os.path.expanduser(bare) if bare.startswith("~") else value


def _refers(value: str, roots: set[str]) -> bool:
    """Whether its `${...}` lead somewhere. Otherwise they are part of a name."""
    found = _REFERENCE.findall(value)
    return bool(found) and all(root in roots or OmegaConf.has_resolver(root) for root in found)


def _is_misread(key: str, value: str, sweeping: bool) -> bool:
    """Whether Hydra would take text for a dict, a call, or a list where there can be none."""
    bare = re.sub(rf"{_QUOTED}|\\.", "", value)
    listed = bare.startswith("[") and key not in _LISTS
    return "{" in bare or listed or ("(" in bare and not sweeping)


def _as_typed(word: str, key: str) -> str:
    """One item of a value, in quotes if Hydra would give back something else."""
    if re.fullmatch(_QUOTED, word.strip()):
        return _REFERENCE.sub(r"\\\g<0>", word)
    if not _parses(f"key={word}", False):
        return word
    found = OverridesParser.create().parse_override(f"key={word}").value()
    absent = found is None or (found is False and key in _LISTS)
    same = isinstance(found, str) or (type(found) is int and str(found) == word.strip())
    return word if absent or same else quoted(word.strip())


def _quote_each(items: str) -> str:
    return ",".join(quoted(item.strip()) for item in items.split(","))


def _parses(argument: str, sweeping: bool) -> bool:
    try:
        override = OverridesParser.create().parse_override(argument)
    except HydraException:
        return False
    return sweeping or not override.is_sweep_override()
