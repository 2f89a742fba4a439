"""From a trained run or a model to ONNX graphs and a model folder."""
