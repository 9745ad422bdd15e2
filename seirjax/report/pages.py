"""Filling the templates of pages. Whatever a user wrote is escaped."""

from functools import cache
from typing import Any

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


def render(name: str, /, **values: Any) -> bytes:
    # A file's name need not be valid Unicode.
    return template(name).render(**values).encode(errors="replace")
