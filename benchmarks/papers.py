"""Reproduce the five papers and print our figures beside theirs, disagreements included.

    python benchmarks/papers.py [MODEL ...]

Each paper's figures come from `rows()` in paper_<model>.py. The tables are Markdown.
"""

import argparse
import importlib
import traceback

PAPERS = {
    "switching": "Zeng and Ghanem",
    "golden": "Assimakis, Adam, Ktena and Manasis",
    "sir-grid": "Gaglione et al.",
    "seird": "Song et al.",
    "mixed-effects": "Liu and Guo",
}
COLUMNS = ("quantity", "paper", "ours", "note")


def cell(value):
    if value is None:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else str(value).replace("|", "\\|")


def table(rows):
    lines = [[name.title() for name in COLUMNS], *([cell(r.get(c)) for c in COLUMNS] for r in rows)]
    # The notes are left ragged, as one long note would stretch every line.
    widths = [*(max(len(line[at]) for line in lines) for at in range(len(COLUMNS) - 1)), 4]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(PAPERS)}")
    models = parser.parse_args().models or list(PAPERS)
    if unknown := [model for model in models if model not in PAPERS]:
        parser.error(f"no paper is called {unknown[0]!r}; choose from {', '.join(PAPERS)}")
    failed = []
    for model in models:
        print(f"\n## {model}: {PAPERS[model]}\n", flush=True)
        try:
            print(table(importlib.import_module(f"paper_{model.replace('-', '_')}").rows()))
        except Exception:
            traceback.print_exc()
            failed.append(model)
    if failed:
        raise SystemExit(f"\nFailed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
