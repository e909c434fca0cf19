"""What is notable about a mesh reaches all that a user reads of a run."""

import pytest

from spde_core import open_results, run_study
from tests.spaces.mesh_builders import block


def test_a_crack_is_in_the_warnings_the_table_and_the_summary(tmp_path):
    path = block(2).cut(lambda x, y: y < 0.5).saved(tmp_path / "a.msh")
    study = {"paths": 2, "equation": {"mesh": str(path), "noise": 0}, "statistics": {"n": 2}}
    with pytest.warns(Warning, match="crack") as caught:
        folder = run_study(study, directory=tmp_path, progress=False).folder
    assert "cracked-mesh" in [getattr(record.message, "code", None) for record in caught]
    results = open_results(folder)
    assert results.tables["statistics"]["notes"].str.contains("has a crack near").all()
    assert "has a crack near" in results._repr_html_()
