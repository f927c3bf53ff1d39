"""The stored format of a fit. No other code reads or writes its slots, which docs/slots.md lists.

`record.py` has the part in uns, `features.py` the part in var and varm, and `cells.py` the part in obs and
obsm. Every key is spelt out there, so renaming a field of the model changes nothing that is stored. Reading
upgrades an earlier format to today's model. Any change to what is written raises `FORMAT_VERSION`.
"""
