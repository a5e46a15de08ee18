import pytest

import dkiscale as dk
from tests.support.pages import MARKUP


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """A fit in which volume 9 is spoilt, and slice 5 of volume 20 has dropped out."""
    scan = dk.simulate("brain", (24, 28, 12), snr=40, seed=1)[["dwi", "mask"]].compute()
    scan["dwi"][..., 9] *= 0.4
    scan["dwi"][:, :, 5, 20] *= 0.3
    result = dk.derive_maps(dk.fit(scan)).assign_attrs(warnings=[f"Look: {MARKUP}"])
    path = tmp_path_factory.mktemp("fit") / "scan.zarr"
    dk.write_store(result.assign(dwi=scan["dwi"]), path)
    return path
