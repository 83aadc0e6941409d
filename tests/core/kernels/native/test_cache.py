import json
from importlib import import_module

import numpy as np
import pytest

from corestream.kernels import powers
from corestream.kernels.native import ahead, cache, levels
from corestream.kernels.native.calling import Compiled, Entry

NAME = "search.plant"
KEPT = Compiled(NAME, ["u1:3F"], None, 0, [[8, "exp", 0]], b"machine\ncode")

pytestmark = pytest.mark.skipif(not levels.IS_SUPPORTED, reason="numba keeps the kernels here")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_a_kernel_is_found_by_its_name_and_arguments():
    cache.keep(KEPT)
    assert cache.find(NAME, ["u1:3F"]) == KEPT
    assert cache.find(NAME, ["u1:3C"]) is None
    assert cache.find("search.descend", ["u1:3F"]) is None


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data[:-1] + b"!", lambda _: b""])
def test_a_damaged_file_is_not_run(folder, damage):
    cache.keep(KEPT)
    (path,) = folder.rglob("*.bin")
    path.write_bytes(damage(path.read_bytes()))
    assert cache.find(NAME, KEPT.arguments) is None


def test_code_for_a_richer_processor_is_never_taken(folder, monkeypatch):
    monkeypatch.setattr(cache, "AHEAD", str(folder))
    monkeypatch.setattr(cache, "levels_here", lambda: ["avx512", "avx2", "sse2"])
    cache.write(folder / "avx512vnni", KEPT._replace(start=1))
    assert cache.find(NAME, KEPT.arguments) is None
    cache.write(folder / "avx2", KEPT)
    assert cache.find(NAME, KEPT.arguments) == KEPT


def test_numbas_target_caps_the_level_and_never_raises_it(monkeypatch):
    def here(target):
        monkeypatch.setenv("NUMBA_CPU_NAME", target)
        return levels.levels_here.__wrapped__()

    every = here("")
    assert here("x86-64") == ["sse2"]
    assert here("x86-64-v3") == [name for name in every if name in ("avx2", "sse2")]
    assert here("x86-64-v4") == here("znver3") == every


@pytest.mark.parametrize("level", levels.LEVELS)
def test_each_level_compiles_and_those_of_this_processor_agree(level):
    compiled = powers.coordinate_costs.compile(["f8:2C", "f8:1C", "f8:1C", "f8"], level)
    assert compiled.image
    if level in levels.levels_here():
        arrays = np.arange(40.0).reshape(2, 20), np.ones(2), np.zeros(20)
        costs = Entry(compiled)([*map(id, arrays), 1.25])
        np.testing.assert_allclose(costs, (arrays[0] ** 1.25).sum(axis=0), rtol=1e-7)


@pytest.mark.parametrize(
    ("changed", "is_stale"),
    [("search", True), ("lanes", True), ("vectors", True), ("native.entries", True), ("tensor", False)],
)
def test_a_change_to_any_source_of_a_kernel_makes_it_stale(monkeypatch, changed, is_stale):
    cache.keep(KEPT)
    real = cache._source_checksum
    monkeypatch.setattr(
        cache, "_source_checksum", lambda module: "new" if module == changed else real(module)
    )
    assert (cache.find(NAME, KEPT.arguments) is None) == is_stale


def test_the_usual_kernels_exist():
    for line in ahead.USUAL.read_text().splitlines():
        name, _, kinds = line.partition(" ")
        module, function = name.split(".")
        code = getattr(import_module(f"corestream.kernels.{module}"), function).__wrapped__.__code__
        assert code.co_argcount == len(json.loads(kinds)), f"{name} has changed. Run: make kernels"
