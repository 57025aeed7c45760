"""A copy of the tree with an environment of its own, in which tests run and mutants are planted."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).parent
NODE_MODULES = "examples/node/node_modules"


def copy_tree(source, target):
    command = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(command, cwd=source, text=True).split("\0")[:-1]:
        if os.path.lexists(source / name):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(source / name, target / name, follow_symlinks=False)
    # Git ignores these, and the tests of the Node agent skip without them.
    if (source / NODE_MODULES).is_dir() and not (target / NODE_MODULES).exists():
        (target / NODE_MODULES).symlink_to(source / NODE_MODULES)


class Bench:
    def __init__(self, source, cleanup):
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mutants-"))).resolve()
        self.tree = folder / "tree"
        shutil.copytree(source, self.tree, symlinks=True)
        # Some tests set PYTHONPATH, so only an environment of its own can make every process import the copy.
        # It borrows our libraries by path, which leaves out the editable install.
        venv.create(folder / "venv", symlinks=True)
        site = Path(sysconfig.get_path("purelib", vars={"base": folder / "venv"}))
        (site / "h2coord").symlink_to(self.tree / "h2coord")
        shutil.copy(HERE / "tracer.py", site / "mutants_tracer.py")
        lines = [sysconfig.get_path("purelib"), "import mutants_tracer; mutants_tracer.start()"]
        (site / "mutants.pth").write_text("\n".join(lines))
        python = [folder / "venv/bin/python", "-P"]
        settings = {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": "", "TMPDIR": str(folder)}
        options = {"cwd": self.tree, "env": os.environ | settings, "text": True}
        where = subprocess.check_output([*python, "-c", "import h2coord.agents as a; print(a.__file__)"], **options)
        if not Path(where.strip()).resolve().is_relative_to(self.tree):
            sys.exit(f"The tests would import {where.strip()}, and not the copy.")
        # Ctrl-C does not reach the server. It ends what it has started once its stdin closes.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "start_new_session": True}
        self._server = cleanup.enter_context(subprocess.Popen([*python, HERE / "server.py"], **pipes, **options))
        cleanup.callback(self._server.stdin.close)

    def _ask(self, files, limits):
        print(json.dumps({"files": files, "limits": limits}), file=self._server.stdin, flush=True)
        return json.loads(self._server.stdout.readline())

    def trace(self, file):
        return self._ask([file], {})

    def run(self, limits):
        """Run these tests, each within its limit in seconds, until one fails or hangs."""
        return self._ask(sorted({test.partition("::")[0] for test in limits}), limits)

    @contextmanager
    def planted(self, file, code):
        original = (self.tree / file).read_text()
        self._write(self.tree / file, code)
        try:
            yield
        finally:
            self._write(self.tree / file, original)

    @staticmethod
    def _write(path, code):
        path.write_text(code)
        # Bytecode is trusted if the size and the second match, as they may for a mutant.
        for cached in path.parent.glob(f"__pycache__/{path.stem}.*"):
            cached.unlink()
