"""Cells that differ in how they were measured: batches, and absent modalities.

`integrate.py` is the entry point after a fit, and `shifts.py` gives the method with its equations. Then read:

- `alignment.py`: what a fit stores, and how that moves a cell.
- `states.py`: the soft clusters in which batches are compared.
- `groupings.py`: which sets of cells get a shift.
- `matching.py`: how one set's populations are paired with those of the other cells.
- `group_shift.py`: how one set's shift is estimated from its pairs.

Two modules stand apart. `screen.py` decides before the fit whether a batch column is technical, and
`borrowing.py` completes the factors of cells that lack a modality.
"""
