"""The report: one HTML file that needs no network."""

from typing import Any

__all__ = ["render"]


def render(result: Any) -> str:
    """The page for a comparison, a study or a reproduction."""
    from comparisons.report import page  # it loads matplotlib, which the exports do without

    return page.render(result)
