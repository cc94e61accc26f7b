"""One HTML file that shows which recordings to look at, when, and why."""

from dbnkit.report.page import write_report

__all__ = ["write_report"]
