"""Plant a seeded sample of Cosmic Ray's mutants in a copy of the tree, and count those that the tests kill.

`make mutants` runs this. It resumes from .mutants/, and tries the survivors again on tests that they have not met.
"""

import argparse
import difflib
import hashlib
import json
import queue
import signal
import sys
import tempfile
import tomllib
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from bench import HERE, Bench, copy_tree
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names
from survey import ranked, survey, test_files

ROOT = HERE.parent.parent
STORE = ROOT / ".mutants"
FOLDERS = ("agents", "coordinator", "h2coord/laws", "h2coord/theory", "h2coord/metrics", "h2coord/devices")


@dataclass
class Mutant:
    name: str
    file: str
    source: str
    row: int
    operator: str
    occurrence: int

    def code(self):
        return mutate_code(self.source, get_operator(self.operator)(), self.occurrence)

    def diff(self):
        lines = difflib.unified_diff(self.source.splitlines(), self.code().splitlines(), n=0, lineterm="")
        return "\n".join([f"{self.name} {self.file}:{self.row}", *list(lines)[3:]])


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:10]


def is_left_out(node):
    """Annotations do not run, and no other operator compiles in place of the stars of `*args` or `**options`."""
    if node in ("*", "**") and node.parent.type not in ("term", "power"):
        return True
    while node.parent:
        before = node.get_previous_sibling()
        if before == "->" or (before == ":" and node.parent.type in ("tfpdef", "annassign")):
            return True
        node = node.parent
    return False


def places_in(source):
    """Each mutant's row, operator and occurrence. Finding them all takes 20 s, so they are kept."""
    saved = STORE / "places" / f"{digest(source)}.json"
    if not saved.exists():
        nodes = list(ast_nodes(get_ast(source)))
        places = []
        for name in operator_names():
            if not get_operator(name).arguments():
                operator = get_operator(name)()
                found = [(node, start[0]) for node in nodes for start, _ in operator.mutation_positions(node)]
                places += [(row, name, index) for index, (node, row) in enumerate(found) if not is_left_out(node)]
        saved.write_text(json.dumps(places))
    return json.loads(saved.read_text())


def mutants_of(tree, file):
    """A mutant is named after the text of its line, so it keeps its name when other lines change."""
    source = (tree / file).read_text()
    lines = source.splitlines()
    repeats = Counter()
    for row, operator, occurrence in places_in(source):
        text = lines[row - 1].strip()
        repeats[text, operator] += 1
        yield Mutant(digest(file, text, operator, repeats[text, operator]), file, source, row, operator, occurrence)


class Trials:
    """What has become of each mutant. A record has the tests that it passed, and then its killer."""

    def __init__(self, tests, budget_s):
        self.tests = tests
        self.budget_s = budget_s
        self.log = STORE / "trials.jsonl"
        self.log.touch()
        self.records = {record["name"]: record for record in map(json.loads, self.log.read_text().splitlines())}
        self.kills = defaultdict(Counter)
        for record in self.records.values():
            self.kills[record["file"]][record["killer"]] += 1
        self.sound = set()

    def killer(self, mutant):
        return self.records.get(mutant.name, {}).get("killer")

    def judge(self, bench, mutant):
        passed = self.records.get(mutant.name, {}).get("passed", {})
        limits = self._choose(mutant, passed)
        killer = None
        result = "alive"
        while limits and not killer:
            with bench.planted(mutant.file, mutant.code()):
                outcomes = bench.run(limits)
            passed |= {one["test"]: self.tests[one["test"]]["version"] for one in outcomes if one["result"] == "passed"}
            suspect = next((one for one in outcomes if one["result"] in ("failed", "hung")), None)
            if not suspect:
                break
            if self._confirm(bench, mutant, suspect, limits[suspect["test"]]):
                killer = suspect["test"]
                result = suspect["result"]
            tried = {one["test"] for one in outcomes}
            limits = {test: limit_s for test, limit_s in limits.items() if test not in tried}
        record = {"name": mutant.name, "file": mutant.file, "result": result, "killer": killer, "passed": passed}
        self.records[mutant.name] = record
        self.kills[mutant.file][killer] += 1
        with self.log.open("a") as log:
            log.write(json.dumps(record) + "\n")
        print(f"{mutant.name} {mutant.file}:{mutant.row} {killer or 'alive'}", flush=True)

    def _choose(self, mutant, passed):
        """The tests to try within the budget, each with its time-out."""
        line = mutant.source.splitlines()[mutant.row - 1]
        limits = {}
        left_s = self.budget_s
        for name in ranked(self.tests, mutant.file, line, self.kills[mutant.file]):
            test = self.tests[name]
            if left_s > 0 and passed.get(name) != test["version"]:
                limits[name] = 10 + 5 * test["wall_s"]
                left_s -= test["cost_s"]
        return limits

    def _confirm(self, bench, mutant, suspect, limit_s):
        """Whether the mutant is to blame, and not the test or the machine's load."""
        test = suspect["test"]
        if suspect["result"] == "hung" or test not in self.sound:
            control = bench.run({test: limit_s})
            if [one["result"] for one in control] != ["passed"] or control[0]["wall_s"] > limit_s / 3:
                print(f"No verdict, as this fails or is slow with no mutant too: {test}", flush=True)
                return False
            self.sound.add(test)
        has_crashed = suspect["result"] == "failed" and "wall_s" not in suspect
        if self.tests[test]["processes"] <= 1 and not has_crashed:
            return True
        # A test of several processes may have lost a race, and a crash may be due to another test's file.
        with bench.planted(mutant.file, mutant.code()):
            return any(one["result"] in ("failed", "hung") for one in bench.run({test: limit_s}))


