"""What MkDocs adds to the manual's own pages: the README, the docstrings and the notebooks."""

import re
from collections.abc import Iterator
from pathlib import Path

import jupytext
from markdown.extensions.toc import slugify
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).parent
_NAME = re.compile(r"^\| `([\w.]+)(\(.*?\))?` \|", re.M)
# A result's constructor is not public, and some of its attributes are inherited.
_OF_A_RESULT = """\
    options: { merge_init_into_class: false, separate_signature: false, inherited_members: true }
"""
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, content in (*_from_the_root(), *_docstring_pages(), *_notebooks()):
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Each name in the list leads to its docstring, and each guide to its notebook."""
    path = Path(page.file.src_uri)
    if path == Path("api.md"):
        return _NAME.sub(r"| [`\1\2`][lvjax.\1] |", markdown)
    if path == Path("architecture.md"):
        return markdown.replace("](../CONTRIBUTING.md", "](contributing.md")
    if path.parent == Path("guides"):
        title, _, rest = markdown.partition("\n")
        return f"{title}\n\n[Download this guide as a notebook]({path.stem}.ipynb)\n{rest}"
    return markdown


def _from_the_root() -> Iterator[tuple[str, str]]:
    readme = (DOCS.parent / "README.md").read_text("utf-8").replace("](docs/", "](")
    for name in ("LICENSE", "CITATION.cff"):
        yield f"{name}.txt", (DOCS.parent / name).read_text("utf-8")
        readme = readme.replace(f"]({name})", f"]({name}.txt)")
    yield "index.md", readme.replace("](CONTRIBUTING.md", "](contributing.md")
    contributing = (DOCS.parent / "CONTRIBUTING.md").read_text("utf-8")
    yield "contributing.md", contributing.replace("](docs/", "](")


def _docstring_pages() -> Iterator[tuple[str, str]]:
    """One for each section of the list of public names."""
    for section in (DOCS / "api.md").read_text("utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        options = _OF_A_RESULT if title == "Results" else ""
        entries = "".join(f"\n::: lvjax.{name}\n{options}" for name, _ in _NAME.findall(section))
        yield f"api/{slugify(title, '-')}.md", f"# {title}\n{entries}"


def _notebooks() -> Iterator[tuple[str, str]]:
    """Without the output that a guide shows, which its cells make, or links into the manual."""
    for guide in sorted(DOCS.glob("guides/*.md")):
        text = re.sub(
            r"^```text\n.*?^```\n|^!\[[^\n]*\n", "", guide.read_text("utf-8"), flags=re.M | re.S
        )
        notebook = jupytext.reads(re.sub(r"\[([^][]+)\]\(\S+\.md\S*?\)", r"\1", text), "md")
        notebook.metadata = {"kernelspec": _KERNEL}
        yield f"guides/{guide.stem}.ipynb", jupytext.writes(notebook, "ipynb")
