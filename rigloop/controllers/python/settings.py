"""How a rig file names a user's class, for one loop or for a group."""

import ast
import json
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field

from rigloop.controllers.abilities import HasFaceplate
from rigloop.controllers.kind import ControllerSettings
from rigloop.files.toml import KeyProblem

_LAW = re.compile(r"(.+\.py|\w+(\.\w+)*):[^\W\d]\w*")
_MAX_SOURCE_BYTES = 10_000_000


def _law_name(text: str) -> str:
    if not (_LAW.fullmatch(text := text.strip()) and text.isprintable()):
        raise ValueError('must be "my_law.py:Law" or "package.module:Law".')
    return text


def _plain(parameters: dict[str, Any]) -> dict[str, Any]:
    try:
        json.dumps(parameters, allow_nan=False)
    except (TypeError, ValueError):
        raise ValueError(
            "takes only finite numbers, text, true, false, lists and tables."
        ) from None
    return parameters


LawName = Annotated[str, Field(max_length=1000), AfterValidator(_law_name)]
Parameters = Annotated[dict[str, Any], AfterValidator(_plain)]


class PythonSettings(ControllerSettings, HasFaceplate):
    kind: Literal["python"]
    law: LawName
    parameters: Parameters = Field(default_factory=dict)

    def check_change(self, old: Self) -> None:
        key = "parameters" if self.law == old.law else "law"
        raise KeyProblem([key], "can only be changed in the rig file.")

    def summary(self) -> str:
        return self.law

    def labels(self) -> dict[str, tuple[str, str]]:
        return {}


def source_problem(law: str, folder: Path) -> str | None:
    """What is wrong with the law's file, as far as shows without running it."""
    if not (name := law.rpartition(":")[0]).endswith(".py"):
        return None
    try:
        if (path := folder / name).stat().st_size > _MAX_SOURCE_BYTES or not path.is_file():
            return f"{path} is not a Python file of up to 10 MB."
        ast.parse(path.read_bytes(), name)
    except OSError as error:
        return (
            f"cannot read {folder / name} ({error.strerror}). Name it from the rig file's folder."
        )
    except SyntaxError as error:
        return f"{name}, line {error.lineno}: {error.msg}."
    except (ValueError, RecursionError, MemoryError):
        return f"{name} is not Python source."
    return None
