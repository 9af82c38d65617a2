"""A MkDocs hook that turns LaTeX into MathML, which browsers draw with no script and no download."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    return FORMULA.sub(_mathml, content)


def _mathml(match: re.Match[str]) -> str:
    latex = html.unescape(match[2])
    mathml = convert(latex, display="block" if match[1] == "div" else "inline")
    if "\\" in mathml:  # the converter passes on what it does not know
        raise PluginError(f"Unknown command in the formula {latex}")
    return mathml
