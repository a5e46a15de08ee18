"""Coverage-guided fuzzing of the readers. Anything but an InputError is a fault.

    pip install atheris
    python -m fuzz.run TARGET CORPUS_FOLDER -max_total_time=600

TARGET is tables, images, options, sheets or settings. Further arguments go to libFuzzer; to replay
a failing input, give its file in place of the folder. It is faster with TMPDIR=/dev/shm.
"""

import contextlib
import gzip
import sys
import tempfile
import time
import warnings
from pathlib import Path

import atheris
import nibabel as nib
import numpy as np

with atheris.instrument_imports(include=["dkiscale"]):
    from dkiscale.analysis.roi.lookup import read_names
    from dkiscale.base.errors import Findings, InputError, InputWarning
    from dkiscale.clusters.queue_file import read_queue_file
    from dkiscale.cohort.discover import table as table_of_scans
    from dkiscale.cohort.discover.selection import Selection
    from dkiscale.cohort.discover.source import discover
    from dkiscale.cohort.participants import read_participants
    from dkiscale.io.files.disk import OnDisk
    from dkiscale.io.files.location import Memo
    from dkiscale.io.gradients.reading import read_tables, world_scheme
    from dkiscale.io.nifti.checksum import file_checksum
    from dkiscale.io.nifti.header import open_image
    from dkiscale.io.nifti.images import onto_grid
    from dkiscale.io.nifti.voxels import stream_voxels, verify_length
    from dkiscale.io.scan.sidecars import merge_sidecars
    from dkiscale.io.store.format import read_manifest
    from dkiscale.options.option import Options
    from dkiscale.options.reading import B_UNITS, LENGTH_RULES, READING
    from dkiscale.options.resources import CHUNK_SIZE

ROOT = Path(__file__).resolve().parents[1]
_FOLDER = tempfile.TemporaryDirectory(prefix="dkiscale-fuzz-")
FOLDER = OnDisk(_FOLDER.name)
FIRST, SECOND = FOLDER / "first", FOLDER / "second"
# A table of scans may name any path or URL, and none must be looked up.
table_of_scans.recall = lambda path, memo: FOLDER / "absent/dwi.nii.gz"


def tables(choice: int, content: bytes) -> None:
    """One table for --grad, or an FSL pair with | between its files."""
    first, bar, second = content.partition(b"|")
    FIRST.write_bytes(first)
    SECOND.write_bytes(second)
    paths = {"bval": FIRST, "bvec": SECOND} if bar else {"grad": FIRST}
    table = read_tables(FOLDER / "dwi.nii", paths, (None, 3, 4, 6)[choice >> 4 & 3])
    units, rule = (None, *B_UNITS)[choice & 3], (None, None, *LENGTH_RULES)[choice >> 2 & 3]
    reading = Options(READING, {"b_units": units, "vector_length": rule})
    scheme = world_scheme(table, paths, np.eye(4), reading, Findings())
    lengths = np.linalg.norm(scheme.directions, axis=1)
    assert ((lengths == 0) | (abs(lengths - 1) < 1e-6)).all()
    assert ((scheme.bvals >= 0) & (scheme.bvals <= 1e6)).all()
    scheme.describe_shells()


def images(choice: int, content: bytes) -> None:
    """A file as it is, or gzipped first, so that mutations reach the header within."""
    FIRST.write_bytes(gzip.compress(content, 1) if choice & 1 else content)
    image = open_image(FIRST, Findings())
    str(image.grid)
    onto_grid(image, SEED_GRID)
    verify_length(image)
    with stream_voxels(image, Findings()) as stream:
        values = stream.read(image.volumes * int(np.prod(image.grid.shape)))
    assert values.dtype == np.float32
    assert stream.checksum == file_checksum(FIRST)


def options(choice: int, content: bytes) -> None:
    """A JSON sidecar, or the text of an option."""
    name = ("sidecar", "exclude", "flip", "b_units")[choice & 3]
    if name == "sidecar":
        FIRST.write_bytes(content)
        merge_sidecars([FIRST]).echo_time()
    else:
        reading = Options(READING, {name: content.decode(errors="surrogateescape")})
        assert Options(READING, reading.chosen()).values() == reading.values()


def sheets(choice: int, content: bytes) -> None:
    """A table of scans, participants.tsv, or a look-up table."""
    FIRST.write_bytes(content)
    if choice & 3 == 0:
        read_names(FIRST)
    elif choice & 3 == 1:
        read_participants(FIRST, bool(choice & 4))
    else:
        discover(FIRST, Selection(), Memo())


