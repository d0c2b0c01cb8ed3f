"""The neighbours on the simulators' maps."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

from sm_spatial.tools.typing import FloatArray


def delaunay_links(points: FloatArray) -> sparse.csr_array:
    """Ones between points whose Voronoi cells touch, as regions' borders do."""
    corners = Delaunay(points).simplices
    cells = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    sides = sparse.csr_array((np.ones(corners.size), cells), (len(points),) * 2)
    return ((sides + sides.T) != 0).astype(float)
