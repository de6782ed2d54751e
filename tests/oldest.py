"""Prints pip constraints that hold each dependency at the lowest version that we allow."""

import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent / "pyproject.toml"


def pinned(requirement: str) -> str:
    floor = re.fullmatch(r"([\w.-]+)>=([\w.]+)(,.*)?", requirement)
    if floor is None:
        raise ValueError(f"write the dependency {requirement!r} as name>=version")
    return f"{floor[1]}=={floor[2]}"


if __name__ == "__main__":
    for requirement in tomllib.loads(PROJECT.read_text("utf-8"))["project"]["dependencies"]:
        print(pinned(requirement))
