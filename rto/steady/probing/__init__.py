"""ISOPE, the linear model and modifier adaptation: the methods that measure the plant's gradient by probes.

Start at `method`, the cycle of probes and moves. `corrections` is all that differs between the three.
The `gradient` comes from probes, or from the moves (`secants`). `steps` solves the corrected model
and judges each move afterwards, which also gives the `curvature` that the model lacks.
"""
