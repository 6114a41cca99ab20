"""Writes TOML, and edits a user's file while keeping its comments. Keys match in any case."""

import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rigloop.files.toml import folded_key

Keys = Sequence[str]  # from the top of the file, as in ("loops", "tank", "mode")
_Table = Any  # a dict, or one of tomlkit's tables


@dataclass(frozen=True)
class CopyOf:
    """As a value: what these keys held before any change, with its comment."""

    keys: Keys


class TomlEditor:
    """Collects changes to a TOML text. The text must be valid."""

    def __init__(self, text: str) -> None:
        self.original = text
        self._before, self._after = tomllib.loads(text), tomllib.loads(text)
        self._changes: list[tuple[Keys, Any]] = []

    def get(self, keys: Keys) -> Any:
        """The value with the changes so far, or None."""
        return _get(self._after, keys)

    def set(self, keys: Keys, value: Any) -> None:
        """None removes the key. A table keeps the comments of those keys that stay in it."""
        present = self.get(keys)
        if isinstance(value, Mapping) and isinstance(present, Mapping):
            staying = {_spelling(present, key) for key in value}
            for key, inner in {**dict.fromkeys(present.keys() - staying), **value}.items():
                self.set((*keys, key), inner)
            return
        self._changes.append((keys, value))
        _put(self._after, keys, value, self._before)

    def edited(self) -> tuple[str, bool]:
        """The changed text, and whether its comments and layout could be kept."""
        import tomlkit
        from tomlkit.exceptions import TOMLKitError

        text = self.original.removesuffix("\n") + "\n"
        for inline in (False, True):
            with suppress(TOMLKitError, ValueError, TypeError, LookupError):
                before, document = tomlkit.parse(text), tomlkit.parse(text)
                for keys, value in self._changes:
                    _put(document, keys, _styled(value, _get(document, keys[:-1]), inline), before)
                # tomlkit can misplace a key in unusual layouts, and this file will move pumps.
                if tomllib.loads(edited := tomlkit.dumps(document)) == self._after:
                    return edited, True
        return tomlkit.dumps(self._after), False


def toml_item(value: Any, comment: str = "") -> Any:
    """`value` for tomlkit, with a line for each row of a matrix, and `comment` after it."""
    import tomlkit

    if isinstance(value, Mapping):
        return {key: toml_item(inner) for key, inner in value.items()}
    item = tomlkit.item(value)
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list):
        item.multiline(True)
    if comment:
        item.comment(comment).trivia.comment_ws = "  "
    return item


def key_lines(table: Mapping[str, Any]) -> str:
    """The lines of a table, for a user to read or copy. Keys whose value is None are left out."""
    import tomlkit

    return tomlkit.dumps(toml_item(_plain(table))).rstrip()


def _spelling(table: _Table, key: str) -> str:
    """The key as the user typed it. An exact match is first, since names can differ by case."""
    alike = (str(typed) for typed in table if folded_key(typed) == folded_key(key))
    return key if key in table else next(alike, key)


def _get(table: _Table, keys: Keys) -> Any:
    for key in keys:
        table = table.get(_spelling(table, key)) if isinstance(table, Mapping) else None
    return table


def _put(root: _Table, keys: Keys, value: Any, before: _Table) -> None:
    value = _get(before, value.keys) if isinstance(value, CopyOf) else _plain(value)
    if (table := _get(root, keys[:-1])) is None:
        if value is not None:
            _put(root, keys[:-1], {keys[-1]: value}, before)
        return
    key = _spelling(table, keys[-1])
    if value is None:
        table.pop(key, None)
    elif table.get(key) != value or isinstance(table[key], bool) != isinstance(value, bool):
        table[key] = value


def _plain(value: Any) -> Any:
    """As TOML holds it: with lists for tuples, and no key whose value is None."""
    if type(value) is dict:
        return {key: _plain(inner) for key, inner in value.items() if inner is not None}
    return [_plain(item) for item in value] if type(value) in (tuple, list) else value


def _styled(value: Any, parent: _Table, inline: bool) -> Any:
    """A list of tables, or a table inside an inline one, has to be written inline."""
    import tomlkit
    from tomlkit.items import InlineTable

    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        array = tomlkit.array()
        array.extend(_styled(table, None, inline=True) for table in value)
        return array
    if not isinstance(value, Mapping):
        return value
    table = tomlkit.inline_table() if inline or isinstance(parent, InlineTable) else tomlkit.table()
    table.update(_plain(dict(value)))
    if not isinstance(table, InlineTable):
        table.add(tomlkit.nl())
    return table
