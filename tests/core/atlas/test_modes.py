"""Against dense linear algebra on the specimens themselves."""

import numpy as np
import pytest

from dpfm_core import DpfmError
from dpfm_core.atlas.modes import inner_products, principal_modes, quality
from dpfm_core.formats.tables.groups import read_groups


def test_modes_and_quality_are_those_of_a_singular_value_decomposition(monkeypatch):
    monkeypatch.setattr("dpfm_core.atlas.modes._VALUES_AT_ONCE", 100)
    random = np.random.default_rng(0)
    shapes, shares = random.normal(size=(7, 40, 3)), random.dirichlet(np.ones(40))
    mean, flat = shapes.mean(axis=0), (shapes * np.sqrt(shares)[:, None]).reshape(7, -1)
    modes = principal_modes(shapes, mean, products := inner_products(shapes, mean, shares))
    singular = np.linalg.svd(flat - flat.mean(axis=0))[1][:6]
    np.testing.assert_allclose(modes.variances, singular**2 / 6)
    rebuilt = mean + np.tensordot(modes.scores, modes.directions, 1)
    np.testing.assert_allclose(rebuilt, shapes, atol=1e-5)

    measures, misses = quality(products, modes), []
    for out in range(7):
        others = np.delete(flat, out, axis=0)
        basis = np.linalg.svd(others - others.mean(axis=0))[2][:3]
        offset = flat[out] - others.mean(axis=0)
        misses.append(np.linalg.norm(offset - basis.T @ basis @ offset))
    assert measures.generalisation[3] == pytest.approx(np.mean(misses))
    assert measures.compactness[[0, -1]] == pytest.approx([0, 1])
    draws = random.normal(size=(2000, 3)) * np.sqrt(modes.variances[:3])
    drawn = (mean + np.tensordot(draws, modes.directions[:3], 1)) * np.sqrt(shares)[:, None]
    nearest = np.linalg.norm(drawn.reshape(2000, 1, -1) - flat, axis=2).min(axis=1)
    assert measures.specificity[3] == pytest.approx(nearest.mean(), rel=0.04)


@pytest.mark.parametrize(
    "text",
    [
        "007,wild\nb c,mutant\nd,wild\n",
        "007 wild\nb c mutant\nd wild\n",
        "Mouse\tStrain\n007.ply\twild\nB C\tmutant\nd\twild\ne\tNA\n",
        "\ufeffID;Sex\r\n007;wild\r\nb c;mutant\r\nd;wild\r\n",
        '"","group","age","specimen"\n"1","wild",3,"007"\n"2","mutant",4,"b c"\n"3","wild",5,"d"\n',
    ],
)
def test_groups_are_read_as_people_write_them(tmp_path, text):
    files = {name: f"{name}.ply" for name in ("007", "b c", "d", "e")}
    (path := tmp_path / "groups.csv").write_bytes(text.encode())
    assert read_groups(path, files) == {"wild": ["007", "d"], "mutant": ["b c"]}
    with pytest.raises(DpfmError, match="two groups, but has 1"):
        read_groups(path, {"d": "d.ply"})
