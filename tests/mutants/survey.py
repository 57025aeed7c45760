"""Which tests reach which lines, and the order in which to try them on a mutant."""

import json
import linecache
import zlib
from collections import Counter
from pathlib import Path

# These are slow, or test other folders. Leaving a test out can only spare a mutant.
LEFT_OUT = "tests/relay tests/scenario/files tests/cli tests/report/test_figures.py tests/launch/test_cluster.py"
LEFT_OUT += " tests/launch/test_schedulers.py tests/test_docs.py tests/test_editors.py tests/test_install.py"


def mark(file, line):
    """A line is known by its text, so a survey outlasts edits to the lines around it."""
    return zlib.crc32(f"{file} {line.strip()}".encode())


def test_files(tree):
    files = sorted(str(path.relative_to(tree)) for path in tree.glob("tests/**/test_*.py"))
    return [file for file in files if not file.startswith(tuple(LEFT_OUT.split()))]


def survey(bench, file, store):
    """The passing tests of one file. They are traced again only if that file has changed."""
    version = zlib.crc32((bench.tree / file).read_bytes())
    saved = store / f"{file.replace('/', '.')}.{version}.json"
    if not saved.exists():
        print(f"Tracing {file}", flush=True)
        tests = {}
        for outcome in bench.trace(file):
            if outcome["result"] == "passed":
                tests[outcome["test"]] = _summarise(outcome, bench.tree) | {"version": version}
            elif outcome["result"] != "skipped":
                print(f"Left out, as it {outcome['result']} with no mutant: {outcome['test']}", flush=True)
        if not tests:
            return {}
        saved.write_text(json.dumps(tests))
    tests = json.loads(saved.read_text())
    return {name: test | {"marks": set(test["marks"])} for name, test in tests.items()}


def _summarise(outcome, tree):
    entries = [entry.split(" ", 2) for entry in outcome["trace"]]
    files = {path: Path(path).resolve() for path in {entry[2] for entry in entries}}
    files = {path: str(real.relative_to(tree)) for path, real in files.items()}
    return {
        # The time on the clock grows with the load, but the CPU's leaves out waiting and killed processes.
        "cost_s": max(outcome["cpu_s"], outcome["wall_s"] / 4, 0.01),
        "wall_s": outcome["wall_s"],
        "processes": len({entry[0] for entry in entries}),
        "files": sorted(files.values()),
        "marks": sorted({mark(files[path], linecache.getline(path, int(row))) for _, row, path in entries}),
    }


def ranked(tests, file, line, kills):
    """The tests that reach a line, by cost over promise. `kills` counts each test's kills in that file."""
    wanted = mark(file, line)
    reaching = [name for name, test in tests.items() if wanted in test["marks"]]
    # No test is seen to reach a constant or a decorator, which runs on import.
    reaching = reaching or [name for name, test in tests.items() if file in test["files"]]
    near = (f"tests/{Path(file).parent.name}/", "tests/features/")
    variants = Counter()
    scores = {}
    for name in sorted(reaching, key=lambda name: (-kills[name], tests[name]["cost_s"])):
        # A test's further parameters add less and less.
        function = name.partition("[")[0]
        variants[function] += 1
        promise = (1 + 4 * kills[name]) * (8 if name.startswith(near) else 1) / variants[function]
        scores[name] = (tests[name]["cost_s"] + 0.05) / promise
    return sorted(scores, key=scores.get)
