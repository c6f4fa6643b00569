import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from nlpepi.solver.substitution import Substitution, ordered_lu


@pytest.mark.parametrize("factorize", [ordered_lu, splu])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("compiled", [True, False])
def test_substitution_agrees_with_a_dense_solve(factorize, layout, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr("nlpepi.solver.substitution._compiled_loop", lambda: None)
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(50, 60)) * (rng.random((50, 60)) < 0.3)
    rows, columns = rng.permutation(50)[:40], rng.permutation(60)[:40]
    square, scale = whole[np.ix_(rows, columns)], rng.lognormal(size=40)
    factor = factorize(sparse.csc_array(scale[:, None] * square))
    solver = Substitution(factor, rows, columns, scale, whole.shape)

    forces, changes = rng.normal(size=(50, 7)), np.zeros((60, 7))
    changes[columns] = np.linalg.solve(square, forces[rows])
    assert solver.solve(layout(forces)) == pytest.approx(changes)
    assert solver.solve(layout(forces), np.tri(7)) == pytest.approx(changes @ np.tri(7))

    gradients, influence = rng.normal(size=(60, 3)), np.zeros((50, 3))
    influence[rows] = np.linalg.solve(square.T, gradients[columns])
    assert solver.solve_transposed(layout(gradients)) == pytest.approx(influence)
