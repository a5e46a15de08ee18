"""Writes docs/reference/catalogue.md from the declarations in the code."""

from pathlib import Path

from dkiscale.pipeline.jobs.catalogue import catalogue

PAGE = Path(__file__).resolve().parents[1] / "reference/catalogue.md"


def render() -> str:
    lines = ["# Catalogue", "", "Everything that can be chosen by name. `dkiscale list` prints it."]
    for title, (headings, *rows) in catalogue().items():
        lines += [
            "",
            f"## {title}",
            "",
            f"| {' | '.join(headings)} |",
            "|---" * len(headings) + "|",
        ]
        lines += [f"| `{name}` | {' | '.join(cells)} |" for name, *cells in rows]
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    PAGE.write_text(render())
