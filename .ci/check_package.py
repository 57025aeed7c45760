"""Run mypy --strict on the package as it installs.

In the repository's root, mypy would see only the h2coord/ folder, and could pass without reading the rest.
So the package is assembled elsewhere, and an error planted in each folder proves that each is read.
"""

import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = ROOT / "pyproject.toml"


def tool(name: str, *arguments: str, cwd: Path) -> subprocess.CompletedProcess[str]:
    program = Path(sys.executable).with_name(name)
    return subprocess.run([program, *arguments], cwd=cwd, text=True, capture_output=True, check=False)


def mypy(tree: Path) -> subprocess.CompletedProcess[str]:
    return tool("mypy", "--strict", "--config-file", str(PROJECT), "h2coord", cwd=tree)


def main() -> None:
    folders = tomllib.loads(PROJECT.read_text())["tool"]["setuptools"]["package-dir"]
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch)
        places = [Path(package.replace(".", "/")) for package in folders]
        for place, folder in zip(places, folders.values(), strict=True):
            shutil.copytree(ROOT / folder, tree / place, dirs_exist_ok=True)

        checked = mypy(tree)
        print(checked.stdout + checked.stderr, end="")
        if checked.returncode:
            sys.exit(1)

        for place in places:
            (tree / place / "planted.py").write_text('wrong: int = ""\n')
        found = mypy(tree).stdout
        if unread := [str(place) for place in places if f"{place}/planted.py:1" not in found]:
            sys.exit(f"mypy missed the error planted in: {', '.join(unread)}")
        print(f"mypy found the error planted in each of {len(places)} folders")


if __name__ == "__main__":
    main()
