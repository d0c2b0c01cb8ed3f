"""Write the present format's fixtures: python -m tests.saved.write.

A file that exists is left alone: it stands for what users of that version hold.
"""

import dataclasses
import json
import pickle
from dataclasses import MISSING
from pathlib import Path

from sm_spatial.tools.records import CLASSES, stored_names
from sm_spatial.tools.saving import FORMAT_VERSION
from tests.saved.cases import CASES, build
from tests.saved.snapshot import snapshot


def saved_fields():
    """Each tag's fields; * marks one with a value per row, and = one with a default."""
    lines = []
    for tag, cls in sorted(CLASSES.items()):
        if not cls.__module__.startswith("sm_spatial"):
            continue
        names = list(stored_names(cls))
        if dataclasses.is_dataclass(cls):
            names = [
                f.name + "*" * bool(f.metadata) + "=" * (f.default is not MISSING)
                for f in dataclasses.fields(cls)
            ]
        lines.append(f"{tag}: {' '.join(sorted(names))}\n")
    return "".join(lines)


def main():
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    if not (folder / "fields.txt").exists():
        (folder / "fields.txt").write_text(saved_fields())
    for name, (_, data) in CASES.items():
        path = folder / f"{name}.pickle"
        if not path.exists():
            results = build(name)
            path.write_bytes(pickle.dumps(results, protocol=4))
            record = {"shows": snapshot(results, data())}
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
