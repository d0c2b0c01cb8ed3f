"""Write the present format's fixtures: python -m tests.saved.write.

A file that exists is left alone: it stands for what users of that version hold.
"""

import importlib
import json
import pickle
from pathlib import Path

import sm_spatial as sms
from sm_spatial.base.saving import FORMAT_VERSION
from tests.contract import ModelContract
from tests.gmm.cases import short_fit
from tests.saved.snapshot import snapshot
from tests.support import ROOT, delaunay, quiet


def contracts():
    for path in sorted(ROOT.glob("tests/*/test_contract.py")):
        module = importlib.import_module(f"tests.{path.parent.name}.test_contract")
        for name, cls in list(vars(module).items()):
            if name.startswith("Test") and issubclass(cls, ModelContract):
                yield f"{path.parent.name}-{name.removeprefix('Test')}", cls()


def examples():
    """(name, object, new data or None) for each kind of saved object."""
    for name, contract in contracts():
        formula = contract.with_regressor(f"center({contract.regressor})")
        yield name, contract.refit(formula=formula), contract.data()
    yield "gmm-paths", short_fit()[0].get_forecast(2, draws=20, rng=0), None
    weights = delaunay(30).normalize("row")
    trend = weights.sparse @ weights.ids.to_numpy()
    yield (
        "bma-filter",
        sms.EigenvectorFilter(weights.sparse @ trend, None, weights).fit(),
        None,
    )


def main():
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    with quiet():
        for name, results, data in examples():
            path = folder / f"{name}.pickle"
            if path.exists():
                continue
            path.write_bytes(pickle.dumps(results, protocol=4))
            columns = None if data is None else data.to_dict("list")
            record = {"shows": snapshot(results, data), "data": columns}
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
