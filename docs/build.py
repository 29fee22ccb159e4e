"""MkDocs hooks: the README as the first page, the reference, and formulas as MathML."""

import html
import inspect
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import jaxcara as jc

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _public() -> dict[str, list[Any]]:
    modules = [each for name in jc.__all__ if inspect.ismodule(each := getattr(jc, name))]
    parts = {m.__name__: [getattr(m, name) for name in m.__all__] for m in (jc, *modules)}
    return {name: [p for p in own if not inspect.ismodule(p)] for name, own in parts.items()}


def _path(part: Any) -> str:
    return f"{part.__module__}.{part.__name__}"


_BUILT = {_path(p): p for own in _public().values() for p in own if hasattr(p, "_set")}


class Docstrings(griffe.Extension):
    def on_class_instance(self, *, cls: Any, **_: Any) -> None:
        """A part's fields are inherited, so only the live class knows its arguments."""
        if cls.path in _BUILT:
            signature = inspect.signature(_BUILT[cls.path])
            bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
            call = f"{cls.name}{inspect.Signature(bare)}"
            cls.docstring.value = f"`{call}`\n\n{cls.docstring.value}"

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        """Griffe sets an example as code only under the plural heading."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_files(files: Any, config: Any) -> Any:
    readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    # In the site, the README is the index page.
    markdown = markdown.replace("../../README.md", "../index.md")
    if page.file.src_uri != "reference.md":
        return markdown
    for name, parts in _public().items():
        markdown += f"\n## {name}\n\n" + "".join(f"::: {_path(part)}\n\n" for part in parts)
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    """Browsers set MathML by themselves, so the manual needs no script from elsewhere."""

    def typeset(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _FORMULA.sub(typeset, content)
