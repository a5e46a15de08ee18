"""Writes transforms with ANTs and with FSL's Python library, and what those make of an image.

Run as a script in an environment that has antspyx and fslpy, in a folder that holds scan.nii.gz,
template.nii.gz, and on the template's grid atlas.nii.gz and the 4-D chances.nii.gz.
Each case's result is CASE.nii.gz.
"""

import ants
import nibabel as nib
import numpy as np
from fsl.data.image import Image
from fsl.transform import affine, flirt, fnirt, nonlinear
from fsl.utils.image import resample
from scipy.io import loadmat, savemat


def ripples(shape):
    i, j, k = np.indices(shape)
    return np.stack([2 * np.sin(j / 4) + 1, 1.5 * np.cos(k / 3), np.sin(i / 5) - 1], -1)


def with_ants():
    scan, template = ants.image_read("scan.nii.gz"), ants.image_read("template.nii.gz")
    linear = ants.create_ants_transform(
        matrix=[[0.95, 0.2, 0], [-0.15, 1.05, 0.1], [0.05, -0.1, 0.9]],
        translation=[3, -2, 1.5],
        center=[4, 1, -2],
    )
    # Coarser and smaller than the template, so that the field is interpolated, and ends.
    field = ants.from_numpy(
        ripples((11, 12, 9)).astype("float32"),
        origin=template.origin,
        spacing=(4.1, 4.1, 4.1),  # No voxel of the template lies just on its edge.
        direction=template.direction,
        has_components=True,
    )
    ants.image_write(field, "warp.nii.gz")
    ants.write_transform(linear, "affine.mat")
    ants.write_transform(linear, "affine.txt")
    held = loadmat("affine.mat")
    parameters = next(held[name] for name in held if name.startswith("AffineTransform"))
    renamed = {"MatrixOffsetTransformBase_double_3_3": parameters, "fixed": held["fixed"]}
    savemat("offset.mat", {name: np.float64(v) for name, v in renamed.items()}, format="4")
    both = [ants.transform_from_displacement_field(field), linear]
    ants.write_transform(ants.compose_ants_transforms(both), "composite.h5")
    ants.write_transform(linear, "single.h5")
    ants.write_transform(ants.compose_ants_transforms(both[:1]), "field.h5")
    shift = ants.create_ants_transform(translation=[0, 5, 0])
    ants.write_transform(ants.compose_ants_transforms([linear, shift]), "pair.txt")
    warp = nib.load("warp.nii.gz")
    warp.header["intent_code"] = 1006
    nib.save(warp, "ras.nii.gz")
    tiny = nib.Nifti1Image(warp.dataobj, np.diag([1e3, 1e3, 1e3, 1]) @ warp.affine)
    tiny.header.set_intent("vector")
    tiny.header.set_xyzt_units("micron")
    nib.save(tiny, "micron.nii.gz")
    others = {
        "zxy.h5": ("Euler3D", "0.1 -0.2 0.3 1 2 -3", "4 1 -2 0"),
        "zyx.h5": ("Euler3D", "0.1 -0.2 0.3 1 2 -3", "4 1 -2 1"),
        "versor.mat": ("VersorRigid3D", "0.1 -0.05 0.15 1 2 -3", "4 1 -2"),
        "similarity.h5": ("Similarity3D", "0.1 -0.05 0.15 1 2 -3 1.1", "4 1 -2"),
        "shift.h5": ("Translation", "1 2 -3", ""),
    }
    for name, (kind, parameters, fixed) in others.items():
        with open("other.txt", "w") as file:
            file.write(
                f"#Insight Transform File V1.0\n#Transform 0\nTransform: {kind}Transform_double_3_3"
                f"\nParameters: {parameters}\nFixedParameters: {fixed}\n"
            )
        ants.write_transform(ants.read_transform("other.txt"), name)
    for name in [*others, "single.h5", "field.h5", "pair.txt", "ras.nii.gz", "micron.nii.gz"]:
        moved = ants.apply_transforms(template, scan, [name])
        ants.image_write(moved, f"{name.split('.')[0]}-moved.nii.gz")
    for case, files, inverted, interpolator in [
        ("none", ["identity"], None, "linear"),
        ("mat", ["affine.mat"], [False], "linear"),
        ("offset", ["offset.mat"], [False], "linear"),
        ("text", ["affine.txt"], [False], "linear"),
        ("inverse", ["affine.mat"], [True], "linear"),
        ("chain", ["warp.nii.gz", "affine.mat"], [False, False], "linear"),
        ("composite", ["composite.h5"], [False], "linear"),
        ("nearest", ["warp.nii.gz", "affine.mat"], [False, False], "nearestNeighbor"),
    ]:
        if case == "none":
            moved = ants.resample_image_to_target(scan, template)
        else:
            moved = ants.apply_transforms(
                template, scan, files, interpolator, whichtoinvert=inverted
            )
        ants.image_write(moved, f"{case}.nii.gz")
    atlas, chances = ants.image_read("atlas.nii.gz"), ants.image_read("chances.nii.gz")
    for case, files, inverted in [
        ("chain", ["affine.mat", "warp.nii.gz"], [True, False]),
        ("composite", ["composite.h5"], [False]),
    ]:
        moved = ants.apply_transforms(scan, atlas, files, "nearestNeighbor", whichtoinvert=inverted)
        ants.image_write(moved, f"atlas-{case}.nii.gz")
        moved = ants.apply_transforms(scan, chances, files, imagetype=3, whichtoinvert=inverted)
        ants.image_write(moved, f"chances-{case}.nii.gz")


def with_fsl():
    scan, template = Image("scan.nii.gz"), Image("template.nii.gz")
    world = affine.compose([1.05, 0.95, 1], [3, -2, 1.5], [0.1, -0.05, 0.2])
    matrix = flirt.toFlirt(world, scan, template, "world", "world")
    flirt.writeFlirt(matrix, "flirt.mat")
    moved, _ = resample.resampleToReference(scan, template, world, mode="constant")
    Image(moved, header=template.header).save("flirt.nii.gz")

    moved, _ = resample.resampleToReference(
        Image("atlas.nii.gz"), scan, affine.invert(world), order=0, smooth=False, mode="constant"
    )
    Image(moved, header=scan.header).save("atlas-flirt.nii.gz")

    voxels = np.indices(template.shape).reshape(3, -1).T
    points = affine.transform(voxels, template.voxToWorldMat).reshape(*template.shape, 3)
    targets = Image(points + ripples(template.shape), header=template.header)
    field = nonlinear.DeformationField(
        targets, scan, template, srcSpace="world", refSpace="world", defType="absolute"
    )
    moved = nonlinear.applyDeformation(scan, field, mode="constant")
    Image(moved, header=template.header).save("fnirt.nii.gz")
    fnirt.toFnirt(field).save("fnirt-field.nii.gz")
    for kind in ("absolute", "relative"):
        stored = fnirt.readFnirt("fnirt-field.nii.gz", scan, template)
        same = stored.deformationType == kind
        data = stored.data if same else nonlinear.convertDeformationType(stored, kind)
        Image(data, header=stored.header).save(f"{kind}.nii.gz")


if __name__ == "__main__":
    with_ants()
    with_fsl()
