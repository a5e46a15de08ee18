"""The scanner's gain from volume to volume, and the differences that no gain explains."""
