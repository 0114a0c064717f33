"""Gather the site's pages in a folder: the README, the manual, and an article for each demo."""

import ast
import re
import shutil
import sys
from pathlib import Path

DOCS = Path(__file__).parent
ROOT = DOCS.parent


def contents(pages: list[str]) -> str:
    """Sphinx's list of the pages below a page."""
    return "\n".join(["\n```{toctree}", ":hidden:", *pages, "```\n"])


def article(demo: Path) -> str:
    """A demo's docstring, its pictures and its code."""
    source = demo.read_text(encoding="utf-8")
    tree = ast.parse(source)
    title, text = (ast.get_docstring(tree) or "").split("\n", 1)
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    names = re.findall(r'save\(figure, \S+, "(\w+)"\)', source) or [demo.stem]
    pictures = "\n\n".join(f"![What the demo draws](../images/{name}.png)" for name in names)
    text = re.sub(
        r"(^    .*\n)+", lambda m: f"```sh\n{m[0].replace('    ', '')}```\n", text, flags=re.M
    )
    listing = f"## demos/{demo.name}\n\n```python\n{code}\n```\n"
    return f"# {title.rstrip('.')}\n{text}\n\n{pictures}\n\n{listing}"


def stage(folder: Path) -> None:
    """Write the pages into an empty folder."""
    if folder.exists() and any(folder.iterdir()):
        sys.exit(f"{folder} is not empty, and is left alone. Name an empty folder.")
    ignored = shutil.ignore_patterns("*.py", "__pycache__")
    shutil.copytree(DOCS, folder, ignore=ignored, dirs_exist_ok=True)
    for name in ("CHANGELOG.md", "CITATION.cff", "LICENSE"):
        shutil.copy(ROOT / name, folder)

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = re.findall(r"^\| \[.*?\]\(docs/(\w+)\.md\)", readme, flags=re.M)
    pages.insert(pages.index("api") + 1, "reference")
    written = {"index": readme.replace("](docs/", "](") + contents([*pages, "CHANGELOG"])}

    listing = (DOCS / "demos.md").read_text(encoding="utf-8")
    demos = list(dict.fromkeys(re.findall(r"\]\(\.\./(demos/\w+)\.py\)", listing)))
    written["demos"] = re.sub(r"\]\(\.\./(demos/\w+)\.py\)", r"](\1.md)", listing) + contents(demos)
    written |= {demo: article(ROOT / f"{demo}.py") for demo in demos}
    (folder / "demos").mkdir()
    for name, text in written.items():
        (folder / f"{name}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    stage(Path(sys.argv[1]))
