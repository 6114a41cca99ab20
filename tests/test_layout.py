"""What import-linter cannot check about the layout, and that the docs describe it truly."""

import ast
import re

from rigloop.cli._flags import as_flag
from rigloop.cli._main import _COMMANDS
from tests.conftest import ROOT


def test_a_module_with_an_underscore_is_imported_only_from_its_own_folder():
    strays = []
    for path in set((ROOT / "rigloop").rglob("*.py")) - {ROOT / "rigloop" / "__main__.py"}:
        here = ".".join(path.parent.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rigloop"):
                for name in (f"{node.module}.{alias.name}" for alias in node.names):
                    folder, is_private, _ = name.partition("._")
                    if is_private and not f"{here}.".startswith(f"{folder}."):
                        strays.append(f"{path.relative_to(ROOT)}: {name}")
    assert strays == []


def test_the_source_files_that_the_docs_name_exist():
    missing = []
    for page in (ROOT / "docs").glob("*.md"):
        for name in re.findall(r"`(\w+(?:/\w+)+\.py)`", page.read_text(encoding="utf-8")):
            if not any((folder / name).exists() for folder in (ROOT, ROOT / "rigloop")):
                missing.append(f"{page.name}: {name}")
    assert missing == []


def _texts(path):
    """Each string in a module but the docstrings, with {} for an f-string's values."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            skipped |= set(map(id, node.values))
            yield "".join(p.value if isinstance(p, ast.Constant) else "{}" for p in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from [node.value] * (id(node) not in skipped)


def _texts_below_the_cli():
    for path in sorted((ROOT / "rigloop").rglob("*.py")):
        if not path.is_relative_to(ROOT / "rigloop" / "cli"):
            yield from ((path.relative_to(ROOT), text) for text in _texts(path))


def test_below_the_cli_a_flag_is_named_only_in_a_whole_command():
    whole_command = re.compile(rf"rigloop ({'|'.join(_COMMANDS)})\b((?![.,;] )[^`\n])*")
    strays = [
        f"{path}: {flag}"
        for path, text in _texts_below_the_cli()
        for flag in re.findall(r"(?<![\w-])--[a-z{][\w}-]*", whole_command.sub("", text))
    ]
    assert strays == []


def test_each_setting_that_a_message_names_has_a_flag():
    surface = (ROOT / "tests" / "public-surface.txt").read_text(encoding="utf-8")
    flags = {flag: flag for flag in re.findall(r"(?m) (--\S+)$", surface)}
    strays = [
        f"{path}: {name}"
        for path, text in _texts_below_the_cli()
        for name in re.findall(r"`([a-z_]+)=[^`]*`", text)
        if not as_flag(flags, name, "")
    ]
    assert strays == []


def test_a_command_prints_only_through_the_functions_that_word_settings():
    printing = {
        path.name
        for path in (ROOT / "rigloop" / "cli").glob("*.py")
        if re.search(r"(?<![\w.])print\(", path.read_text(encoding="utf-8"))
    }
    assert printing == {"_main.py", "_output.py"}
