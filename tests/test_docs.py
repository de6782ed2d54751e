"""The examples in the README, the docs and the notebooks run as they are written."""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import matplotlib
import pytest

from jaxfactor._command.main import main

ROOT = Path(__file__).parent.parent
INSTALL = ["pip", "install", "."]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]
TIERS = {"README.md": (), "indirect-inference.ipynb": pytest.mark.exhaustive}


def examples(page):
    """Each block's language and text."""
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".md":
        return re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL)
    cells = json.loads(text)["cells"]
    return [("python", "".join(c["source"])) for c in cells if c["cell_type"] == "code"]


def run_line(program, arguments, stack):
    """`make` only rehearses, since it is what runs this. Installing has a test of its own."""
    if program == "jaxfactor":
        assert main([*arguments, "--no-cache"]) == 0
    elif program == "dask":
        local = ["--dashboard-address", "127.0.0.1:0"] + ["--no-nanny"] * ("worker" in arguments)
        process = subprocess.Popen([sys.executable, "-m", "dask", *arguments[:-1], *local])
        stack.callback(process.wait)
        stack.callback(process.kill)
    elif program == "make":
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    else:
        assert [program, *arguments] == INSTALL


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=TIERS.get(page.name, pytest.mark.long))
        for page in filter(examples, PAGES)
    ],
)
def test_examples_run_without_a_warning(page, capsys, tmp_path, monkeypatch):
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFACTOR_SMALL", "1")
    names = {}
    with ExitStack() as stack:
        stack.callback(plt.close, "all")
        for language, example in examples(page):
            if language == "python":
                exec(compile(example, str(page), "exec"), names)
                continue
            for line in example.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                run_line(program, arguments, stack)
    printed = capsys.readouterr()
    assert printed.out and "jaxfactor: warning" not in printed.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


@pytest.mark.long
def test_installing_gives_the_command(tmp_path):
    shutil.copytree(ROOT, tmp_path / "clone", ignore=shutil.ignore_patterns(".*", "build"))
    options = ["--no-deps", "--quiet", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", *INSTALL, *options], cwd=tmp_path / "clone", check=True)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    shown = subprocess.check_output([tmp_path / "site/bin/jaxfactor", "--version"], env=environment)
    assert shown.startswith(b"jaxfactor 0.")


def test_the_api_reference_is_current():
    written = runpy.run_path(ROOT / "docs/write_api.py")["text"]()
    assert written == (ROOT / "docs/api.md").read_text(encoding="utf-8"), "run docs/write_api.py"
