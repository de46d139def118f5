"""Show how the frozen fits differ from their record, and record chosen ones again.

    python -m tests.frozen.record "ivqr-fe-*" "*-dask-*"    # print the differences
    python -m tests.frozen.record --write "ivqr-fe-*"       # and accept them

The record began as the answers of release 0.2, so analytic errors are found with
``small_sample=False``. Accept a difference only if it is meant, and give the reason in the commit.
Cases that agree with the record are left as they stand.
"""

import argparse
import json
from fnmatch import fnmatchcase
from pathlib import Path

from tests.frozen import faults, fits
from tests.frozen.answers import answers_of, differences

FOLDER = Path(__file__).parent / "recorded"
NAMED_CASES = [pair for group in fits.GROUPS + faults.GROUPS for pair in group()]
CASES = {name: case.textbook() for name, case in NAMED_CASES}


def read():
    """Return the recorded answers by the name of their case."""
    records = {}
    for path in FOLDER.glob("*.json"):
        records |= json.loads(path.read_text("utf-8"))
    return records


def write(records):
    """Write a file for each estimator and a line for each question, so that changes merge."""
    by_estimator = {}
    for name in sorted(records.keys() & CASES.keys()):
        lines = [
            f" {json.dumps(question)}: {json.dumps([_rounded(each) for each in answer])}"
            for question, answer in records[name].items()
        ]
        entry = f"{json.dumps(name)}: {{\n" + ",\n".join(lines) + "\n}"
        by_estimator.setdefault(name.split("-")[0], []).append(entry)
    for estimator, entries in by_estimator.items():
        text = "{\n" + ",\n".join(entries) + "\n}\n"
        (FOLDER / f"{estimator}.json").write_text(text, "utf-8")


def _rounded(value):
    return value if isinstance(value, str) else float(f"{value:.12g}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("patterns", nargs="+", help="names of cases, with * for any text")
    parser.add_argument("--write", action="store_true", help="record the cases that differ")
    arguments = parser.parse_args()
    chosen = [name for name in CASES if any(fnmatchcase(name, each) for each in arguments.patterns)]
    if not chosen:
        parser.error("no case has such a name")
    records, changed = read(), {}
    for name in chosen:
        found = answers_of(CASES[name])
        if name not in records:
            lines = ["not yet recorded"]
        else:
            lines = differences(records[name], found, CASES[name].tolerance)
        if lines:
            print(name, *lines, sep="\n    ", flush=True)
            changed[name] = found
    print(f"{len(changed)} of {len(chosen)} cases differ from the record.")
    if arguments.write:
        write(records | changed)


if __name__ == "__main__":
    main()
