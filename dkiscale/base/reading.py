"""The choices and limits in reading a scan. The command line shows them without NumPy."""

# What a b-value in each unit is in s/mm^2.
B_UNITS = {"s/mm2": 1.0, "ms/um2": 1e3, "s/m2": 1e-6}
LENGTH_RULES = ("normalise", "scale")
FRAMES = ("image", "voxel", "world")

MOST_TEXT_BYTES = 4_000_000  # in a gradient table or a sidecar
MOST_VOLUMES = 20_000
MOST_VOXELS = 1_000_000_000  # in one volume
MOST_AXIS_VOXELS = 10_000_000
