"""The builder of every ONNX graph that is not traced from torch. Prediction never imports it."""
