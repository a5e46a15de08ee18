import subprocess
import sys

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.base.errors import Finding
from dkiscale.io.store.stored import open_stored
from dkiscale.math.sphere import spiral
from dkiscale.report.scan_page import scan_page
from dkiscale.report.verdict import LOOK, SOUND, UNUSABLE, Verdict, judge_store, judge_summary
from docs.scripts import verdicts
from tests.support import files
from tests.support.faulty_scans import real_scan, write


def judged(scan, folder, estimator="bayes"):
    dk.write_store(dk.derive_maps(dk.fit(scan, estimator), "mk"), folder / "s.zarr", overwrite=True)
    return judge_store(open_stored(folder / "s.zarr"))


def brain(snr=40, **table):
    return dk.simulate("brain", (16, 20, 8), snr=snr, seed=2, **table)[["dwi", "mask"]].compute()


@pytest.mark.parametrize("name", files.REAL_SCANS)
def test_real_scans_are_sound(name, tmp_path):
    stored = verdicts.fitted(real_scan(name), tmp_path / "scan")
    assert judge_store(stored) == Verdict(SOUND)
    page = scan_page(stored)
    assert "Verdict: sound" in page and 'id="remedy"' not in page
    enough = name.startswith("mrtrix")  # The others have one slice, two, or 600 voxels.
    assert ("axes as given" in page) == enough != ("Undecided" in page)


@pytest.mark.parametrize("plant", verdicts.FAULTS.values())
def test_each_fault_is_found_in_a_real_scan(plant, tmp_path):
    planted = plant(real_scan("mrtrix-msmt"), np.random.default_rng(0))
    assert verdicts.outcome(planted, tmp_path / "scan") == verdicts.FOUND
    page = scan_page(open_stored(tmp_path / "scan/scan.zarr"))
    evidence = page.partition('<li><a href="#')[2].partition('"')[0]
    assert evidence and f'id="{evidence}"' in page


def test_the_terminal_names_the_volumes_and_its_option_mends_the_scan(tmp_path):
    scan = real_scan("mrtrix-msmt")
    scan.signal[..., 20] *= 0.4
    for k, volume, factor in ((3, 58, 0.2), (5, 63, 0.3), (8, 77, 0.25)):
        scan.signal[:, :, k, volume] *= factor
    dwi, mask = write(scan, tmp_path)
    fit = ("fit", dwi, "--mask", mask, "--out", tmp_path / "out", "--overwrite")
    said = files.run(*fit, "--exclude", 7).stdout
    assert "Verdict: look. Volume 20 is spoilt throughout; 58, 63 and 77 each lose a slice." in said
    assert said.split()[-2:] == ["--exclude", "7,20,58,63,77"]
    assert files.run(*fit, *said.split()[-2:]).stdout.endswith("Verdict: sound.\n")


@pytest.mark.parametrize("estimator", ["bayes", "wls"])
def test_a_volume_that_moved_or_is_too_bright_is_found(estimator, tmp_path):
    scan = brain()
    scan["dwi"][..., 12] = np.roll(scan["dwi"].values[..., 12], 2, axis=0)
    scan["dwi"][:, :, 4, 50] *= 2
    verdict = judged(scan, tmp_path, estimator)
    assert verdict.exclude == (12, 50) and "50 is too bright in a slice" in verdict.words


def test_no_suggestion_would_have_the_fit_refused(tmp_path):
    bval = np.repeat([0, 1000, 2000], [3, 15, 15])
    scan = brain(bval=bval, bvec=np.vstack([np.zeros((3, 3)), spiral(15), spiral(15)]))
    for k, volume in enumerate([4, 19], 3):  # One direction, on both shells.
        scan["dwi"][:, :, k, volume] *= 0.2
    verdict = judged(scan, tmp_path, "robust")
    assert len(verdict.exclude) < 2 and "the fit cannot do without" in verdict.words
    dk.fit(scan.drop_isel(volume=list(verdict.exclude)), "robust")
    with pytest.raises(dk.InputError):
        dk.fit(scan.drop_isel(volume=[4, 19]), "robust")


@pytest.mark.parametrize(("snr", "level"), [(4, UNUSABLE), (10, LOOK), (25, SOUND)])
def test_the_verdict_falls_with_the_snr(snr, level, tmp_path):
    verdict = judged(brain(snr), tmp_path)
    assert (verdict.level, verdict.volumes) == (level, "all" * (level == UNUSABLE))
    assert Verdict.decoded(verdict.encoded()) == verdict


def test_a_mask_that_was_changed_since_reading_is_not_blamed(tmp_path):
    scan = real_scan("mrtrix-msmt")
    dwi, mask = write(verdicts.partial_mask(scan, np.random.default_rng(0))[0], tmp_path)
    opened = dk.open_dwi(dwi, mask=mask)
    assert "the mask leaves out" in judged(opened, tmp_path).words
    assert judged(opened.assign(mask=(opened["mask"].dims, scan.mask)), tmp_path).level == SOUND


def test_a_record_of_the_first_release_is_judged_by_what_it_kept():
    mended = [Finding(code, "", "it is left out.") for code in ("blank-volume", "odd-baseline")]
    assert judge_summary({"snr": 30, "worst_slice_percent": 9}, mended) == Verdict(SOUND)
    verdict = judge_summary({"snr": 30, "worst_slice_percent": 80}, [])
    assert (verdict.level, verdict.volumes) == (LOOK, "")


def test_volumes_are_left_out_for_being_spoilt_and_never_from_resampled_maps(store):
    stored = open_stored(store)
    verdict = judge_store(stored)
    assert verdict.words == f"{verdict.grounds}; the run gave warnings"
    assert "original files again with --exclude 9,20" in str(verdict)
    stored.attrs = {**stored.attrs, "verdict": verdict.encoded()}
    assert judge_store(stored) == (LOOK, verdict.reasons, ())


def test_volumes_that_were_left_out_of_a_store_stay_in_the_option(store):
    stored = open_stored(store)
    options = {"max_b": 2000, "store_volumes": {"exclude": [30]}, "excluded_volumes": [30]}
    stored.attrs = {**stored.attrs, "options": stored.attrs["options"] | options}
    assert judge_store(stored).exclude == (9, 20, 30)


def test_the_fit_is_not_said_to_need_volumes_that_are_merely_too_many(tmp_path):
    scan = brain()
    for volume in range(7, 66, 3):
        scan["dwi"][:, :, 2 + volume % 4, volume] *= 0.2
    verdict = judged(scan, tmp_path)
    assert len(verdict.exclude) == 66 // 4 and "too few volumes would remain" in verdict.words


def test_judging_imports_nothing_heavy(store):
    code = (
        "import sys; from dkiscale.io.store.stored import *; loaded = {*sys.modules};"
        "from dkiscale.report.verdict import *;"
        "assert judge_store(open_stored(sys.argv[1])).exclude == (9, 20);"
        "new = {*sys.modules} - loaded;"
        "assert not new & {'matplotlib', 'jinja2', 'PIL', 'scipy.stats', 'scipy.ndimage'}"
    )
    subprocess.run([sys.executable, "-c", code, store], check=True, cwd=files.ROOT)
