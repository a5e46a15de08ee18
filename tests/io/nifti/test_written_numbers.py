import json

import numpy as np
import pytest

import dkiscale as dk
from tests.support import files


def holding(values):
    dataset = dk.create_dataset(diffusion_tensor=np.ones((len(values), 1, 1, 6)))
    return dataset.assign(mine=(("i", "j", "k"), values[:, None, None])).chunk(i=1)


@pytest.mark.parametrize(
    ("dtype", "values", "written"),
    [
        ("int64", [1, 3_000_000_000], "int64"),
        ("int64", [1, -(2**31) - 1], "int64"),
        ("int64", [-(2**31), 2**31 - 1], "int32"),
        (">u4", [1, 3_000_000_000], "uint32"),
        ("uint64", [1, 2**64 - 1], "uint64"),
        ("int8", [-128, 127], "int8"),
        ("bool", [True, False], "uint8"),
        ("float16", [0.1, 65504], "float32"),
        ("float64", [1e300, 1e-300, 3_000_000_001], "float64"),
        ("longdouble", [1e300, 0.5], "float64"),
    ],
)
def test_no_number_is_changed_by_writing(dtype, values, written, tmp_path):
    values = np.array(values, dtype)
    (path,) = dk.write_nifti(holding(values), tmp_path, "mine")
    assert files.load(path).dtype == written
    assert files.load(path).ravel().tolist() == values.tolist()
    dk.write_store(holding(values), tmp_path / "a.zarr")
    assert dk.open_store(tmp_path / "a.zarr").mine.values.ravel().tolist() == values.tolist()


def test_attributes_that_are_not_finite_leave_valid_json(tmp_path):
    dataset = holding(np.ones(2)).assign_attrs(age=np.nan, nested={"top": [np.float32("inf"), 1]})
    dataset["mine"].attrs["range"] = np.array([-np.inf, 2])
    dk.write_store(dataset, tmp_path / "a.zarr")
    for path in tmp_path.rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    stored = dk.open_store(tmp_path / "a.zarr")
    assert (stored.age, stored.nested) == ("NaN", {"top": ["Infinity", 1]})
    assert stored.mine.attrs["range"] == ["-Infinity", 2]
