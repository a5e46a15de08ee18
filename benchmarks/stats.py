"""The speed of `stats`: beside mrclusterstats, on two cores, and with ten times the scans.

    python -m benchmarks.stats [--only PART ...]

The scans are smooth maps of 200,000 voxels. Those past the first hundred are hard links.
"""

import argparse
import os
import shutil
from pathlib import Path

from benchmarks.common import DKISCALE, WORK, Command, Run, print_heading, print_row, run

# isort: split
import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from dkiscale.cohort import names
from dkiscale.cohort.ledger.records import Record
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.grid import SPACE, Grid
from dkiscale.io.files.archive import write_zip
from dkiscale.io.files.checksum import Seen
from dkiscale.io.files.disk import OnDisk
from dkiscale.pipeline.store_writer import write_dataset

HOME = WORK / "stats"
GRID = Grid((72, 84, 68), np.diag([2.0, 2, 2, 1]))
SCANS = 100
# The peer gets few draws only because it is slow. Our start-up then counts against us.
PEER_DRAWS, CORE_DRAWS, GROWTH_DRAWS = 192, 3072, 256


def people(count: int) -> pd.DataFrame:
    number = np.arange(count)
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{n:04}" for n in number],
            "group": np.where(number % 2, "patient", "control"),
            "age": np.random.default_rng(0).integers(20, 70, count),
            "site": np.array(["east", "north", "west"])[number % 3],
        }
    )


def write_maps() -> None:
    """As stores for us, and as NIfTI images with a design for the peer."""
    random = np.random.default_rng(0)
    offsets = np.indices(GRID.shape).T - np.subtract(GRID.shape, 1) / 2
    radius = np.linalg.norm(offsets / [35, 41, 33.3], axis=-1).T
    nib.save(nib.Nifti1Image((radius < 1).astype(np.uint8), GRID.affine), HOME / "mask.nii")
    for number in range(SCANS):
        noise = ndimage.gaussian_filter(random.standard_normal(GRID.shape, np.float32), 1)
        mk = np.where(radius < 1, 1 + 0.5 * noise - 0.05 * (number % 2) * (radius < 0.2), 0)
        images = {"mk": (SPACE, mk.astype(np.float32)), "fa": (SPACE, (1 - radius).astype("f4"))}
        write_dataset(build_dataset(GRID, {"mask": radius < 1}).assign(images), OnDisk(HOME / "s"))
        write_zip(OnDisk(HOME / "s"), HOME / f"{number}.zip")
        shutil.rmtree(HOME / "s")
        nib.save(nib.Nifti1Image(images["mk"][1], GRID.affine), HOME / f"{number}.nii")
    (HOME / "list.txt").write_text("\n".join(f"{number}.nii" for number in range(SCANS)))
    design = pd.get_dummies(people(SCANS).drop(columns="participant_id"), dtype=int)
    np.savetxt(HOME / "design.txt", design.drop(columns="group_control"))
    (HOME / "contrast.txt").write_text("0 -1 0 0 0\n")


def cohort(count: int) -> Path:
    out, table = HOME / f"cohort-{count}", people(count)
    for number, stem in enumerate(table["participant_id"]):
        store = out / names.output_key(stem, names.STORE)
        store.parent.mkdir(parents=True)
        os.link(HOME / f"{number % SCANS}.zip", store)
        where = list(GRID.shape), GRID.affine.tolist()
        files = {store.name: Seen.of(OnDisk(store).stat())}
        Record(stem, stem, "", {}, {}, *where, ["fa", "mask", "mk"], 1, files=files).write(
            OnDisk(out)
        )
    table.to_csv(out / "participants.tsv", sep="\t", index=False)
    return out


def ours(source: Path, draws: int, *options: str, cores: int = 2) -> Run:
    test = ["--model", "group + age + site", "--test", "group", "--draws", str(draws)]
    out = ["--out", HOME / "result", "--overwrite"]
    return run([*DKISCALE, "stats", source, *test, *out, *options], cores)


def peer_command(draws: int) -> Command:
    files = [HOME / name for name in ("list.txt", "design.txt", "contrast.txt", "mask.nii", "mr_")]
    return [
        "mrclusterstats",
        *files,
        "-nshuffles",
        str(draws),
        "-nthreads",
        "2",
        "-force",
        "-quiet",
    ]


def beside_the_peer(source: Path) -> None:
    own, peer = ours(source, PEER_DRAWS).seconds, run(peer_command(PEER_DRAWS), cores=2).seconds
    label = f"{SCANS} scans and {PEER_DRAWS} draws on two cores, times as fast as mrclusterstats"
    print_row(label, f"{own:.1f} s for both signs; {peer:.1f} s for one", peer / own, at_least=10)


def two_cores(source: Path) -> None:
    one, two = (ours(source, CORE_DRAWS, cores=cores).seconds for cores in (1, 2))
    label = f"Two cores against one, with {CORE_DRAWS:,} draws"
    print_row(label, f"{two:.1f} s; {one:.1f} s", one / two, at_least=1.8)


def growth(source: Path) -> None:
    few, many = (ours(s, GROWTH_DRAWS, "--memory", "2GB") for s in (source, cohort(10 * SCANS)))
    label = f"{10 * SCANS:,} scans against {SCANS}, with {GROWTH_DRAWS} draws: time"
    figures = f"{many.seconds:.1f} s; {few.seconds:.1f} s"
    print_row(label, figures, many.seconds / few.seconds, at_most=10)
    figures = f"{many.megabytes:.0f} MB; {few.megabytes:.0f} MB"
    print_row("Its memory with `--memory 2GB`, in GB", figures, many.megabytes / 1000, at_most=2)


def main() -> None:
    parts = {"peer": beside_the_peer, "cores": two_cores, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    chosen = parser.parse_args().only
    shutil.rmtree(HOME, ignore_errors=True)
    HOME.mkdir(parents=True)
    try:
        write_maps()
        source = cohort(SCANS)
        ours(source, 32)  # It may have to compile.
        print_heading()
        for name in chosen:
            parts[name](source)
    finally:
        shutil.rmtree(HOME)


if __name__ == "__main__":
    main()
