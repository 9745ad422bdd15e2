"""Filling the templates of pages. Whatever a user wrote is escaped."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2

from seirjax.io.readable import readable, rounded


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("seirjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(readable=readable, rounded=rounded)
    return environment


def template(name: str) -> jinja2.Template:
    return _environment().get_template(name)


class Script(NamedTuple):
    """A page's only script, and the hash by which its content security policy allows it."""

    text: str
    digest: str


def script(name: str) -> Script:
    text = files("seirjax.report").joinpath("templates", name).read_text("utf-8")
    return Script(text, base64.b64encode(hashlib.sha256(text.encode()).digest()).decode())


def render(name: str, /, **values: Any) -> bytes:
    # A file's name need not be valid Unicode.
    return template(name).render(**values).encode(errors="replace")
