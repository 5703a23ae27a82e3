"""Files that are no data to import. Their lines would pass for keys, so each is refused by name."""

import re

from kvstore_api.transfer.text import Malformed, Text

_PAGE = re.compile(r"<(!doctype|!--|\?xml|html|head|body)", re.IGNORECASE)
_TAG = re.compile(r"<[A-Za-z][\w:-]*(\s[^<>]*)?>.*</[\w:-]+>", re.DOTALL)
_TABLE_RULE = re.compile(r"\s*\|?(\s*:?-+:?\s*\|)+(\s*:?-+:?)?\s*")
_MARKDOWN = re.compile(r"```|#{2,6} \w|.*\]\(\S+\)")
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
    for place, (number, line) in enumerate(lines[1:]):
        # A Markdown table may lie within a quoted cell.
        if "|" in lines[place][1] and _TABLE_RULE.fullmatch(line[:500]):
            if not any('"' in above for _, above in lines[: place + 1]):
                raise _stranger(number, "markdown")
            return


def refuse_prose(text: Text, suffix: str) -> None:
    """What is refused before it would be taken for a list of keys."""
    number, lines = text.sample()[0][0], [line[:2000] for _, line in text.sample()]
    content = [line for line in lines if not line.lstrip().startswith(("#", ";"))]
    signs = {
        "html": _TAG.match("\n".join(lines).lstrip()),
        "ini": any(map(_SECTION.fullmatch, lines)) and any("=" in line for line in lines),
        "markdown": any(map(_MARKDOWN.match, lines)),
        "yaml": lines[0].strip() == "---"
        or sum(bool(_YAML.match(line)) for line in content) > len(content) / 2,
    }
    if kind := _BY_SUFFIX.get(suffix) or next((kind for kind, sign in signs.items() if sign), None):
        raise _stranger(number, kind)


def _stranger(line: int, kind: str) -> Malformed:
    return Malformed(line, f"this seems to be {_WHAT[kind]}; if it is not, give its --format")
