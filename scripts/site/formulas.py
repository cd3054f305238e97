"""A MkDocs hook that typesets the manual's LaTeX as MathML, which browsers draw with no script and no network."""

import html
import re

from latex2mathml.converter import convert

# What the arithmatex extension makes of $…$ and of $$…$$.
_INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
_BLOCK = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)


def on_page_content(page_html: str, **_: object) -> str:
    page_html = _INLINE.sub(lambda found: _mathml(found[1], "inline"), page_html)
    return _BLOCK.sub(lambda found: _mathml(found[1], "block"), page_html)


def _mathml(escaped_latex: str, display: str) -> str:
    return convert(html.unescape(escaped_latex), display=display)
