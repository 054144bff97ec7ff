"""The one Jinja environment. Every page extends base.html, which holds the stylesheet."""

from functools import cache
from typing import Any, NamedTuple

import jinja2

from nccflow._version import __version__
from nccflow.core import number


class Section(NamedTuple):
    """A step's part of a page, with its headings and the figures that it adds to the top."""

    titles: list[str]
    facts: dict[str, str]
    html: str


def render(template: str, **context: Any) -> str:
    """Fill a template of this package; every value is escaped."""
    return _environment().get_template(template).render(**context)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nccflow.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.globals["version"] = __version__
    return environment
