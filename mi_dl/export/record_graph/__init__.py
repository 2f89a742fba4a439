"""record.onnx: the steps of `predict` from a raw signal to a prediction, as standard ONNX.

The detector, the measures and the rules are not written again here. They run on tensors that write
ONNX nodes instead of computing, so the graph has the same steps and the same limits.
"""
