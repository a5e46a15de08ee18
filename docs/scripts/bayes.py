"""Print the tables that compare `bayes` with other estimators, and with DIPY and MRtrix3.

python -m docs.scripts.bayes
"""

import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import xarray as xr

import dkiscale as dk
from dkiscale.dataset.variables import scheme_of
from dkiscale.math.tensors import D_AXES, W_COMPONENTS
from docs.scripts import bayes_experiments as run
from docs.scripts import estimator_experiments as simulated
from docs.scripts.estimators import SCANS, TENSOR_FITS, real_brain, table

COMPARED = ("constrained", "bayes")
_SHORT_MAPS = (
    *("md", "fa", "mk", "mkt", "rk", "rtk", "ak", "ka", "ksd", "kfa", "kmax", "kmin"),
    *("awf", "axonal-diffusivity", "extra-ad", "extra-rd", "tortuosity"),
)


def _as_maps(scan: xr.Dataset, d: np.ndarray, w: np.ndarray) -> run.Maps:
    return run.maps_of(
        dk.create_dataset(diffusion_tensor=d, kurtosis_tensor=w, mask=scan.mask.values)
    )


def dipy(scan: xr.Dataset) -> run.Maps:
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dki import DiffusionKurtosisModel, Wcons

    scheme = scheme_of(scan)
    model = DiffusionKurtosisModel(gradient_table(scheme.bvals, bvecs=scheme.directions))
    fit = model.fit(scan.dwi.values, mask=scan.mask.values)
    places = tuple(np.transpose([["xyz".index(axis) for axis in name] for name in W_COMPONENTS]))
    order = Wcons(np.arange(15.0))[places].astype(int)
    return _as_maps(scan, fit.quadratic_form[..., D_AXES[:, 0], D_AXES[:, 1]], fit.kt[..., order])


def mrtrix(scan: xr.Dataset) -> run.Maps:
    scheme = scheme_of(scan)
    with tempfile.TemporaryDirectory() as name:
        dwi, grad, dt, dkt = (Path(name, f) for f in ("dwi.nii", "grad.b", "dt.nii", "dkt.nii"))
        nib.save(nib.Nifti1Image(scan.dwi.values, np.eye(4)), dwi)
        np.savetxt(grad, np.column_stack([scheme.directions, scheme.bvals]))
        subprocess.run(["dwi2tensor", dwi, dt, "-dkt", dkt, "-grad", grad, "-quiet"], check=True)
        return _as_maps(scan, *(np.array(nib.load(path).dataobj) for path in (dt, dkt)))


def _mean_signal(scan: xr.Dataset) -> run.Maps:
    maps = run.ours("mean-signal", ("msd", "msk"))(scan)
    return {"md": maps["msd"], "mk": maps["msk"]}


def _pair(values: tuple[float, float]) -> str:
    return " / ".join(f"{value:.3f}" for value in values)


def _site_scans() -> dict[str, xr.Dataset]:
    mdt = real_brain("mdt-b1k-b2k")
    slices = {f"mdt-b1k-b2k, slice {k}": run.inner_slice(mdt, k) for k in (0, 1)}
    others = ("mrtrix-batman", "mrtrix-msmt", "dipy-small101d")
    return slices | {name: real_brain(name) for name in others}


def choosing() -> None:
    """The directional fits need shells that share their directions, which these do not."""
    sites = run.two_sites(_site_scans()["mdt-b1k-b2k, slice 0"])
    fits = {f"`{n}`": run.ours(n) for n in TENSOR_FITS if not n.startswith("directional")}
    fits |= {"`dti`": run.ours("dti", ("md", "fa")), "`mean-signal`": _mean_signal}
    fits |= {"DIPY": dipy, "MRtrix3": mrtrix}
    rows = []
    for name, fit in fits.items():
        gaps = sites.gaps(fit)
        rows.append([name, *(_pair(gaps[n]) if n in gaps else "" for n in ("mk", "md", "fa"))])
    table(["Estimator", "MK", "MD", "FA"], rows)


