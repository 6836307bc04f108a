"""Fill a page's template. Users' text is escaped, and only the page's own script may run."""

import base64
import hashlib
from functools import cache
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from bayes_sae.core.display import printable


def _asset(package: str, name: str) -> str:
    return (resources.files(package) / "assets" / name).read_text(encoding="utf-8")


def _shown(value: Any) -> Any:
    """Spell out control characters and lone surrogates, which a page cannot hold."""
    if isinstance(value, str) and not isinstance(value, Markup) and not value.isprintable():
        return (
            "\n".join(map(printable, value.split("\n"))).encode(errors="backslashreplace").decode()
        )
    return value


@cache
def _template(package: str, name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.from_string(_asset(package, f"{name}.html"))


def fill(package: str, name: str, /, **parts: Any) -> str:
    """The page ``name`` among a package's assets, with its style and script after the shared."""
    styles = dict.fromkeys([(__package__, "report.css"), (package, f"{name}.css")])
    script = _asset(__package__, "listing.js") + _asset(package, f"{name}.js")
    return _template(package, name).render(
        **parts,
        style=Markup("".join(_asset(*style) for style in styles)),
        script=Markup(script),
        script_hash=Markup(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()),
    )
