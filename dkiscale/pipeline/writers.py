"""The public functions that write a Dataset."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.checks.accepting import Codes, accepting
from dkiscale.checks.axes import has_direction, require_sound_axes
from dkiscale.checks.fitted import require_fitted
from dkiscale.dataset.grid import SPACE, grid_of, restore_space
from dkiscale.dataset.netcdf import restored
from dkiscale.dataset.variables import Variable, is_image, require, variable_for
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import as_given, is_nifti_name, locate, shown
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.nifti.output import DESCRIP, INTENT
from dkiscale.io.tensors.layout import to_tool
from dkiscale.maps.registry import MAPS
from dkiscale.ops.prepare import prepare
from dkiscale.ops.reorient import converted
from dkiscale.options.tools import TOOLS, Tool
from dkiscale.pipeline.names import TENSOR_FILES, file_name
from dkiscale.pipeline.save import save


def _variable(name: str, order: Sequence[str], tool: Tool) -> Variable:
    # NIfTI's description has no room for all of W's order; tools differ in these two places.
    layout = f"{' '.join(order)}, mm^2/s" if len(order) == 6 else f"... {' '.join(order[6:8])} ..."
    attrs: dict[str, object] = {DESCRIP: f"for {tool.name}: {layout}, {tool.axes} axes"}
    dims: tuple[str, ...] = (f"{name}_volume",)
    if tool.as_matrix:
        attrs[INTENT], dims = ["symmetric matrix", [3]], ("time", *dims)
    return Variable(name, "", "", dims, extra_attrs=attrs)


def tensors_for(tensors: xr.Dataset, to: str) -> tuple[xr.Dataset, dict[str, str]]:
    """The lazy images that a tool reads, and each one's usual file."""
    tool = TOOLS[to]
    orders = {"diffusion_tensor": tool.d_orders[0]}
    if tool.w_order and "kurtosis_tensor" in tensors:
        orders["kurtosis_tensor"] = tool.w_order
    tensors = prepare(tensors, orders, "Exporting", "Give the result of a fit of the tensors.")
    tensors = require_sound_axes(tensors)
    affine = grid_of(tensors).affine
    matrices = {name: to_tool(tool, order, affine) for name, order in orders.items()}
    outputs = [_variable(name, order, tool) for name, order in orders.items()]
    images = converted(tensors[[*orders, "mask"]], matrices, outputs)
    return images, {name: TENSOR_FILES[name] for name in orders}


@with_storage_options
def write_tensors(
    tensors: xr.Dataset,
    folder: PathLike,
    to: str,
    *,
    overwrite: bool = False,
    accept: Codes = None,
    storage_options: StorageOptions = None,
) -> list[Path | str]:
    """Compute the tensors into NIfTI files in another tool's order and axes.

    Args:
        tensors: A Dataset from `fit`, `open_store`, `open_tensors` or `create_dataset`.
        folder: Where `dt.nii.gz` goes, and `dkt.nii.gz` if the tool has a kurtosis tensor.
        to: "mrtrix", "dipy", "fsl" or "ants".
        overwrite: Replace files that dkiscale wrote there.
        accept: The codes of checks to go past, beside any that the Dataset records.

    Returns:
        The files written.
    """
    images, files = tensors_for(accepting(tensors, accept), to)
    place = as_given(folder)
    # It is saved under D's name, so that an earlier export's W is not left beside this D.
    with save(place, [*files.values()][::-1], overwrite) as saving:
        saving.outdated = TENSOR_FILES.values()
        require_fitted(saving.write(images, files), empty_mask_ok=True)
    return [shown(place / file) for file in files.values()]


def signal_sources(dataset: xr.Dataset) -> list[Location]:
    """The files that a Dataset's signal came from, if it holds one."""
    inputs = dataset.attrs.get("inputs", {})
    paths = [file["path"] for role, file in inputs.items() if role.startswith("dwi")]
    paths += [dataset.encoding["source"]] if "source" in dataset.encoding else []
    return list(map(locate, paths)) if "dwi" in dataset else []


