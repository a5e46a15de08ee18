from . import plot as plot
from .analysis.resample.verb import resample as resample
from .analysis.roi.verb import roi_table as roi_table
from .base.errors import InputError as InputError
from .base.flags import FitFlag as FitFlag
from .cohort.fitting.command import run_cohort as run_cohort
from .cohort.open import open_cohort as open_cohort
from .io.store.reader import open_store as open_store
from .ops.along import along as along
from .ops.create import create_dataset as create_dataset
from .ops.denoise.verb import denoise as denoise
from .ops.fit import fit as fit
from .ops.grad_dev import add_grad_dev as add_grad_dev
from .ops.maps import derive_maps as derive_maps
from .ops.noisy_points import noisy_point_ratio as noisy_point_ratio
from .ops.open_scan import open_dwi as open_dwi
from .ops.open_tensors import open_tensors as open_tensors
from .ops.peaks import find_peaks as find_peaks
from .ops.predict import predict as predict
from .ops.simulate import simulate as simulate
from .pipeline.jobs.report import write_report as write_report
from .pipeline.jobs.track import track as track
from .pipeline.writers import write_nifti as write_nifti
from .pipeline.writers import write_store as write_store
from .pipeline.writers import write_tensors as write_tensors

__version__: str
