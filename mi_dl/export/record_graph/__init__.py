"""record.onnx: the steps of `predict` from a raw signal to a verdict, in standard ONNX operators.

Each module mirrors its namesake in `dsp` or `quality`, where the reasons are, and takes its limits
from there. A graph cannot raise or return early. So leads are masked instead of removed, lists are
padded to a least length, and a refusal is a value that travels to the end.
"""
