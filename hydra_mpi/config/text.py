"""YAML as people save it, to plain Python values."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from hydra_mpi.errors import InputError

MAX_BYTES = 4 * 2**20
#: Counted with aliases expanded. A list of all 61,075 HERA baselines has 183,226.
MAX_VALUES = 500_000
MAX_DEPTH = 20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAG = "tag:yaml.org,2002:"
_NUMBERS = r"[-+0-9.eE(), ]*"
# YAML refuses the surrogates that stand for the bytes of a file name that is not UTF-8.
_BYTES_ASIDE = {0xDC00 + byte: 0x10FE00 + byte for byte in range(128, 256)}
_BYTES_BACK = {aside: surrogate for surrogate, aside in _BYTES_ASIDE.items()}


class _Loader(_Base):
    """Safe YAML with the numbers of YAML 1.2, and no duplicate keys.

    YAML 1.1 reads `1e-7` as text, `010` as 8, `1:30` as 90 and the antenna pair `1_2` as 12.
    """

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, rule) for tag, rule in rules if tag[len(_TAG) :] in ("bool", "null", "merge")]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        lines: dict[str, int] = {}
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in lines:
                    problem = f"`{key.value}` is a duplicate of line {lines[key.value]}; keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                lines[key.value] = key.start_mark.line + 1
        return super().construct_mapping(node, deep)


def _sequence(loader: _Loader, node: yaml.Node) -> Any:
    """Read `[(53, 54)]` as pyuvdata means it. To YAML it is the two words `(53` and `54)`."""
    if isinstance(node, yaml.SequenceNode) and node.flow_style:
        is_plain = all(isinstance(item, yaml.ScalarNode) and not item.style for item in node.value)
        text = ", ".join(item.value for item in node.value) if is_plain else ""
        if "(" in text and re.fullmatch(_NUMBERS, text):
            return _tuples(f"({text})", node)
    return loader.construct_sequence(node, deep=True)


def _tuples(text: str, node: yaml.Node) -> Any:
    try:
        return parse_yaml(text.replace("(", "[").replace(")", "]"), "")
    except InputError:
        problem = "the brackets do not match"
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None


def _text(loader: _Loader, node: yaml.Node) -> str | Path:
    text = loader.construct_scalar(node)
    restored = text.translate(_BYTES_BACK)
    return text if restored == text else Path(restored)


_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"[-+]?[0-9]+$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _TAG + "float",
    re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|\.inf|\.nan)$", re.IGNORECASE),
    list("-+.0123456789"),
)
_Loader.add_implicit_resolver("!tuple", re.compile(rf"(?=.*,)\({_NUMBERS}\)$"), ["("])
_Loader.add_constructor("!tuple", lambda loader, node: _tuples(loader.construct_scalar(node), node))
_Loader.add_constructor(_TAG + "seq", _sequence)
_Loader.add_constructor(_TAG + "str", _text)
_Loader.add_constructor(_TAG + "int", lambda loader, node: int(loader.construct_scalar(node)))


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{path}: a config may be at most {MAX_BYTES // 2**20} MB. Use globs for data.files."
        )
    return parse_yaml(_decode(raw, path), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Parse one document. `source` names it in messages."""
    text = text.translate(_BYTES_ASIDE)
    try:
        _check_size(text, source)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f"{source}, line {mark.line + 1}" if mark else source
        cause = ", ".join(filter(None, [error.context, error.problem]))
        nearby = "".join(text.splitlines()[max(mark.line - 1, 0) : mark.line + 1]) if mark else ""
        if "\t" in nearby or "\N{NO-BREAK SPACE}" in nearby:
            cause = f"use plain spaces, not tabs or no-break spaces ({cause})"
        elif "```" in nearby:
            cause = "remove the lines of ``` that came with the pasted text"
        elif re.search(r"\(\s*\d+\s*,", nearby):
            cause = f"write pairs of numbers as [[1, 2], [3, 4]] ({cause})"
        raise InputError(f"{where}: not valid YAML: {cause}.") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        # Explicit tags such as `!!float x` fail in Python's own conversions.
        raise InputError(f"{source}: not valid YAML: {' '.join(str(error).split())}.") from None


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding).rstrip("\x1a\0")  # End-of-file marks of old editors.
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not UTF-8 or UTF-16 text. Save the config as UTF-8."
        ) from None


def _check_size(text: str, source: str) -> None:
    """Count values from the parser's events, before anything is built from them."""
    total = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = MAX_VALUES  # An alias to what is still open has no end.
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = total - start
        elif isinstance(event, yaml.AliasEvent):
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value) // 256
            total += sizes[event.anchor]
        if total > MAX_VALUES or len(opened) > MAX_DEPTH:
            raise InputError(
                f"{source}: past the limit of {MAX_VALUES:,} values (with aliases expanded) "
                f"nested at most {MAX_DEPTH} deep. Shorten or flatten it."
            )
