"""The example scenarios that come with the package."""

from pathlib import Path

from h2coord.scenario.table import ScenarioError, suggestion


def shipped_examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).with_name("examples").glob("*.toml"))}


def find_example(name: str, problem: str) -> Path:
    examples = shipped_examples()
    if name.lower() not in examples:
        fix = suggestion(name, examples) or f"The examples are: {', '.join(examples)}."
        raise ScenarioError(f"{name[:200]}: {problem}. {fix}")
    return examples[name.lower()]