def sites() -> None:
    rows = []
    for scan, brain in _site_scans().items():
        both, equal = run.two_sites(brain), run.two_sites(brain, poor_snr=40)
        for name in COMPARED:
            gaps, rest = both.gaps(run.ours(name)), equal.gaps(run.ours(name))["mk"]
            rows.append([scan, f"`{name}`", *(_pair(gaps[n]) for n in run.MAPS), _pair(rest)])
    table(["Scan", "Estimator", *map(str.upper, run.MAPS), "MK, both at SNR 40"], rows)


def _healthy() -> xr.Dataset:
    """Real tensors, from 397 volumes."""
    brain = real_brain("cfin-slice")
    return dk.fit(brain.isel(volume=brain.bval.values < 2450), "constrained").compute()


def _measures(estimator: str) -> Iterator[tuple[str, str]]:
    fit = run.ours(estimator)

    def voxels(tissue: object, snr: float, gain: float = 1.0) -> tuple[run.Maps, float]:
        scan = simulated.two_shell_scan(tissue, snr, gain)
        return fit(scan), float(scan.mk.median())

    errors = {snr: run.phantom_errors(fit, snr) for snr in (15, 30)}
    yield "Error of MD in the phantom's CSF, SNR 30", f"{errors[30]['csf']['md'].mean():.2f}"
    for tissue in ("grey", "white"):
        rms = np.sqrt(np.mean(errors[15][tissue]["mk"] ** 2))
        yield f"RMS error of MK in the phantom's {tissue} matter, SNR 15", f"{rms:.3f}"
    fa = np.median(voxels(simulated.GREY_MATTER, 15)[0]["fa"])
    yield "FA of isotropic grey matter, SNR 15", f"{fa:.2f}"
    yield (
        "MD of pure water (3.0), SNR 30",
        f"{np.median(voxels(simulated.FREE_WATER, 30)[0]['md']):.2f}",
    )
    dense = (np.median(voxels(simulated.DENSE_TRACT, 15, gain)[0]["mk"]) for gain in (1, 0.9))
    yield (
        "MK of the dense tract (1.76), SNR 15; with low baselines",
        "{:.2f}; {:.2f}".format(*dense),
    )
    for label, *case in (
        ("dense tract, SNR 30", simulated.DENSE_TRACT, 30, 1),
        ("dense tract, low baselines, SNR 15", simulated.DENSE_TRACT, 15, 0.9),
        ("standard fibre, low baselines, SNR 15", simulated.STANDARD_FIBRE, 15, 0.9),
        ("grey matter, low baselines, SNR 15", simulated.GREY_MATTER, 15, 0.9),
    ):
        maps, truth = voxels(*case)
        yield f"MK under half its truth: {label}", f"{np.mean(~(maps['mk'] >= truth / 2)):.1%}"
    dark = max(run.dark_white_matter(fit(real_brain(scan.name))) for scan in SCANS.iterdir())
    yield "White matter with MK under 0.3, the worst real scan", f"{dark:.2%}"


def known_truth() -> None:
    columns = [dict(_measures(name)) for name in COMPARED]
    rows = ([measure, *(column[measure] for column in columns)] for measure in columns[0])
    table(["Measure", *(f"`{name}`" for name in COMPARED)], rows)


def lesions() -> None:
    healthy = _healthy()
    rows = []
    for both in zip(*(run.lesion_contrasts(healthy, run.ours(n)) for n in COMPARED), strict=True):
        cells = (" / ".join(f"{kept[n]:.2f}" for *_, kept in both if n in kept) for n in run.MAPS)
        rows.append([both[0][0], str(both[0][1]), *cells])
    table(["Lesion", "Width", *map(str.upper, run.MAPS)], rows)


def short_protocols() -> None:
    healthy = _healthy()
    protocols = run.SHORT_PROTOCOLS
    errors = [run.short_protocol_errors(healthy, n, _SHORT_MAPS) for n in protocols.values()]
    rows = ([f"`{name}`", *(f"{found[name]:.1%}" for found in errors)] for name in _SHORT_MAPS)
    table(["Map", *protocols], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (choosing, sites, known_truth, lesions, short_protocols):
        part()
