"""Tests of one term of a linear model, by voxel or by region."""
