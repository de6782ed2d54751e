"""Runs the examples of the manual, and writes what they print and draw beneath each.

    python docs/examples.py [page ...]

In Markdown, a `text` block and any pictures in `images/` that follow an example are its output.
"""

import base64
import contextlib
import io
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import matplotlib
import matplotlib.pyplot as plt

from jaxfactor._command.main import main as command

ROOT = Path(__file__).resolve().parent.parent
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]
EXAMPLE = re.compile(
    r"(?P<block>```(?P<language>python|sh)\n(?P<code>.*?)```\n)"
    r"(?:\n```text\n(?P<printed>.*?)```\n)?(?:\n!\[[^\n]*\]\((?:docs/)?images/[\w-]+-\d+\.png\)\n)*",
    re.DOTALL,
)


class Example(NamedTuple):
    language: str
    code: str
    printed: str  # as the page has it


class Output(NamedTuple):
    printed: str
    pictures: list[tuple[str, bytes]]  # each with its title


def examples(page: Path) -> list[Example]:
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".md":
        return [Example(*(own[k] or "" for k in Example._fields)) for own in EXAMPLE.finditer(text)]
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    return [
        Example(
            "python",
            "".join(c["source"]),
            "".join(t for o in c["outputs"] for t in o.get("text", ())),
        )
        for c in cells
    ]


def _run_line(line: str, stack: contextlib.ExitStack) -> None:
    """`make` only rehearses, since it is what runs this. Installing has a test of its own."""
    program, *arguments = shlex.split(line, comments=True)
    if program == "jaxfactor":
        if command([*arguments, "--no-cache"]) != 0:
            raise RuntimeError(f"this failed: {line}")
    elif program == "dask":
        local = ["--dashboard-address", "127.0.0.1:0"] + ["--no-nanny"] * ("worker" in arguments)
        process = subprocess.Popen([sys.executable, "-m", "dask", *arguments[:-1], *local])
        stack.callback(process.wait)
        stack.callback(process.kill)
    elif program == "make":
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    elif [program, *arguments[:1]] != ["pip", "install"]:
        raise ValueError(f"an example may not run {program}")


def _pictures() -> Iterator[tuple[str, bytes]]:
    for figure in map(plt.figure, plt.get_fignums()):
        figure.savefig(png := io.BytesIO(), dpi=90, bbox_inches="tight")
        yield figure.axes[0].get_title("left") or figure.axes[0].get_title(), png.getvalue()
        plt.close(figure)


def run(page: Path) -> list[Output]:
    """In order, in an empty folder, with the names of one example passed on to the next."""
    matplotlib.use("agg")
    names, outputs = {}, []
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(mock.patch.dict(os.environ, COLUMNS="110"))
        stack.callback(plt.close, "all")
        for language, code, _ in examples(page):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if language == "python":
                    exec(compile(code, str(page), "exec"), names)
                else:
                    for line in code.splitlines():
                        _run_line(line, stack)
            text = "".join(
                line.rstrip() + "\n" for line in printed.getvalue().strip("\n").splitlines()
            )
            outputs.append(Output(text, list(_pictures())))
    return outputs


def _write_markdown(page: Path, outputs: list[Output]) -> None:
    stem, left, saved = page.stem.lower(), iter(outputs), []

    def shown(example: re.Match[str]) -> str:
        printed, pictures = next(left)
        text = example["block"] + f"\n```text\n{printed}```\n" * bool(printed)
        for title, png in pictures:
            saved.append(file := ROOT / f"docs/images/{stem}-{len(saved) + 1}.png")
            file.write_bytes(png)
            text += f"\n![{title}]({file.relative_to(page.parent).as_posix()})\n"
        return text

    page.write_text(EXAMPLE.sub(shown, page.read_text(encoding="utf-8")), encoding="utf-8")


def _write_notebook(page: Path, outputs: list[Output]) -> None:
    notebook = json.loads(page.read_text(encoding="utf-8"))
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    for count, (cell, (printed, pictures)) in enumerate(zip(cells, outputs, strict=True), 1):
        stream = {"name": "stdout", "output_type": "stream", "text": printed.splitlines(True)}
        data = [
            {"image/png": base64.b64encode(png).decode(), "text/plain": [title]}
            for title, png in pictures
        ]
        shown = [{"data": own, "metadata": {}, "output_type": "display_data"} for own in data]
        cell |= {"execution_count": count, "outputs": [stream] * bool(printed) + shown}
    page.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    for page in filter(examples, [Path(name).resolve() for name in sys.argv[1:]] or PAGES):
        jax.config.update("jax_enable_x64", False)  # as a reader starts, whatever the last page set
        (_write_markdown if page.suffix == ".md" else _write_notebook)(page, run(page))
        print(page.relative_to(ROOT), flush=True)
