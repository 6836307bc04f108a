"""Run the examples of the README, the manual and the notebooks, then build the site into site/.

    python docs/build.py                  everything
    python docs/build.py README command   only these pages or notebooks, and no site

Every ``python`` block of a page runs, in one namespace and one temporary folder. A comment on the
line above a block's fence changes that:

    <!-- not run: the reason -->   skips a ``python`` block
    <!-- run -->                   runs the lines of a shell block that start with ``bayes-sae``

An error fails the build, as does any warning that is not one of the package's own. Everything runs
in one Jupyter kernel, so that each PyMC model is compiled once.
"""

import argparse
import logging
import os
import re
import runpy
import shlex
import shutil
import sys
import tempfile
import textwrap
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_notebook

from bayes_sae.core.errors import InputError, SaeWarning, choose

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent

_BLOCK = re.compile(
    r"^(?: *<!-- *(?P<mark>not run|run)\b[^\n]*-->\n+)?"
    r" *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)
#: The name under which the kernel loads this file.
_IN_KERNEL = "_manual"
_CELL_SECONDS = 600


class Watch(logging.Handler):
    """In the kernel: keeps every warning, raised or logged, that a reader should not meet."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.seen: list[str] = []
        self.saved_state = warnings.catch_warnings()

    def emit(self, record: logging.LogRecord) -> None:
        # matplotlib says so once on a new machine, if the machine is slow.
        if "building the font cache" not in record.getMessage():
            self.seen.append(f"{record.name}: {record.getMessage()}")

    def show(self, message: Any, category: type, file: str, line: int, *_: Any) -> None:
        if issubclass(category, SaeWarning):
            print(f"{category.__name__}: {message}", file=sys.stderr)
        else:
            self.seen.append(f"{file}:{line}: {category.__name__}: {message}")

    def start(self, folder: str) -> None:
        os.chdir(folder)
        self.saved_state.__enter__()
        warnings.showwarning = self.show  # type: ignore[assignment]
        logging.getLogger().addHandler(self)

    def stop(self) -> None:
        logging.getLogger().removeHandler(self)
        self.saved_state.__exit__(None, None, None)
        os.chdir(ROOT)
        if self.seen:
            raise RuntimeError("\n".join(["Warnings from dependencies:", *self.seen]))


def run_commands(text: str) -> None:
    """In the kernel: run the ``bayes-sae`` lines of a shell block."""
    from comparisons.cli.commands import app

    for line in text.replace("\\\n", " ").splitlines():
        if line.startswith("bayes-sae "):
            arguments = shlex.split(line, comments=True)[1:]
            if status := app(arguments, "bayes-sae", standalone_mode=False, obj=arguments):
                raise RuntimeError(f"Status {status} from: {line}")


def examples(text: str) -> Iterator[str]:
    """The code that a page asks to have run."""
    for block in _BLOCK.finditer(text):
        code = textwrap.dedent(block["code"])
        if block["language"] == "python":
            if block["mark"] != "not run":
                yield code
        elif block["mark"] == "run":
            yield f"{_IN_KERNEL}['run_commands']({code!r})"


def read(path: Path) -> NotebookNode:
    """A notebook, or a page's examples as one."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return new_notebook(cells=[new_code_cell(code) for code in examples(text)])
    notebook = nbformat.reads(text, 4)
    if any(cell.get("outputs") for cell in notebook.cells):
        sys.exit(f"{path.name} has outputs. Clear them before you commit it.")
    return notebook


@contextmanager
def kernel() -> Iterator[NotebookClient]:
    """A kernel of this Python, whatever others are installed."""
    os.environ.pop("MPLBACKEND", None)  # the kernel then shows plots inline
    with tempfile.TemporaryDirectory() as folder:
        sockets = {} if os.name == "nt" else {"transport": "ipc", "ip": f"{folder}/kernel"}
        manager = AsyncKernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **sockets
        )
        client = NotebookClient(new_notebook(), manager, timeout=_CELL_SECONDS, record_timing=False)
        with client.setup_kernel(cleanup_kc=True):
            yield client


