"""Fill a template and write the page."""

from functools import cache
from pathlib import Path

import jinja2

from mi_dl.about import NOTICE, __version__
from mi_dl.inference.remarks import LONG_WINDOW_REMARK, own_labels
from mi_dl.reports.charts import interval_plot
from mi_dl.storage import write_text
from mi_dl.targets.infarction import BUILT_IN

SITE_NAMES = {
    "AMI": "anterior",
    "ALMI": "anterolateral",
    "ASMI": "anteroseptal",
    "IMI": "inferior",
    "ILMI": "inferolateral",
    "IPLMI": "inferoposterolateral",
    "IPMI": "inferoposterior",
    "LMI": "lateral",
    "PMI": "posterior",
    "PLMI": "posterolateral",
}


def _number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "\N{EN DASH}"
    return f"{value:z.{digits}f}".replace("-", "\N{MINUS SIGN}")


def _signed(value: float, digits: int = 1) -> str:
    return ("+" if round(value, digits) > 0 else "") + _number(value, digits)


def _probability(value: float) -> str:
    """Never 0 or 1, which would claim certainty."""
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else _number(value)


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mi_dl.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=_number, signed=_signed, probability=_probability, clock=clock
    )
    environment.globals.update(
        notice=NOTICE,
        version=__version__,
        site_names=SITE_NAMES,
        interval_plot=interval_plot,
        long_window_remark=LONG_WINDOW_REMARK,
        own_labels=own_labels,
        built_in=BUILT_IN,
    )
    return environment


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


def write_page(path: Path, template: str, **values: object) -> Path:
    write_text(path, render(template, **values))
    return path
