"""Rewrites the result tables of the README and the docs from the numbers that runs stored.

    python docs/tables.py                      # rewrites every table
    python docs/tables.py --take rb=runs/rb    # first copies a run's numbers to docs/results/rb.json

--take NAME=SOURCE accepts a work folder, whose studies become NAME.STUDY.json; a JSON file; or a text file with the
table that a benchmark printed.

To add a table, write a function under `@table` in any module of docs/tabling/, and put these two lines in a page. The
words after the function's name are its arguments.

    <!-- table: window_errors rb cylinder -->
    <!-- end of table -->
"""

import argparse
import sys
from pathlib import Path

from tabling import pages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--take", action="append", default=[], metavar="NAME=SOURCE", help="may be given repeatedly")
    parser.add_argument("--check", action="store_true", help="changes no page, and fails if a table is out of step")
    options = parser.parse_args()
    try:
        for name, _, source in (pair.partition("=") for pair in options.take):
            print("Stored", *pages.take(name, Path(source)))
        drafts = [pages.draft(path) for path in pages.paths()]
    except pages.Fault as fault:
        sys.exit(f"Error: {fault}")
    stale = [draft for draft in drafts if draft.changed]
    if options.check and stale:
        sys.exit(f"Out of step with docs/results/: {', '.join(d.path.name for d in stale)}. Run python docs/tables.py.")
    for draft in stale:
        draft.path.write_text(draft.text, "utf-8")
        print("Rewrote", draft.path.name)


if __name__ == "__main__":
    main()
