"""The report: one HTML file that needs no network."""

from typing import Any


def render(result: Any) -> str:
    """The page for a comparison, a study or a reproduction."""
    body = result.summary()._repr_html_()
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>Report</title>{body}</html>'
    )
