import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import dkiscale
from dkiscale.base import kernel_cache
from dkiscale.base.jit import helper, kernel

PROGRAM = """
import numpy as np
from dkiscale.maps.eigenframe import _decompose, eigensystem
from dkiscale.maps.voxels import Voxels
tensor = np.array([[2.0, 2, 1, 1, 0, 0]]).T
values = eigensystem(Voxels({"diffusion_tensor": tensor, "fit_flags": np.zeros(1)}, "exact")).values
print(round(values[0, 0], 9), "cached" if _decompose.stats.cache_hits else "compiled")
"""

EIGENVECTORS = """
import numpy as np
from dkiscale.maps.eigenframe import eigensystem
from dkiscale.maps.voxels import Voxels
tensor = np.random.default_rng(0).random((6, 100)) + np.repeat([2, 0], 3)[:, None]
voxels = Voxels({"diffusion_tensor": tensor, "fit_flags": np.zeros(100)}, "exact")
print(np.concatenate([np.ravel(part) for part in eigensystem(voxels)]).tolist())
"""


def test_a_run_that_compiles_gives_the_bits_of_later_runs(tmp_path):
    options = {"env": {**os.environ, "DKISCALE_CACHE_DIR": str(tmp_path)}, "text": True}
    first, later = (
        subprocess.check_output([sys.executable, "-c", EIGENVECTORS], **options) for _ in range(2)
    )
    assert first.split() == later.split()


def test_cache_survives_races_damage_and_edits_to_callees(tmp_path):
    package, cache = tmp_path / "dkiscale", tmp_path / "cache"
    shutil.copytree(Path(dkiscale.__file__).parent, package)

    def run(copies=1):
        options = {"cwd": tmp_path, "env": {**os.environ, "DKISCALE_CACHE_DIR": str(cache)}}
        processes = [
            subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE, **options)
            for _ in range(copies)
        ]
        return [process.communicate()[0].decode().split() for process in processes]

    assert sorted(run(copies=3)) == [["3.0", "cached"], ["3.0", "cached"], ["3.0", "compiled"]]
    assert run() == [["3.0", "cached"]]

    (file,) = cache.iterdir()
    file.write_bytes(file.read_bytes()[:-20])
    assert run() == [["3.0", "compiled"]]
    assert run() == [["3.0", "cached"]]

    file.chmod(0o666)
    assert run() == [["3.0", "compiled"]]
    assert not file.stat().st_mode & 0o022

    callee = package / "math" / "eigen.py"
    callee.write_text(callee.read_text().replace("_SWEEPS = 5", "_SWEEPS = 0"))
    assert run() == [["2.0", "compiled"]]


OUTSIDE = """
from dkiscale.base.jit import kernel
from constants import FACTOR
@kernel
def scaled(x):
    return FACTOR * x
"""


@pytest.mark.parametrize("name", ["__main__", "my_module", "dkiscale.my_plugin"])
def test_a_kernel_outside_the_package_follows_edits(name, monkeypatch):
    for factor in (2, 3):
        monkeypatch.setitem(sys.modules, "constants", SimpleNamespace(FACTOR=factor))
        space = {"__name__": name}
        exec(OUTSIDE, space)
        assert space["scaled"](5) == 5 * factor


@pytest.fixture
def folder_for(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def find(chosen):
        monkeypatch.setenv("DKISCALE_CACHE_DIR", str(chosen))
        return kernel_cache.cache_folder.__wrapped__()

    return find


@pytest.mark.parametrize("mode", [0o775, 0o757, 0o1777])
def test_a_folder_that_others_can_write_holds_a_private_one(tmp_path, folder_for, mode):
    shared, name = tmp_path / "shared", f"dkiscale-kernels-{os.geteuid()}"
    assert folder_for(shared) == shared
    shared.chmod(mode)
    assert folder_for(shared) == shared / name
    assert not (shared / name).stat().st_mode & 0o077
    (shared / name).chmod(mode)
    assert folder_for(shared) == tmp_path / name
    (tmp_path / name).rmdir()
    (tmp_path / name).symlink_to(tmp_path)
    assert folder_for(shared) is None


@pytest.mark.parametrize(("owner", "trusted"), [(0, True), (1000, True), (1001, False)])
def test_only_the_user_and_root_are_trusted(owner, trusted, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert kernel_cache._trusted(SimpleNamespace(st_uid=owner, st_mode=0o755)) == trusted


def test_the_usual_folder_follows_xdg(tmp_path, folder_for, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert folder_for("") == tmp_path / "xdg" / "dkiscale"


def test_a_helper_may_not_return_an_array_that_it_only_borrows():
    @helper
    def first_row(table):
        return table[0], 1

    with pytest.raises(TypeError, match="must not return an array"):
        kernel(lambda table: first_row(table)[0].sum())(np.ones((2, 2)))
