"""Write the present format's fixtures: python -m tests.saved.write.

A file that exists is left alone: it stands for what users of that version hold.
"""

import json
import pickle
from pathlib import Path

from sm_spatial.tools.saving import FORMAT_VERSION
from tests.saved.cases import CASES, build
from tests.saved.snapshot import snapshot


def main():
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, (_, data) in CASES.items():
        path = folder / f"{name}.pickle"
        if not path.exists():
            results = build(name)
            path.write_bytes(pickle.dumps(results, protocol=4))
            record = {"shows": snapshot(results, data())}
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
