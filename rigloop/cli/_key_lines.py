"""The old place of `key_lines`."""

from rigloop.files.toml_edit import key_lines

__all__ = ["key_lines"]
