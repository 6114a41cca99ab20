"""The rig files that `rigloop init` writes: one for each kind of loop, for any make of PLC."""
