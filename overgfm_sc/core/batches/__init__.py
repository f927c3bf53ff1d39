"""Cells that differ in how they were measured: batches, and absent modalities."""