def _as_dataset(given: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(given, xr.DataArray):
        name = "image" if given.name is None else given.name
        return given.drop_vars([name], errors="ignore").to_dataset(name=name)
    require(given, [], "Writing", "Give a Dataset or a DataArray, or use create_dataset.")
    return restored(given)


def check_store_name(store: Location) -> None:
    if store.local is None and store.parent == store:
        remedy = f"Name a store, as in {store}/dwi.zarr."
        raise InputError("bad-output-name", store, "that is a whole bucket.", remedy)
    if store.name.lower().endswith((".nii", ".gz", ".zip")):
        raise InputError(
            "bad-output-name",
            store.name,
            "a store is written as a folder, but this names a file.",
            "End it in .zarr.",
        )


@with_storage_options
def write_store(
    dataset: xr.Dataset | xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    accept: Codes = None,
    storage_options: StorageOptions = None,
) -> None:
    """Compute a Dataset, on the current Dask client if any, into a Zarr store.

    Images are compressed, and our own are float32. The store appears only once it is complete.
    The scans of a cohort pass through memory a few at a time.

    Args:
        dataset: Any Dataset made by dkiscale, or a DataArray from one.
        path: The store to make.
        overwrite: Replace a store that dkiscale wrote there.
        accept: The codes of checks to go past, beside any that the Dataset records.
    """
    dataset = accepting(_as_dataset(dataset), accept)
    target = as_given(path).resolve()
    check_store_name(target)
    with save(target.parent, [target.name], overwrite, store=True) as saving:
        saving.keep, saving.sources = True, signal_sources(dataset)
        require_fitted(saving.write(dataset, {}, target.name), empty_mask_ok=True)


@with_storage_options
def write_nifti(
    dataset: xr.Dataset | xr.DataArray,
    folder: PathLike,
    variables: str | Iterable[str] | None = None,
    *,
    overwrite: bool = False,
    accept: Codes = None,
    storage_options: StorageOptions = None,
) -> list[Path | str]:
    """Compute images, on the current Dask client if any, into `folder/<name>.nii.gz`.

    A voxel with no value is 0 outside the mask and NaN inside it. The scans of a cohort become
    the volumes of one file for each map, in the order of its `scan` coordinate.

    Args:
        dataset: Any Dataset made by dkiscale, or a DataArray from one. One with no name is "image".
        folder: Where the files go. They appear only once all are complete. For a single image, it
            may be the file itself, ending in .nii.gz or .nii.
        variables: Which images to write. By default the maps and the flags.
        overwrite: Replace files that dkiscale wrote there.
        accept: The codes of checks to go past, beside any that the Dataset records.

    Returns:
        The files written.
    """
    dataset = accepting(restore_space(_as_dataset(dataset)), accept)
    images = [str(name) for name in dataset.data_vars if is_image(dataset[name])]
    if variables is None:
        usual = {"fit_flags", *(entry.variable for entry in MAPS.with_errors())}
        names = [name for name in images if name in usual] or images
    else:
        asked = [variables] if isinstance(variables, str) else variables
        names = list(dict.fromkeys(variable_for(name, images) for name in asked))
    for name in names:
        if name not in images:
            raise InputError(
                "unknown-variable",
                "",
                f"The Dataset has no image {name!r}.",
                f"It has: {', '.join(images)}.",
            )
    if any(has_direction(dataset[name]) for name in names):
        dataset = require_sound_axes(dataset)
    if not names:
        cause = "The Dataset has no image, as nothing in it lies along all of i, j and k."
        raise InputError("unknown-variable", "", cause, "Write a table with `to_dataframe`.")
    place, files, lead = as_given(folder), {name: file_name(name) for name in names}, "images"
    if is_nifti_name(place.name) and not place.is_dir():
        if len(names) > 1:
            cause = f"this is one file, but there are {len(names)} images."
            raise InputError("bad-output-name", place, cause, "Give a folder, or choose one image.")
        place, files, lead = place.parent, {names[0]: place.name}, place.name
    # A NIfTI file keeps no other labels, and these may be of any type.
    dataset = dataset.drop_vars({*dataset.coords} - {*SPACE, "grid", "bval"})
    with save(place, [*files.values()], overwrite, lead=lead) as saving:
        saving.keep = True
        saving.sources = signal_sources(dataset) if "dwi" in names else ()
        require_fitted(saving.write(dataset, files), empty_mask_ok=True)
    return [shown(place / file) for file in files.values()]
