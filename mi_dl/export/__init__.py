"""From a trained run to ONNX graphs and a model folder."""
