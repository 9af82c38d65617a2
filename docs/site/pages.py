"""A MkDocs hook that lays the site out like the repository, so that one relative link works in both."""

import inspect
import posixpath
import re
from pathlib import Path
from typing import Any

import api
import notebook
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
LOCAL_LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)")


class Page(File):
    """A page under any name, such as that of a script or a folder."""

    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig, **_: Any) -> Files:
    files.append(File.generated(config, "docs/reference.md", content=_reference()))
    wanted = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for path in wanted:  # it grows by what each page links to
        name = path.relative_to(ROOT).as_posix()
        if name in files.src_uris or not path.exists():  # MkDocs reports the broken link
            continue
        if path.suffix in (".png", ".gif", ".jpg", ".svg"):
            files.append(File.generated(config, name, abs_src_path=str(path)))
            continue
        text = _markdown(path)
        inclusion = InclusionLevel.INCLUDED if path.suffix == ".md" else InclusionLevel.NOT_IN_NAV
        files.append(Page.generated(config, name, content=text, inclusion=inclusion))
        targets = (posixpath.normpath(posixpath.join(name, "..", link)) for link in LOCAL_LINK.findall(text))
        wanted += [ROOT / target for target in targets if not target.startswith(("..", "/"))]
    return files


def _markdown(path: Path) -> str:
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        entries = (each.name for each in sorted(path.iterdir()) if not each.name.startswith((".", "__")))
        return title + "\n".join(f"- [`{entry}`]({path.name}/{entry})" for entry in entries)
    if path.suffix == ".ipynb":
        return notebook.as_markdown(path)
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".md" else f"{title}````{path.suffix[1:]}\n{text}````"


def _reference() -> str:
    blocks = [
        "# API reference",
        '[Options and results](options.md) describes `solve(method="geopg")` itself.',
        "## geopg_cvx",
    ]
    for name, item in api.exported().items():
        if inspect.ismodule(item):
            blocks.append(
                f"::: {name}\n    options: {{members: [], heading_level: 2, show_root_full_path: true}}"
            )
        else:
            blocks.append(f"::: {name}")
    blocks += ["## Results", "The calls above return these. They are not imported by name."]
    return "\n\n".join(blocks + [f"::: {name}" for name in api.results()])
