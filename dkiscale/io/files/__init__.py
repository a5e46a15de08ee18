"""Files on disks, in object stores and in zip archives, and publishing them safely."""