def execute(client: NotebookClient, notebook: NotebookNode) -> None:
    """Fill in a notebook's outputs, starting from an empty namespace and an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        start = (
            "%reset -f\n"
            f"{_IN_KERNEL} = __import__('runpy').run_path({str(DOCS / 'build.py')!r})\n"
            f"_watch = {_IN_KERNEL}['Watch']()\n"
            f"_watch.start({folder!r})"
        )
        cells = [new_code_cell(start), *notebook.cells, new_code_cell("_watch.stop()")]
        client.nb = new_notebook()
        client.nb.cells = cells
        client.reset_execution_trackers()
        try:
            for index, cell in enumerate(cells[:-1]):
                client.execute_cell(cell, index)
        finally:
            client.execute_cell(cells[-1], len(cells) - 1)


def write_page(notebook: NotebookNode, path: Path) -> None:
    """An executed notebook as Markdown, with its plots beside it."""
    from nbconvert import MarkdownExporter

    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if html := output.get("data", {}).get("text/html"):
                # The theme styles only those tables that have no class.
                html = re.sub(r"<table[^>]*>", "<table>", html)
                html = re.sub(r"<style scoped>.*?</style>", "", html, flags=re.DOTALL)
                output.data["text/html"] = f'<div class="output">{html}</div>'
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    path.write_text(text.replace("![png]", "![A plot drawn by the code above]"), encoding="utf-8")
    for name, content in resources["outputs"].items():
        path.with_name(name).write_bytes(content)


def build_site(notebooks: dict[str, NotebookNode]) -> None:
    os.environ["NO_MKDOCS_2_WARNING"] = "1"  # pyproject.toml holds MkDocs below 2
    from mkdocs.commands.build import build
    from mkdocs.config import load_config
    from mkdocs.exceptions import Abort

    logging.basicConfig(format="%(levelname)s: %(message)s")
    with tempfile.TemporaryDirectory() as folder:
        pages = Path(folder) / "docs"
        shutil.copytree(DOCS, pages, ignore=shutil.ignore_patterns("*.py", "__pycache__", ".*"))
        for name, notebook in notebooks.items():
            write_page(notebook, pages / "notebooks" / f"{name}.md")
        with (pages / "api.md").open("a", encoding="utf-8") as api:
            api.write(runpy.run_path(str(DOCS / "generated.py"))["docstrings"]())
        for page in pages.rglob("*.md"):
            text = page.read_text(encoding="utf-8")
            page.write_text(text.replace(".ipynb)", ".md)"), encoding="utf-8")
        config = load_config(str(ROOT / "mkdocs.yml"), docs_dir=str(pages), strict=True)
        config.plugins.on_startup(command="build", dirty=False)
        try:
            build(config)
        except Abort as error:
            sys.exit(f"The site failed to build. {error.message}")
        finally:
            config.plugins.on_shutdown()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="pages or notebooks; by default all")
    names = parser.parse_args().names
    paths = [ROOT / "README.md", *sorted(DOCS.rglob("*.md")), *sorted(DOCS.glob("*/*.ipynb"))]
    try:
        known = {path.stem: path for path in paths}
        paths = [choose(Path(name).stem, known, "page") for name in names] or paths
    except InputError as error:
        parser.error(str(error))

    notebooks, failed = {}, []
    with kernel() as client:
        for path in paths:
            notebook, start = read(path), time.perf_counter()
            if not notebook.cells:
                continue
            try:
                execute(client, notebook)
            except CellExecutionError as error:
                failed.append(path.name)
                print(re.sub(r"\x1b\[[\d;]*m", "", str(error.__context__ or error)))
            verdict = "FAILED" if path.name in failed else "ok"
            print(f"{path.name:28}{time.perf_counter() - start:6.1f} s  {verdict}", flush=True)
            if path.suffix == ".ipynb":
                notebooks[path.stem] = notebook
    if failed:
        sys.exit(f"Examples failed in {', '.join(failed)}.")
    if not names:
        build_site(notebooks)
        print(f"The site is at {ROOT / 'site' / 'index.html'}")


if __name__ == "__main__":
    main()
