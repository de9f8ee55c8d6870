"""The warnings of a run that has hardly left its first basin."""

import numpy as np
from helpers import angles

from torch_ttmetad import PMF
from torch_ttmetad.analysis.diagnostics import CVSummary, _cv_warnings
from torch_ttmetad.analysis.landscape.basins import find_basins


def test_one_stray_frame_neither_hides_the_unvisited_range_nor_blames_the_deep_basin():
    depth, (axis,) = np.full(36, np.inf), angles(1)[0].axes
    depth[5:10], depth[12] = [3, 1, 0, 1, 3], 7
    pmf = PMF((axis,), (np.arange(36.0),), depth, np.zeros(36))
    basins = find_basins(depth, True, np.array([7, 7, 12, 7]), np.zeros(4))
    seldom, never = _cv_warnings([CVSummary(axis, True, pmf, basins, 0, 0, 0)])
    assert seldom.endswith("x0 (at 12, entries: 1)")
    assert never.endswith("x0 (78% unvisited)")
