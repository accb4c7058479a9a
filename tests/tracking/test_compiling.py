"""Traced programs that are kept on disk."""

import shutil
from typing import NamedTuple

import jax
import numpy as np

from megjax.tracking.engine import compiling


class Pair(NamedTuple):
    total: jax.Array
    scaled: jax.Array


def test_a_program_is_traced_once_for_each_signature_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("MEGJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    traced = []

    @compiling.compiled("factor", kept=(Pair,))
    def function(values, *, shift, factor):
        traced.append(factor)
        return Pair(values.sum() + shift, factor * values)

    def as_in_a_new_process(values, factor):
        compiling._kept.cache_clear()
        result = function(values, shift=1.0, factor=factor)
        assert result.total == values.sum() + 1
        np.testing.assert_array_equal(result.scaled, factor * values)

    for values, factor in [(np.ones(3), 2), (np.arange(3.0), 2), (np.ones(3), 3), (np.ones(4), 3)]:
        as_in_a_new_process(values, factor)
    assert traced == [2, 3, 3]
    for path in (tmp_path / "traced").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    as_in_a_new_process(np.ones(3), 2)
    assert traced == [2, 3, 3, 2]

    compiling.load_last_program()
    (loading,) = compiling._loading.values()
    assert loading.result() is not None
    shutil.rmtree(tmp_path / "traced")
    as_in_a_new_process(np.ones(3), 2)
    assert traced == [2, 3, 3, 2]
