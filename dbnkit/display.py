"""Tables for Jupyter."""

from collections.abc import Iterable
from html import escape

# Jupyter typesets whatever stands between dollar signs, except in these classes.
_TABLE = '<table class="tex2jax_ignore mathjax_ignore">{}</table>'
_ROW = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'


def html_table(rows: Iterable[tuple[str, str]]) -> str:
    """A table of headings and values, all of which stay plain text."""
    return _TABLE.format("".join(_ROW.format(escape(key), escape(text)) for key, text in rows))
