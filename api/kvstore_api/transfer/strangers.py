"""Files that are no data to import. Their lines would pass for keys, so each is refused by name."""

import re
from itertools import pairwise

from kvstore_api.transfer.text import Malformed, Text

_PAGE = re.compile(r"<(!doctype|\?xml|html|head|body)", re.IGNORECASE)
_TAG = re.compile(r"<(!--|[A-Za-z][\w:-]*(\s[^<>]*)?>).*</[\w:-]+>", re.DOTALL)
_TABLE_RULE = re.compile(r"\s*\|?(\s*:?-+:?\s*\|)+(\s*:?-+:?)?\s*")
_MARKDOWN = re.compile(r"```|#{1,6} \w|.*\]\(\S+\)")
_YAML = re.compile(r"""\s*(- |-$|[\w./"'-]+:(\s|$))""")
_SECTION = re.compile(r"\[\[?[\w .\"-]+\]\]?\s*")

_WHAT = {
    "html": "HTML or XML, perhaps a server's error page",
    "markdown": "Markdown: remove any ``` lines, and save a table as CSV",
    "yaml": "YAML: convert it to JSON, as `yq -o json` does",
    "ini": "an INI or TOML file: convert it to JSON",
}
_BY_SUFFIX = {".html": "html", ".htm": "html", ".xml": "html", ".md": "markdown", ".yaml": "yaml"}
_BY_SUFFIX |= {".yml": "yaml", ".ini": "ini", ".toml": "ini"}


def refuse_markup(text: Text) -> None:
    """What is refused under any name, and even if it seems to have a header."""
    lines = text.sample()
    if _PAGE.match(lines[0][1].lstrip()):
        raise _stranger(lines[0][0], "html")
    if lines[0][1].startswith("```"):
        raise _stranger(lines[0][0], "markdown")
    # Only right under the first line with a bar, and not within a quoted cell.
    for (_, line), (number, below) in pairwise(lines):
        if "|" in line and "--" in below and _TABLE_RULE.fullmatch(below[:500]):
            raise _stranger(number, "markdown")
        if "|" in line or '"' in line:
            return


def refuse_prose(text: Text, suffix: str) -> None:
    """What is refused before it would be taken for a list of keys."""
    number, lines = text.sample()[0][0], [line[:2000] for _, line in text.sample()]
    content = [line for line in lines if not line.lstrip().startswith(("#", ";"))]
    signs = {
        "html": _TAG.match("\n".join(lines).lstrip()),
        "ini": any(map(_SECTION.fullmatch, lines)) and any("=" in line for line in lines),
        "yaml": lines[0].strip() == "---"
        or (
            sum(bool(_YAML.match(line)) for line in content) > len(content) / 2
            and any(" " in line.rstrip() for line in content)
        ),
        "markdown": sum(bool(_MARKDOWN.match(line)) for line in lines) > 1,
    }
    if kind := _BY_SUFFIX.get(suffix) or next((kind for kind, sign in signs.items() if sign), None):
        raise _stranger(number, kind)


def _stranger(line: int, kind: str) -> Malformed:
    return Malformed(line, f"this seems to be {_WHAT[kind]}; if it is not, give its --format")
