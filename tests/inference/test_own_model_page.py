import re
from pathlib import Path

import numpy as np

PAGE = Path(__file__).parents[2] / "docs" / "own-model.md"


def test_the_page_runs_and_its_samplers_agree():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)), names)
    paths, chains = np.asarray(names["paths"]), np.asarray(names["chains"].paths)[:, :, 1:]
    # Each side has over 400 effective draws.
    assert np.all(
        np.abs(paths.mean(axis=1) - chains.mean(axis=(0, 1))) < 4 * np.sqrt(2 / 400) * paths.std(axis=1)
    )
    assert names["rhat"] < 1.05
    assert names["fields"].shape == (15, 40)
    assert len(names["found"]) == 6
    assert np.linalg.norm(names["found"] - names["place"], axis=1).max() < 3
