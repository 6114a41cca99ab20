"""Users' files as bytes or text, in any usual encoding, and writes that never leave half a file."""

import codecs
import os
import re
import shutil
import time
from pathlib import Path

from rigloop._errors import InputError

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_SNIFFED_BYTES = 4096
# Windows cannot replace a file while a virus scanner or an indexer has it open.
_PAUSES_BEFORE_RETRIES = (0.02, 0.1)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949"]
# A few bytes are valid in many code pages, but in only one do they spell a process-control term.
_PROCESS_TERMS = {
    "gb18030": "时间|[液水]位|[温高浓]度|流量|压力|水泵|阀门|输[入出]|电[压流]",
    "cp932": "時[間刻]|[液水]位|[温濃]度|流量|圧力|ポンプ|レベル|[入出]力|電[圧流]",
    "cp949": "시간|수위|온도|유량|압력|펌프|밸브|입력|출력",
    "cp950": "時間|[液水]位|[溫高濃]度|流量|壓力|水泵|輸[入出]|電[壓流]",
}
# Hangul lies within the range of common Chinese, so it is tried first.
_USUAL_WORDS = {
    "cp1251": rb"[\xc0-\xff][\xe0-\xff\xb8]*",
    "cp949": rb"([\xb0-\xc8][\xa1-\xfe])+",
    "gb18030": rb"([\xb0-\xd7][\xa1-\xfe])+",
}


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content. A file over `max_bytes` is refused without reading it all."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > max_bytes:
        raise InputError(
            f"{path}: larger than the limit of {max_bytes / 1e6:g} MB. "
            "Check that it is the right file, or cut it down."
        )
    return content


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with plain newlines and no byte-order mark."""
    return decode(read_bytes(path, max_bytes), path)


def decode(content: bytes, path: Path) -> str:
    """The text in `content`. `path` is for messages."""
    try:
        text = _decoded(content, _encoding_of(content))
    except UnicodeDecodeError:
        text = "\0"
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z
    if "\0" in text:
        raise InputError(f"{path}: not a text file, or a damaged one. Save it as UTF-8 text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(content: bytes, encoding: str) -> str:
    return content.decode(encoding, "replace" if encoding == "utf-8" else "strict")


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_SNIFFED_BYTES]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4:
        return "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        if _is_utf8_but_for_stray_bytes(content[: 16 * _SNIFFED_BYTES]):
            return "utf-8"
        return _code_page_of_terms(head) or _code_page_of(content)
    # Two Chinese characters may be valid UTF-8 by chance, but are then never of three bytes.
    by_chance = not head.isascii() and max(head) < 0xE0
    return (by_chance and _code_page_of_terms(head)) or "utf-8"


def _is_utf8_but_for_stray_bytes(head: bytes) -> bool:
    letters = re.findall(r"[^\0-\x7f]", head.decode("utf-8", "replace"))
    return len(letters) > 4 * letters.count("\ufffd") > 0


def _code_page_of_terms(head: bytes) -> str | None:
    for encoding, words in _PROCESS_TERMS.items():
        text = head.decode(encoding, "replace")
        if "\ufffd" not in text[:-1] and re.search(words, text):
            return encoding
    return None


def _code_page_of(content: bytes) -> str:
    # A few isolated accents or degree signs are too little for a detector, and are Western.
    head = content[: 16 * _SNIFFED_BYTES]
    if not any(min(head[at : at + 3]) > 127 for at in range(len(head) - 2)):
        try:
            content.decode("cp1252")
        except UnicodeDecodeError:
            return "latin-1"
        return "cp1252"
    if encoding := _code_page_of_words(head):
        return encoding
    from charset_normalizer import from_bytes

    best = from_bytes(content, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def _code_page_of_words(content: bytes) -> str | None:
    """The code page of a text too short for the detector, from each script's byte ranges.

    No Western word is four or more accented letters and nothing else.
    """
    found = re.findall(rb"[A-Za-z\x80-\xff]+", content)
    words = [word for word in found if not word.isascii() and word != b"\xb0C"]
    if max(map(len, words), default=0) < 4:
        return None
    for encoding, pattern in _USUAL_WORDS.items():
        if all(re.fullmatch(pattern, word) for word in words):
            return encoding
    return None


def encoded_like(original: bytes, text: str) -> bytes:
    """`text` with the original's byte-order mark, encoding and usual line end.

    It is UTF-8 if the original's code page lacks a character of `text`.
    """
    marked = (mark for mark, _ in _BYTE_ORDER_MARKS if original.startswith(mark))
    encoding = _encoding_of(original)
    old = _decoded(original, encoding)
    pairs = old.count("\r\n")
    ends = {"\n": old.count("\n") - pairs, "\r\n": pairs, "\r": old.count("\r") - pairs}
    text = text.replace("\n", max(ends, key=ends.__getitem__))
    try:
        return next(marked, b"") + text.encode(encoding)
    except UnicodeEncodeError:
        return text.encode()


def check_free(path: Path | None, *, overwrite: bool) -> None:
    if path and path.exists() and not overwrite:
        raise InputError(
            f"{path}: exists already, and is left as it is. Choose another name, or give "
            "`overwrite=True`."
        )


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a crash or a full disk keeps the old content."""
    target = path.resolve()
    try:
        if target.exists() and not target.is_file():  # a device or a pipe is not ours to replace
            target.write_bytes(content)
            return
        for pause in _PAUSES_BEFORE_RETRIES:
            try:
                _replace(target, content)
                return
            except OSError:
                time.sleep(pause)
        _replace(target, content)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose a folder that exists and is "
            "writable, and close any program that has the file open."
        ) from None


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            target.open("r+b").close()  # a read-only file stays as it is
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


_FORMULA_START = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]{0,200}[=+\-@]|[\s"]{201})')


def spreadsheet_safe(text: str) -> str:
    """Users' text as a CSV cell that a spreadsheet will not take for a formula.

    In many countries a spreadsheet splits at semicolons, so a cell may also begin after one.
    """
    return _FORMULA_START.sub("'", text)
