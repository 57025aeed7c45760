"""Run mypy --strict and the import rules on the package as it installs.

In the repository's root, both would see only the h2coord/ folder, and could pass without reading the rest.
So the package is assembled elsewhere, and a mistake planted in each folder proves that each is read.
"""

import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = ROOT / "pyproject.toml"
# Each tool's arguments, and what it says of a folder's planted mistake.
CHECKS = {
    "mypy": (["--strict", "--config-file", PROJECT, "h2coord"], "{path}/planted.py:2"),
    "lint-imports": (["--config", PROJECT, "--no-cache"], "{package}.planted"),
}
MISTAKES = 'import h2coord.api\nwrong: int = ""\n'


def check(tool, tree):
    command = [Path(sys.executable).with_name(tool), *CHECKS[tool][0]]
    return subprocess.run(command, cwd=tree, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)


def main():
    folders = tomllib.loads(PROJECT.read_text())["tool"]["setuptools"]["package-dir"]
    paths = {package: package.replace(".", "/") for package in folders}
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch)
        for package, folder in folders.items():
            shutil.copytree(ROOT / folder, tree / paths[package], dirs_exist_ok=True)
        for tool in CHECKS:
            if (checked := check(tool, tree)).returncode:
                sys.exit(checked.stdout)

        for path in paths.values():
            (tree / path / "planted.py").write_text(MISTAKES)
        for tool, (_, complaint) in CHECKS.items():
            said = check(tool, tree).stdout
            if unread := [
                name for name, path in paths.items() if complaint.format(package=name, path=path) not in said
            ]:
                sys.exit(f"{tool} missed the mistake planted in: {', '.join(unread)}")
            print(f"{tool}: passed, and found the mistake planted in each of {len(paths)} folders")


if __name__ == "__main__":
    main()