def report(sample, trials, equivalent, total):
    killed = [mutant for mutant in sample if trials.killer(mutant)]
    spared = [mutant for mutant in sample if not trials.killer(mutant)]
    alive = [mutant for mutant in spared if mutant.name not in equivalent]
    for mutant in sorted(alive, key=lambda mutant: (mutant.file, mutant.row)):
        print(f"\n{mutant.diff()}")
    print(f"\nOf {len(sample)} mutants out of {total}, {len(killed)} died and {len(alive)} survived.")
    for kind, count in Counter(equivalent[mutant.name] for mutant in spared if mutant.name in equivalent).items():
        print(f'{count} more are listed as "{kind}" in equivalent.toml.')
    print(f"Leaving out the equivalent, {len(killed) / max(len(killed) + len(alive), 1):.1%} died.")


def main(options, cleanup):
    # The copy is taken once, so the checkout may be edited meanwhile.
    tree = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mutants-")))
    copy_tree(ROOT, tree)
    for name in ("places", "tests"):
        (STORE / name).mkdir(parents=True, exist_ok=True)
    files = sorted(str(path.relative_to(tree)) for folder in FOLDERS for path in (tree / folder).rglob("*.py"))
    mutants = [mutant for file in files for mutant in mutants_of(tree, file)]
    # An order by hash is uniformly random, and an edit changes the sample only in the lines that it touches.
    sample = sorted(mutants, key=lambda mutant: digest(options.seed, mutant.name))[: options.sample]
    listed = tomllib.loads((HERE / "equivalent.toml").read_text())
    equivalent = {name: kind for kind, reasons in listed.items() for name in reasons}

    pool = ThreadPoolExecutor(options.jobs)
    cleanup.callback(pool.shutdown, cancel_futures=True)
    benches = queue.SimpleQueue()
    for _ in range(options.jobs):
        benches.put(Bench(tree, cleanup))

    def on_benches(work, items):
        def on_one(item):
            bench = benches.get()
            try:
                return work(bench, item)
            finally:
                benches.put(bench)

        return list(pool.map(on_one, items))

    surveys = on_benches(lambda bench, file: survey(bench, file, STORE / "tests"), test_files(tree))
    trials = Trials({name: test for tests in surveys for name, test in tests.items()}, options.budget)
    pending = [mutant for mutant in sample if not trials.killer(mutant) and mutant.name not in equivalent]
    if options.only:
        pending = [mutant for mutant in pending if mutant.name in options.only]
    else:
        pending = [mutant for mutant in pending if mutant.name not in trials.records] or pending
    on_benches(trials.judge, pending)
    report(sample, trials, equivalent, len(mutants))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=int, default=300, help="how many mutants to draw")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1, help="how many mutants to try at once")
    parser.add_argument("--budget", type=float, default=10, help="seconds of tests for each mutant")
    parser.add_argument("--only", nargs="*", help="names of the sample's mutants to try")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as stack:
            main(parser.parse_args(), stack)
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run it again to resume.")