def settings(choice: int, content: bytes) -> None:
    """A job queue's file, a BIDS filter, a store's metadata, or the text of an option."""
    FIRST.write_bytes(content)
    if choice & 3 == 0:
        read_queue_file(FIRST.local)
    elif choice & 3 == 1:
        Selection(bids_filter_file=str(FIRST)).takes({"sub": "1", "acq": "a", "run": "01"})
    elif choice & 3 == 2:
        (FOLDER / "zarr.json").take(FIRST)
        read_manifest(FOLDER)
    elif choice & 4:
        CHUNK_SIZE.read(content.decode(errors="surrogateescape"))
    else:
        option = ("join", "shard")[choice >> 3 & 1]
        Selection(**{option: content.decode(errors="surrogateescape")})


def _image(kind: type, dtype: str) -> bytes:
    header = kind.header_class(endianness=dtype[0])
    header.set_data_dtype(dtype)
    image = kind(np.arange(24.0).reshape(2, 3, 2, 2), np.diag([2, -2, 3, 1]), header)
    image.set_qform(image.affine, 1)
    return image.to_bytes()


_IMAGES = [_image(nib.Nifti1Image, "<f4"), _image(nib.Nifti2Image, ">i2")]
FIRST.write_bytes(_IMAGES[0])
SEED_GRID = open_image(FIRST, Findings()).grid
SEEDS = {
    tables: [
        b"0 1000 2e3|0 1 0\n0 0 1\nnan 0 0\n",
        b"0\r\n995,5\r\n5\r\n2000|0;0;0\n0,6;0,8;0\n1;0;0\n0;0;1",
        b"# R\tA\tS\tB\n0 0 0 0\n0.6 0.8 0 1000\n",
        b"bval,gx,gy,gz\n1000,1,0,0\n",
        b"0 0 0 0 1\n1 0 0 400 2\n",
        b"1600 -0.2 0 0\n8000 0 1 0\n",
        b"0,0,0\n600,800,0\n",
        b"VERSION: STEJSKALTANNER\n1 0 0 0.056 0.043 0.01 0.065\n0 1 0 0 0.04 0.01 0.08\n",
        b"VERSION: BVECTOR\n1 0 0 1e9\n",
        "0 0 0 0\n1 0 0 1000".encode("utf-16"),
    ],
    images: [*_IMAGES, *map(gzip.compress, _IMAGES), b"mrtrix image", b"NRRD0004"],
    options: [b'{"EchoTime": 0.08, "a": [1]}', b"3,17-20", b"x,z", "ms/µm²".encode()],
    sheets: [
        b"scan,dwi,mask,site\n1,a/dwi.nii.gz,auto,x\n1,b.nii,auto,y\n",
        'Title\r\n\r\nscan;dwi;bvals\r\n"sub-01";a\\b.hdr;bv\r\n'.encode("utf-16"),
        b"participant_id\tage\nsub-01\tn/a\n",
        b"index\tname\n1\tGrey\n",
        b"# colours\n0 Unknown 0 0 0 0\n2 White 9 9 9 0\n",
    ],
    settings: [
        (ROOT / "deploy/slurm/queue.yaml").read_bytes(),
        b"lsf: {cores: 2, memory: 2GB, walltime: 1:30, scheduler-options: {port: 1}}",
        b'{"dwi": {"acquisition": "a.*", "run": [1, null], "regex_search": true}}',
        (ROOT / "tests/io/store/stores/version-1.zarr/zarr.json").read_bytes(),
        *(b"1.5 GiB", b"acq,run", b"3/10"),
    ],
}


def main() -> None:
    target = {function.__name__: function for function in SEEDS}[sys.argv.pop(1)]
    corpus = Path(sys.argv[1])
    if not corpus.exists():
        corpus.mkdir(parents=True)
        for number, seed in enumerate(SEEDS[target]):
            for choice in (0, 1, 2, 3, 7, 11):
                (corpus / f"seed-{number}-{choice}").write_bytes(bytes([choice]) + seed)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", InputWarning)
    runs = 0

    def run_one(data: bytes) -> None:
        nonlocal runs
        runs += 1
        if runs % 10_000 == 0:  # On a busy machine libFuzzer's clock overstates the work done.
            print(f"{runs} inputs in {time.process_time():.0f} s of CPU", flush=True)
        with contextlib.suppress(InputError):
            target(data[0] if data else 0, data[1:])

    atheris.Setup(sys.argv, run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
