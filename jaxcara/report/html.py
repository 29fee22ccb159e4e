"""Fill a template, to make one self-contained page."""

import base64
import io
import platform
import warnings
from importlib import metadata
from typing import TYPE_CHECKING

from jaxcara import __version__
from jaxcara.study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def image(figure: "Figure") -> str:
    import matplotlib

    drawn = io.BytesIO()
    # Text stays text, so the browser's fonts draw what matplotlib's lack.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxcara"}),
        warnings.catch_warnings(action="ignore"),
    ):
        figure.savefig(drawn, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"


def rendered(template: str, study: Study, **parts: object) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(str(__package__)),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    versions = {"jaxcara": __version__, "Python": platform.python_version()}
    return environment.get_template(template).render(
        study=study,
        name=study.files[0].name if study.files else "study",
        layout=study.trial.params.layout,
        versions=versions | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")},
        **parts,
    )
