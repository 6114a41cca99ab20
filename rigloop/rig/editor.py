"""The one way to write a rig file: it is checked first, and keeps the user's comments."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rigloop._errors import InputError
from rigloop.controllers.kind import ControllerSettings
from rigloop.controllers.table import KINDS
from rigloop.files.text import decode, encoded_like, read_bytes, write_bytes
from rigloop.files.toml import MAX_TOML_BYTES, folded_key
from rigloop.files.toml_edit import TomlEditor
from rigloop.rig.reader import parse_rig
from rigloop.rig.schema import Rig


class RigEditor(TomlEditor):
    """The rig file at `path`, or a new one with this `content`. Only `save` writes.

    `rig` is the file before any change. `top_comment` is a line that the saved file must have.
    """

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        self._content = read_bytes(path, MAX_TOML_BYTES) if content is None else content
        text = decode(self._content, path)
        self.rig = parse_rig(text, path)
        self.top_comment = ""
        super().__init__(text)

    def controller(self, loop: str) -> dict[str, Any]:
        """The keys of the loop's controller, each in its proper spelling."""
        table = self.get(("loops", loop, "controller")) or {}
        return {folded_key(key): value for key, value in table.items()}

    def checked(self, path: Path) -> Rig:
        """The rig that `save(path)` would write."""
        return _checked(self.edited()[0], path)

    def save(self, path: Path) -> tuple[Rig, list[str]]:
        """Write the file in one step, in its own encoding and line ends. Returns it, and notes."""
        text, kept_layout = self.edited()
        loses_comments = not kept_layout and "#" in self.original
        if loses_comments and path.exists() and path.samefile(self.rig.path):
            raise InputError(
                f"{path}: its layout cannot be edited without losing its comments, so nothing is "
                "written. Put the settings in by hand."
            )
        if self.top_comment not in text:
            text = f"{self.top_comment}\n{text}"
        rig = _checked(text, path)
        write_bytes(path, encoded_like(self._content, text))
        lost = "The rig file's layout could not be edited in place, so the copy has no comments."
        return rig, [lost] if loses_comments else []


def _checked(text: str, path: Path) -> Rig:
    try:
        return parse_rig(text, path)
    except InputError as error:
        raise InputError(f"the result does not fit, so nothing is written:\n{error}") from None


def changed_controller(
    old: ControllerSettings | None, keys: Mapping[str, Any]
) -> ControllerSettings:
    """The controller that `write_controller` would leave."""
    present = old.model_dump(exclude_unset=True) if old else {}
    return KINDS[keys["kind"]].model_validate(_merged(old, present, keys))


def write_controller(
    path: Path, loop: str, keys: Mapping[str, Any], *, auto: bool = False
) -> list[str]:
    """Set `keys` in the loop's controller, in the file as it is now. Returns notes.

    Other keys stay, unless the kind changes. A value of None removes its key.
    """
    editor, notes = RigEditor(path), []
    if loop not in editor.rig.loops:
        raise InputError(f"{path}: no longer has a loop {loop}, so nothing is written.")
    if auto:
        editor.set(("loops", loop, "mode"), "auto")
    old, place = editor.rig.loops[loop].controller, ("loops", loop, "controller")
    if old and old.kind != keys["kind"]:
        editor.set(place, None)  # with its comments, which describe the old kind
        notes.append(f"The loop's {old.kind} controller is replaced.")
    present, fields = editor.controller(loop), KINDS[keys["kind"]].model_fields
    # A key at its default is left out, unless the file has it already.
    unneeded = {key for key, field in fields.items() if keys.get(key) == field.default}
    table = _merged(old, present, keys)
    editor.set(place, {key: table[key] for key in table if key in present or key not in unneeded})
    if editor.save(path)[0].loops[loop].mode == "manual":
        notes.append(
            f"Loop {loop} starts in manual. Once it runs: rigloop set {path} {loop} --mode auto"
        )
    return notes


def _merged(
    old: ControllerSettings | None, present: Mapping[str, Any], keys: Mapping[str, Any]
) -> dict[str, Any]:
    kept = present if old and old.kind == keys["kind"] else {}
    return {key: value for key, value in {**kept, **keys}.items() if value is not None}
