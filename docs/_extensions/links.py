"""Links that the pages cannot hold, since they are read in the repository too.

A link to an example's script goes to its page in the gallery, and a public name in
backticks goes to its page in the reference.
"""

import re

from docutils import nodes
from sphinx import addnodes

import sm_spatial as sms

# The classes whose methods a page may name without the class.
_PANEL = ["DynamicSpatialGMMResults", "SimulatedPaths"]
OWNERS = {
    "likelihood": ["SpatialPanelMLResults", "SpatialPanelML"],
    "gmm": [*_PANEL, "DynamicSpatialGMM"],
    "bma": ["SpatialFilterBMAResults", "SpatialFilterBMA"],
    "continuous": ["CTStateSpaceResults", "CTStateSpace"],
    "cointegration": ["BootstrapPanelCointegrationResults", "PooledMeanGroupResults"],
    "car": ["CARRandomEffectsResults", "CARBayesResults", "CARRandomEffects"],
    "weights": ["SpatialWeights"],
    "results": _PANEL,
}
NAME = re.compile(r"(?:sms\.|res\.|w\.|\.)?([A-Za-z][\w.]*)(?:\(.*\))?")


def candidates(name, page):
    """The public objects that a name may stand for, in the order of preference."""
    owners = OWNERS.get(page.rpartition("/")[2], [])
    yield from (f"{owner}.{name}" for owner in owners)
    yield from (name, f"diagnostics.{name}", f"datasets.{name}")


def exists(path):
    found = sms
    for part in path.split("."):
        if not hasattr(found, part):
            return False
        found = getattr(found, part)
    return True


def link_names(app, doctree):
    page = app.env.docname
    for literal in list(doctree.findall(nodes.literal)):
        match = NAME.fullmatch(literal.astext())
        linked = nodes.reference | nodes.title | addnodes.pending_xref
        if not match or isinstance(literal.parent, linked) or "generated/" in page:
            continue
        if path := next(filter(exists, candidates(match[1], page)), None):
            target = {"refdomain": "py", "reftype": "obj", "refdoc": page}
            link = addnodes.pending_xref("", reftarget=f"sm_spatial.{path}", **target)
            literal.replace_self(link)
            link += literal


def link_examples(app, page, source):
    source[0] = re.sub(
        r"\]\(((?:\.\./)?)examples/(\w+)\.py\)", r"](\1gallery/\2.rst)", source[0]
    )


def setup(app):
    app.connect("source-read", link_examples)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
